"""A lab as the wiring of a run takes it: its boxes, and the states that they start from."""

from contextlib import suppress
from typing import Any

from heatlab.scenarios.live.folder import Values
from heatlab.scenarios.live.loading import live_of
from heatlab.scenarios.runs.rigs import Params, Rig, supervised
from heatlab.scenarios.runs.start import Start
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.simulators.lab.site import Lab
from heatlab.simulators.recorder import HEATER_OFF
from heatlab.twin.clock import STEP_S
from heatlab.twin.errors import InputError
from heatlab.twin.following.follower import Follower
from heatlab.twin.lab.keeping import Keeper
from heatlab.twin.records import quality
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files
from heatlab.twin.records.steps import times_s_of

_OWN_BOXES = ("Weather", "Room", "Controller", "Backup", "Heater", "Twin", "Recorder")


def rig_of(lab: Lab) -> Rig:
    """Return the boxes and the clock of a lab."""

    def params(model: str, usual: Params) -> Params:
        if model in ("Forecast", "Prices"):
            return {"_feeds": lab.feeds}
        kept = {"Twin": usual, "Recorder": {"objective": usual.get("objective")}}
        return kept.get(model, {}) | {"_lab": lab}

    own = {model: f"heatlab.simulators.lab.boxes:{model}" for model in _OWN_BOXES}
    return Rig(supervised("Forecast", "Prices") | own, params, lambda: lab.now, lab.next_step)


def start_of(scenario: Scenario, keeper: Keeper) -> Start:
    """Return the states of those boxes that the lab does not keep itself."""
    states: dict[str, Any] = {"heater": keeper.heater or HEATER_OFF}
    if twin := twin_state(scenario, keeper):
        states["twin"] = twin
    return Start((keeper.next_s - scenario.start_s) // STEP_S, {keeper.name: states})


def twin_state(scenario: Scenario, keeper: Keeper) -> Values | None:
    """Return the state of the following twin as the record has it, if it has one."""
    if scenario.twin.follow and keeper.next_s > scenario.start_s:
        with suppress(Exception):  # it only watches, and can learn the room anew
            return _twin_state(scenario, keeper)
    return None


def _twin_state(scenario: Scenario, keeper: Keeper) -> Values:
    """Return the twin of the last checkpoint, once it has seen the rows since then."""
    follower, since_s = Follower(scenario.comfort.cooling), 0
    for file in reversed(checkpoint_files(keeper.folder.checkpoints(keeper.name))):
        with suppress(InputError):
            if (checkpoint := Checkpoint.read(file)).twin and checkpoint.time_s < keeper.next_s:
                follower.load_state(checkpoint.twin)
                since_s = checkpoint.time_s
                break
    steps = keeper.folder.steps(keeper.name)
    steps["time_s"] = times_s_of(steps)
    live, ran = live_of(scenario), steps["applied"].astype(float)
    if len((live.emulator or live).heaters) > 1:  # one may run alone
        ran = (steps["power_w"] / steps["power_w"].cummax()).fillna(0)
    steps["was_on"] = ran.shift(fill_value=0)
    was_unknown = quality.has(steps["quality"], quality.HEATER, quality.PARTIAL)
    is_unsound = quality.has(steps["quality"], quality.SENSOR, quality.WEATHER, quality.PARTIAL)
    steps["valid"] = ~is_unsound & ~was_unknown.shift(fill_value=False)
    seen = ["time_s", "valid", "measured_c", "outdoor_c", "ghi_w_m2", "was_on"]
    for time_s, valid, *values in steps.loc[steps["time_s"] >= since_s, seen].to_numpy().tolist():
        follower.step(time_s, tuple(values) if valid else None)
    return follower.save_state()
