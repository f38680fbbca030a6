"""Trying a user's plant for a day, to say what is wrong with it before a long run."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from heatlab.scenarios.check.findings import PLAIN_DAY, Finding, check_same, finding
from heatlab.scenarios.run.inputs import Inputs
from heatlab.scenarios.run.rollout import each_step, given_steps, inputs_of, roll_out
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.layout import APPLIED, Signals
from heatlab.twin.core.time import STEPS_PER_HOUR, iso
from heatlab.twin.core.user_code import beside, is_custom
from heatlab.twin.home.nameplate import SG_BLOCKED, SG_ORDERED
from heatlab.twin.plants.base import Plant, State
from heatlab.twin.plants.declaration import OwnPlant

_STEPS = 6 * STEPS_PER_HOUR
_NOTICED_K, _FAR_K = 0.02, 2.0
_COPS = (0.3, 15)
_POWER_SHARES = (0.005, 5)  # of the rated heat; a wrong unit is a factor of 300 or more


def check_plant(name: str, settings: Mapping[str, Any]) -> Iterator[Finding]:
    """Yield a finding for each check of a scenario's plant, or of `file.py:Class` alone.

    `settings` are keys of the scenario, or of the class. A plant that cannot be built is an
    InputError.
    """
    inputs = (
        _alone(name, settings) if is_custom(name) else inputs_of(name, PLAIN_DAY | dict(settings))
    )
    if inputs.scenario.own_plant is None:
        raise InputError(f'{name} has no plant of your own, as in plant = "file.py:Class"')
    inputs.try_plant()
    trials, home = _Trials(inputs), inputs.scenario.home
    yield (first := finding("gives all its signals in every step of a day", lambda: trials.day))
    if first.fault:
        return
    checks: dict[str, Callable[[], object]] = {
        "repeats itself, however often it is measured": trials.repeats,
        "goes on the same from its saved state, if it saves one": trials.resumes,
        "cools when told to" if inputs.scenario.comfort.cooling else "warms when told to": (
            trials.warms
        ),
        "meters its electricity, in W": trials.meters,
        "stays near its band under the thermostat": trials.holds,
    }
    if home and home.tank:
        checks["heats its tank when told to"] = trials.reheats
    for words, check in checks.items():
        yield finding(words, check)


def _alone(kind: str, settings: Mapping[str, Any]) -> Inputs:
    """Return a winter's day for a class. It is a home's if it says what it `takes`."""
    plant = OwnPlant("room", beside(Path(), kind), settings)
    found = plant.load()
    declared = plant.declaration_of(found)
    keys: dict[str, Any] = {"plant": plant.kind, "plant_settings": dict(settings)}
    is_home = any("takes" in vars(each) for each in found.__mro__ if each is not Plant)
    if is_home:
        zones = [n.removesuffix("_indoor_c") for n in declared.measures if n.endswith("_indoor_c")]
        keys["zones"] = {zone: {} for zone in ("first", *zones)}
        keys |= {name: {} for name in ("pv", "battery") if f"{name}_w" in declared.meters}
        keys |= {"tank": {}} if "tank_c" in declared.measures else {}

    def inputs_with(keys: dict[str, Any]) -> Inputs:
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "scenario.toml")
            values = {"start": "2025-01-15", "home" if is_home else "room": keys}
            path.write_text(tomli_w.dumps(values), encoding="utf-8")
            try:
                return inputs_of(path, PLAIN_DAY)
            except InputError as error:
                raise InputError(str(error).replace(f"{path}: ", "")) from None

    inputs = inputs_with(keys)
    try:
        inputs.try_plant()
    except InputError as error:
        if is_home and "gave 'tank_c'" in str(error):
            return inputs_with(keys | {"tank": {}})
        raise
    return inputs


class _Trials:
    """The plant under its thermostat, and without a guard at its most and its least heat."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._scenario = inputs, inputs.scenario
        self._given = list(each_step(given_steps(inputs, _STEPS)))
        home = self._scenario.home
        self._rated_w = home.heat_pump.heat_w if home else self._scenario.room.heat_w

    @cached_property
    def day(self) -> pd.DataFrame:
        return roll_out(self._inputs, "thermostat")

    @cached_property
    def _heated(self) -> pd.DataFrame:
        return self._held(self._told(True))[0]

    @cached_property
    def _unheated(self) -> pd.DataFrame:
        return self._held(self._told(False))[0]

    def repeats(self) -> None:
        advice = "draw random numbers from site.seed, and change nothing in measure"
        check_same(self._heated, self._held(self._told(True), looks=2)[0], advice)

    def resumes(self) -> None:
        half = _STEPS // 2
        whole, state = self._held(self._told(True), save_at=half)
        if state is not None:
            rest, _ = self._held(self._told(True), state=state, first=half)
            check_same(whole[half:], rest, "save_state and load_state must carry all it keeps")

    def warms(self) -> None:
        sign = -1 if self._scenario.comfort.cooling else 1
        on_c, off_c = (rows["indoor_c"].iloc[-1] for rows in (self._heated, self._unheated))
        if sign * (on_c - off_c) < _NOTICED_K:
            raise HeatlabError(
                f"after 6 hours indoor_c is {on_c:.2f} °C at full power, and {off_c:.2f} °C with "
                f"none; look at the sign and the unit of what it is told"
            )

    def meters(self) -> None:
        on_w, off_w = (rows["power_w"].mean() for rows in (self._heated, self._unheated))
        if on_w <= off_w:
            raise HeatlabError(
                f"power_w is {on_w:.4g} W at full power, and {off_w:.4g} W with none"
            )
        if not _POWER_SHARES[0] < on_w / self._rated_w < _POWER_SHARES[1]:
            raise HeatlabError(
                f"power_w is {on_w:.4g} at full power, beside a rated heat of {self._rated_w:g} W; "
                f"give the mean power in W, and not kW or an energy"
            )
        home = self._scenario.home
        if home and home.gives("heat_w"):
            cop = self._heated[["heat_w", "tank_heat_w"]].sum(axis=1).mean() / on_w
            if not _COPS[0] < cop < _COPS[1]:
                raise HeatlabError(
                    f"heat_w is {cop:.3g} times power_w, which is no heat pump's COP"
                )
        if home and home.gives("load_w") and not self.day["load_w"].any():
            raise HeatlabError("load_w is 0 all day")

    def holds(self) -> None:
        rows, home = self.day[len(self.day) // 2 :], self._scenario.home
        for prefix in home.prefixes if home else [""]:
            indoor_c = rows[f"{prefix}indoor_c"]
            lack_k, excess_k = rows[f"{prefix}low_c"] - indoor_c, indoor_c - rows[f"{prefix}high_c"]
            if max(lack_k.min(), excess_k.min()) > _FAR_K:
                keys = "home.heat_pump.heat_w and [home.control]" if home else "room.heat_w"
                raise HeatlabError(
                    f"{prefix}indoor_c is from {indoor_c.min():.1f} to {indoor_c.max():.1f} °C in "
                    f"the second half of the day; look at its units, and at {keys}"
                )

    def reheats(self) -> None:
        told = self._told(True, tank=True)
        on_c, off_c = (rows["tank_c"].mean() for rows in (self._held(told)[0], self._unheated))
        if on_c - off_c < _NOTICED_K:
            raise HeatlabError(f"tank_c is {on_c:.1f} °C when heated, and {off_c:.1f} °C when not")

    def _told(self, on: bool, tank: bool = False) -> Signals:
        """Return the applied actions for the most or the least heat, to the zones or the tank."""
        home = self._scenario.home
        if home is None or home.plant_signals is None:
            return {"applied": on}
        plate, takes = home.nameplate(self._scenario.comfort), home.plant_signals.takes
        if takes == "power":
            told = {"heat_pump_w": on * self._rated_w, "to_tank": float(tank)}
        elif takes == "setpoint":
            told = {n: edges[on] for n, edges in plate.actions.items() if n.endswith("setpoint_c")}
            told |= {"tank_setpoint_c": plate.actions["tank_setpoint_c"][tank]} if home.tank else {}
        else:
            told = {"sg_ready": SG_ORDERED if on else SG_BLOCKED}
        return {APPLIED + name: value for name, value in told.items()}

    def _held(
        self,
        told: Signals,
        looks: int = 1,
        state: State | None = None,
        first: int = 0,
        save_at: int | None = None,
    ) -> tuple[pd.DataFrame, State | None]:
        """Return the signals of 6 hours with these actions, and the state at the step `save_at`."""
        rows, saved = {}, None
        with closing(self._scenario.bare_plant(state)) as plant:
            for step, given in islice(enumerate(self._given), first, None):
                when = given["time_s"], given["wall_s"]
                saved = plant.state() if step == save_at else saved
                measured = [plant.measure(*when, given) for _ in range(looks)][-1]
                rows[iso(when[0])] = measured | plant.step(*when, given | measured | told)
        return pd.DataFrame.from_dict(rows, orient="index"), saved
