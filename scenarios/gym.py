"""A scenario as a Gymnasium environment. It calls the functions that the simulators call."""

from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np

from heatlab.controllers.base import Observation
from heatlab.scenarios.agents import SIZE, Features, Vector
from heatlab.scenarios.run.inputs import Inputs, outlook_at
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.time import is_replan_time, quarter_of_day, step_times, wall_times
from heatlab.twin.feeds.series import window
from heatlab.twin.home.network import into_room_w
from heatlab.twin.home.tariff import Tariff
from heatlab.twin.plants.native import SimulatedPlant
from heatlab.twin.plants.room import plant_of
from heatlab.twin.records.steps import row_values

_LARGEST = 1e9  # no feature has a natural limit, but Gymnasium wants a finite one


class RoomEnv(gymnasium.Env[Vector, int]):
    """An episode is the scenario's span. The action is the request, the reward minus the objective.

    `info` is the step's row of `steps.csv`, with `time_s` for its time.
    """

    def __init__(self, inputs: Inputs) -> None:
        self.action_space = gymnasium.spaces.Discrete(2)  # type: ignore[assignment]
        self.observation_space = gymnasium.spaces.Box(-_LARGEST, _LARGEST, (SIZE,), np.float32)
        self._inputs, self._given = inputs, _given(inputs)
        self._rule = inputs.scenario.comfort.rule()
        self._heat_w = into_room_w(inputs.scenario.room.heat_w, self._rule.cooling)
        self._plant: SimulatedPlant | None = None
        self._is_first_episode = True

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        """Start over. `seed` stands for the scenario's, which the first episode has by default."""
        scenario = self._inputs.scenario
        if seed is None and self._is_first_episode:
            seed = scenario.seed
        super().reset(seed=seed)
        seed = int(self.np_random.integers(2**63)) if seed is None else seed
        scenario = scenario.model_copy(update={"seed": seed})
        self.close()
        self._inputs, self._is_first_episode = replace(self._inputs, scenario=scenario), False
        self._plant = plant_of(scenario.room)(scenario.room, scenario, scenario.weather, None)
        self._features, self._step, self._mode = Features(), 0, 0
        return self._observe(self._plant, False, 0.0), {}

    def step(self, action: int) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        """Let the backup rule decide on the request, and run the room for 5 minutes."""
        plant, seen, now = self._plant, self._last_seen(), self._given[self._step]
        assert plant is not None
        if action not in (0, 1):
            raise InputError(f"the action is 0 or 1, not {action!r}")
        band_c = now["low_c"], now["high_c"]
        on, self._mode = self._rule.step(self._mode, bool(action), seen.measured_c, *band_c)
        power_w = on * now["running_w"]
        signals = now | {"indoor_c": plant.indoor_c, "measured_c": seen.measured_c}
        signals |= {"requested": int(action), "applied": int(on), "power_w": power_w}
        row = row_values(signals, Tariff(self._inputs.scenario.objective, {"on": seen.was_on}))
        if now["replans"]:  # after the request, as in a run
            self._features.look_ahead(outlook_at(self._inputs, seen.time_s))
        plant.advance(now["wall_s"], seen.outdoor_c, seen.ghi_w_m2, on * self._heat_w)
        self._step += 1
        info = {"time_s": seen.time_s} | row
        return self._observe(plant, on, power_w), -row["objective_eur"], False, self._is_over, info

    def close(self) -> None:
        """End the plant, which may be another process."""
        if self._plant is not None:
            self._plant.close()
        self._plant = None

    @property
    def _is_over(self) -> bool:
        return self._step == len(self._given) - 1

    def _last_seen(self) -> Observation:
        if self._plant is None or self._is_over:
            raise HeatlabError("no episode is running: call reset()")
        return self._seen

    def _observe(self, plant: SimulatedPlant, was_on: bool, power_w: float) -> Vector:
        now = self._given[self._step]
        self._seen = Observation(
            time_s=now["time_s"],
            quarter=quarter_of_day(now["wall_s"]),
            measured_c=plant.measured_c(now["time_s"]),
            outdoor_c=now["outdoor_c"],
            ghi_w_m2=now["ghi_w_m2"],
            was_on=was_on,
            power_w=power_w,
        )
        return self._features.of(self._seen)


def _given(inputs: Inputs) -> list[dict[str, Any]]:
    """Return what no action changes, for each step and for the last observation."""
    scenario = inputs.scenario
    steps = scenario.start_s, scenario.steps + 1
    time_s = step_times(*steps)
    wall_s = wall_times(time_s, scenario.timezone)
    low_c, high_c = scenario.comfort.band().at(wall_s)
    outdoor_c = window(inputs.weather, "outdoor_c", *steps)
    replans = np.array([is_replan_time(each, scenario.timezone) for each in time_s.tolist()])
    columns = {
        "time_s": time_s,
        "wall_s": wall_s,
        "replans": replans | (time_s == scenario.start_s),
        "outdoor_c": outdoor_c,
        "ghi_w_m2": window(inputs.weather, "ghi_w_m2", *steps),
        "running_w": scenario.room.power_w(outdoor_c, scenario.comfort.cooling),
        "price_eur_mwh": inputs.prices.paid_eur_mwh(*steps),
        "extra_eur_mwh": inputs.prices.extra_eur_mwh(*steps),
        "low_c": low_c,
        "high_c": high_c,
    }
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]
