"""Any moment of a run: its last checkpoint before that moment, and a replay from there."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from heatlab.controllers.base import Observation, Past, State
from heatlab.controllers.registry import Checked
from heatlab.scenarios.run.folder import Start
from heatlab.scenarios.run.inputs import outlook_at
from heatlab.scenarios.run.world import step_through
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.whatif.source import Source, StandIn
from heatlab.simulators.recorder import HEATER_OFF
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import (
    DAY_S,
    STEP_S,
    STEPS_PER_DAY,
    is_replan_time,
    quarter_of_day,
    wall_times,
)
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.feeds.series import window
from heatlab.twin.plants.native import EtpPlant
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files, unpack
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.quality import is_sound


def simulated_moment(source: Source, at_s: int, scratch: Path) -> dict[str, Checkpoint]:
    """Return the true states at a step, by resuming the run in `scratch` as far as that step."""
    scenario = source.scenario
    step = (at_s - scenario.start_s) // STEP_S
    start = Start.latest(source.folder, scenario, step) or Start.afresh(source.inputs)
    if start.step == step:
        room = EtpPlant(scenario.room, scenario).state()
        new: dict[str, Any] = {
            "time_s": at_s,
            "room": room,
            "backup": {"mode": 0},
            "heater": HEATER_OFF,
            "controller": None,
        }
        return {
            name: Checkpoint(**new | start.states.get(name, {})) for name in scenario.controllers
        }
    replay = RunFolder(scratch / "replay")  # a run leaves a checkpoint at its last step
    shorter = scenario.model_copy(update={"days": (step + 1) / STEPS_PER_DAY})
    step_through(shorter, start, replay.path, lambda done: None)
    return {
        name: Checkpoint.read(checkpoint_files(replay.checkpoints(name))[-1])
        for name in scenario.controllers
    }


def estimated_moment(source: Source, twin: StandIn, at_s: int) -> dict[str, Checkpoint]:
    """Return the twin's estimate of each room at a step, and what its heater had just done."""
    moment = {}
    for name, rows in source.rows.items():
        before = rows[source.times_s(name) < at_s].tail(1)
        heater = {"on": bool(before["applied"].sum()), "power_w": float(before["power_w"].sum())}
        moment[name] = Checkpoint(
            time_s=at_s, room=twin.state(name, at_s), backup={}, heater=heater, controller=None
        )
    return moment


def remembered(source: Source, name: str, at_s: int) -> State:
    """Return what one of the source's controllers knew at a step."""
    since_s, before = source.scenario.start_s, None
    if name in source.inputs.learned:
        before = source.inputs.learned[name].controller
    for file in reversed(checkpoint_files(source.folder.checkpoints(name))):
        with suppress(InputError):  # damaged: an earlier one leads to the same state
            saved = Checkpoint.read(file)
            if saved.time_s <= at_s and saved.controller is not None:
                since_s, before = saved.time_s, saved.controller
                break
    # A lab's replans cannot be repeated exactly, so all but the last are not worth their time.
    past = _past(source, name, since_s, at_s, at_s - DAY_S if source.is_live else since_s)
    return after(Past(past.observations, past.outlooks, before), source.scenario, name)


def taught(source: Source, room_of: str, at_s: int, scenario: Scenario, name: str) -> State:
    """Return the state of a new controller that has watched another's room until a step."""
    past = _past(source, room_of, source.scenario.start_s, at_s, at_s - DAY_S)
    return after(past, scenario, name)


def after(past: Past, scenario: Scenario, name: str) -> State:
    """Return a controller's state after a past, or that past itself if it saves none."""
    table = scenario.controller[name]
    controller = Checked(name, table.type, scenario.briefing(), table.settings)
    past.replay(controller)
    now_s = past.observations[-1].time_s + STEP_S if past.observations else scenario.start_s
    saved = controller.packed_state(now_s)
    return past.as_state() if saved is None else unpack(saved)


def _past(source: Source, name: str, since_s: int, until_s: int, replans_since_s: int) -> Past:
    """Return what a controller was told between two steps."""
    scenario, rows, times_s = source.scenario, source.rows[name], source.times_s(name)
    origin = source.origin(name)
    # The rows have six decimals, where the inputs have the very numbers.
    outdoor_c, ghi_w_m2 = (
        window(source.inputs.weather, quantity, scenario.start_s, scenario.steps)[
            (times_s - scenario.start_s) // STEP_S
        ]
        for quantity in WEATHER
    )
    on, power_w = rows["applied"].to_numpy() > 0, rows["power_w"].to_numpy()
    modelled_w = on * scenario.room.power_w(outdoor_c, scenario.comfort.cooling)
    power_w = np.where(np.abs(power_w - modelled_w) < 1e-6, modelled_w, power_w)
    sound = is_sound(rows["quality"]).to_numpy()
    columns = {
        "time_s": times_s,
        "quarter": quarter_of_day(wall_times(times_s, scenario.timezone)),
        "measured_c": np.rint(rows["measured_c"].ffill().to_numpy() * 1e6) / 1e6,
        "outdoor_c": outdoor_c,
        "ghi_w_m2": ghi_w_m2,
        "was_on": np.r_[origin.get("was_on", False), on[:-1]],
        "power_w": np.r_[origin.get("power_w", 0.0), power_w[:-1]],
        "valid": sound & np.r_[True, sound[:-1] & (np.diff(times_s) == STEP_S)],
    }
    told = (since_s <= times_s) & (times_s < until_s) & np.isfinite(columns["measured_c"])
    cells = zip(*(column[told].tolist() for column in columns.values()), strict=True)
    observations = [Observation(**dict(zip(columns, row, strict=True))) for row in cells]

    def replans(time_s: int) -> bool:
        begins = time_s == scenario.start_s and not origin.get("planned")
        return time_s >= replans_since_s and (begins or is_replan_time(time_s, scenario.timezone))

    moments_s = filter(replans, times_s[told].tolist())
    return Past(observations, [outlook_at(source.inputs, time_s) for time_s in moments_s])
