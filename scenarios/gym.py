"""A scenario as a Gymnasium environment, and a policy that was trained there as a controller."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from heatlab.controllers.base import Briefing, Controller, Observation, Outlook, State
from heatlab.scenarios.run.inputs import Inputs, outlook_at
from heatlab.scenarios.run.rollout import Rollout, each_step
from heatlab.scenarios.schema.files import find, load_scenario
from heatlab.twin.core.errors import HeatlabError, InputError, require
from heatlab.twin.core.layout import Layout, Signals
from heatlab.twin.core.time import (
    HOUR_S,
    STEP_S,
    STEPS_PER_DAY,
    STEPS_PER_HOUR,
    is_replan_time,
    quarter_of_day,
    step_times,
    wall_times,
)
from heatlab.twin.feeds.series import window
from heatlab.twin.home.guard import Backup, Guard
from heatlab.twin.home.tariff import Tariff
from heatlab.twin.plants.room import plant_of
from heatlab.twin.records.quality import OK

Vector = NDArray[np.float32]

if TYPE_CHECKING or find_spec("gymnasium"):
    import gymnasium

    _Env = gymnasium.Env[Vector, int]
else:  # it is an extra, which a policy does without
    _Env = object

_PRESENT, _SERIES, _HOURS = 6, 5, 24
_SIZE = _PRESENT + _SERIES * _HOURS  # of a plain room's features
_MEAN_WEIGHT = 1 - math.exp(-STEP_S / (2 * HOUR_S))
_LARGEST = 1e9  # for features without a natural limit, since Gymnasium wants a finite one


def make_env(
    scenario: str | Path = "demo", overrides: Mapping[str, Any] | None = None
) -> "RoomEnv":
    """Return a Gymnasium environment over a scenario's room, weather, prices and backup rule.

    Parameters
    ----------
    scenario
        A scenario file, or the name of a bundled one. Its controllers take no part.
    overrides
        Dotted keys to set, as in ``{"comfort.high_c": 22}``.

    Returns
    -------
    gymnasium.Env
        An episode is the scenario's span, in steps of 5 minutes. Action 1 asks for heat, and 0
        does not. The reward is minus the step's objective [EUR]. `Policy.choose` describes the
        observation, and ``info`` is the step's row of ``steps.csv``.

    Raises
    ------
    InputError
        If the scenario is wrong, or has faults.
    HeatlabError
        If the extra ``gym`` is not installed.

    Examples
    --------
    >>> import heatlab
    >>> env = heatlab.make_env("demo", {"days": 1})
    >>> features, _ = env.reset(seed=1)
    >>> features.shape
    (126,)
    >>> features, reward, _, truncated, row = env.step(1)
    >>> row["applied"], row["power_w"], reward == -row["objective_eur"]
    (1, 2000.0, True)
    """
    require("gymnasium", extra="gym", purpose="The environment")
    loaded = load_scenario(find(scenario), overrides)
    if loaded.faults:
        raise InputError("faults: the environment injects none; try a trained policy in a run")
    # The agent takes the place of the controllers, whose files may not even exist yet.
    return RoomEnv(Inputs.load(loaded.model_copy(update={"controller": {}})))


class Policy(Controller):
    """A controller that sees what the Gymnasium environment shows. Only `choose` must be written.

    While a reading cannot be trusted it asks for nothing, which leaves the backup rule in charge.
    It does not need Gymnasium itself.

    Parameters
    ----------
    briefing
        What every controller is told at the start. A subclass may take settings after it.

    Examples
    --------
    >>> import heatlab
    >>> class Thrifty(heatlab.Policy):
    ...     def choose(self, features):
    ...         return int(features[6] < features[6:18].mean())  # cheap among 12 hours
    >>> import numpy as np
    >>> features = np.full(126, 100, np.float32)
    >>> features[6] = 40
    >>> Thrifty(briefing=None).choose(features)
    1
    """

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        self._features = _Features()

    def choose(self, features: Vector) -> int:
        """Return 1 to ask for heat, or 0.

        Parameters
        ----------
        features
            From 0 to 5: the measured temperature and its running mean [°C], the outdoor
            temperature [°C], the irradiance [W/m²], whether the heater ran, and the quarter of
            the day. Then 24 hourly values each of the price [EUR/MWh], the outdoor temperature
            [°C], the irradiance [W/m²], and the band's lower and upper edge [°C].
        """
        raise NotImplementedError("a policy needs its own choose(features)")

    def act(self, observation: Observation) -> bool:
        # Not made a bool here, so that an answer such as 0.7 is reported and not rounded up.
        return observation.valid and self.choose(self._features.of(asdict(observation)))  # type: ignore[return-value]

    def replan(self, outlook: Outlook) -> None:
        self._features.look_ahead(outlook)

    def save_state(self) -> State:
        return self._features.save_state()

    def load_state(self, state: State) -> None:
        self._features.load_state(state)


class RoomEnv(_Env):
    """A rollout of one room, whose requests are an agent's actions. `make_env` describes it."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._given = inputs, _given(inputs)
        self._layout = plant_of(inputs.scenario.room).layout
        self._columns, self._further = ("time_s", *self._layout.names), self._layout.further.signals
        self.action_space = gymnasium.spaces.Discrete(2)  # type: ignore[assignment]
        self.observation_space = gymnasium.spaces.Box(*_bounds(self._layout), dtype=np.float32)
        self._rollout: Rollout | None = None
        self._is_first_episode = self._is_over = True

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
        room, comfort = scenario.room, scenario.comfort
        plant = plant_of(room)(room, scenario, scenario.weather, None, comfort.cooling)
        self._rollout = Rollout(plant, Guard(Backup(comfort)), Tariff(scenario.objective))
        self._features, self._step, self._is_over = _Features(), 0, False
        return self._observe(self._rollout, dict.fromkeys(self._layout.names, 0)), {}

    def step(self, action: int) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        """Let the backup rule decide on the request, and run the room for 5 minutes."""
        if self._rollout is None or self._is_over:
            raise HeatlabError("no episode is running: call reset()")
        if action not in (0, 1):
            raise InputError(f"the action is 0 or 1, not {action!r}")
        self._now["requested"] = int(action)
        signals = self._rollout.step(self._now)
        if signals["replans"]:  # after the request, as in a run
            self._features.look_ahead(outlook_at(self._inputs, signals["time_s"]))
        row = {name: signals[name] for name in self._columns}
        row["applied"] = int(row["applied"])
        self._step += 1
        self._is_over = self._step == len(self._given) - 1
        return self._observe(self._rollout, row), -row["objective_eur"], False, self._is_over, row

    def close(self) -> None:
        """End the plant, which may be another process."""
        if self._rollout is not None:
            self._rollout.plant.close()
        self._rollout = None

    def _observe(self, rollout: Rollout, last_row: Signals) -> Vector:
        self._now = now = rollout.measure(self._given[self._step])
        now["was_on"] = last_row["applied"]
        features = self._features.of(now)
        if not self._further:
            return features
        further = [(last_row if s.over_step else now)[s.name] for s in self._further]
        return np.concatenate([features, further], dtype=np.float32)


class _Features:
    """Encodes for the environment and for a policy in a run alike, so that they cannot differ."""

    def __init__(self) -> None:
        self._mean_c: float | None = None
        self._expect(0, np.zeros((_SERIES, 0), np.float32))

    def look_ahead(self, outlook: Outlook) -> None:
        """Take in a replan's outlook."""
        price_eur_mwh = outlook.price_eur_mwh + outlook.extra_eur_mwh
        series = price_eur_mwh, outlook.outdoor_c, outlook.ghi_w_m2, outlook.low_c, outlook.high_c
        self._expect(int(outlook.time_s[0]), np.array(series, np.float32))

    def of(self, seen: Signals) -> Vector:
        """Take in an `Observation`'s fields. Hours that no outlook covers are zero."""
        measured_c = seen["measured_c"]
        mean_c = measured_c if self._mean_c is None else self._mean_c
        self._mean_c = mean_c = mean_c + _MEAN_WEIGHT * (measured_c - mean_c)
        step = (seen["time_s"] - self._issued_s) // STEP_S
        vector = self._vectors[step if 0 <= step < len(self._vectors) else -1].copy()
        weather = seen["outdoor_c"], seen["ghi_w_m2"]
        vector[:_PRESENT] = measured_c, mean_c, *weather, seen["was_on"], seen["quarter"]
        return vector

    def save_state(self) -> State:
        """Return the running mean and the last outlook."""
        return {"mean_c": self._mean_c, "issued_s": self._issued_s, "coming": self._coming}

    def load_state(self, state: State) -> None:
        """Take what `save_state` returned."""
        self._mean_c = state["mean_c"]
        self._expect(state["issued_s"], state["coming"])

    def _expect(self, issued_s: int, coming: Vector) -> None:
        """Lay out the coming hours for all steps of an outlook at once. The last row is zero."""
        self._issued_s, self._coming = issued_s, coming
        padded = np.hstack([coming, np.zeros((_SERIES, STEPS_PER_DAY), np.float32)])
        hours = sliding_window_view(padded, STEPS_PER_DAY, axis=1)[..., ::STEPS_PER_HOUR]
        self._vectors = np.hstack([np.zeros((hours.shape[1], _PRESENT), np.float32), *hours])


def _bounds(layout: Layout) -> Vector:
    """Return the lowest and the highest value of each feature."""
    bounds = [(-math.inf, math.inf)] * _SIZE + [signal.bounds for signal in layout.further]
    return np.clip(bounds, -_LARGEST, _LARGEST).T.astype(np.float32)


def _given(inputs: Inputs) -> list[Signals]:
    """Return what no action changes, for each step and for the last observation."""
    scenario = inputs.scenario
    steps = scenario.start_s, scenario.steps + 1
    time_s = step_times(*steps)
    wall_s = wall_times(time_s, scenario.timezone)
    replans = np.array([is_replan_time(each, scenario.timezone) for each in time_s.tolist()])
    columns = {
        "time_s": time_s,
        "wall_s": wall_s,
        "quarter": quarter_of_day(wall_s),
        "replans": replans | (time_s == scenario.start_s),
        "outdoor_c": window(inputs.weather, "outdoor_c", *steps),
        "ghi_w_m2": window(inputs.weather, "ghi_w_m2", *steps),
        "price_eur_mwh": inputs.prices.paid_eur_mwh(*steps),
        "extra_eur_mwh": inputs.prices.extra_eur_mwh(*steps),
        "quality": OK,
    }
    return list(each_step(pd.DataFrame(columns)))
