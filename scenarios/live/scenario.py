"""A scenario as a lab runs it, and what it needs before it may control a heater."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from heatlab.controllers.registry import FORESEEING
from heatlab.scenarios.run.scores import BASELINES
from heatlab.scenarios.schema.files import BUNDLED, load_scenario
from heatlab.scenarios.schema.live import Live
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.settings import suggestion
from heatlab.twin.core.time import MOST_DAYS, STEP_S
from heatlab.twin.devices.driver import ControlState
from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.devices.settings import Devices
from heatlab.twin.feeds.series import is_named
from heatlab.twin.home.nameplate import Nameplate
from heatlab.twin.live.clocks import Clock
from heatlab.twin.live.commander import limits_of
from heatlab.twin.live.home_commander import needs_of
from heatlab.twin.live.safety import Safety


def lab_scenario(path: Path, changes: Mapping[str, Any] | None) -> Scenario:
    """Return a file's scenario with one controller, or raise an InputError if it is no lab's."""
    scenario = load_scenario(path, changes)
    if scenario.live is None:
        rehearsal = "home-rehearsal" if scenario.home else "rehearsal"
        faults = [f"live: a lab needs this table; to try one without hardware, run {rehearsal}"]
    else:
        faults = [] if scenario.live.emulator else _faults_of_a_real_lab(scenario, scenario.live)
    try:
        name = "" if faults else _controller(scenario)
    except InputError as error:
        faults = [str(error)]
    refuse(path, faults)
    follows = scenario.twin.follow or "follow" not in scenario.twin.model_fields_set
    follows = follows and scenario.home is None
    return scenario.model_copy(
        update={
            "days": scenario.days if "days" in scenario.model_fields_set else MOST_DAYS,
            "controllers": [name],
            "controller": {name: scenario.controller[name].model_copy(update={"process": False})},
            "twin": scenario.twin.model_copy(update={"follow": follows}),
            "safety": scenario.safety or Safety(),
        }
    )


def starting_now(scenario: Scenario, clock: Clock) -> Scenario:
    """Return the scenario with the present step as its start, unless its lab is emulated."""
    if live_of(scenario).emulator is not None:
        return scenario
    start = datetime.fromtimestamp(clock.wall_s() // STEP_S * STEP_S, UTC)
    return scenario.model_copy(update={"start": start})


def live_of(scenario: Scenario) -> Live:
    """Return the `[live]` table of a lab's scenario."""
    assert scenario.live is not None
    return scenario.live


def refuse(path: Path, faults: list[str]) -> None:
    """Raise an InputError that names the file, if there are faults."""
    prefix = "" if path.parent == BUNDLED else f"{path}: "
    if faults:
        raise InputError("\n".join(prefix + fault for fault in faults))


def bars_to_control(
    scenario: Scenario, devices: Devices, hardware: Hardware | None = None
) -> list[str]:
    """Return what has to be set before heatlab may send commands. `hardware` is asked too."""
    safety, faults = scenario.safety or Safety(), []
    for key in ("hard_low_c", "hard_high_c"):
        if getattr(safety, key) is None:
            faults.append(f"safety.{key}: control needs this limit")
    for name, limits in limits_of(devices, scenario.comfort).items():
        for key, seconds in (("min_on", limits.min_on_s), ("min_off", limits.min_off_s)):
            if not seconds:
                own = getattr(devices.heaters[name], f"{key}_minutes") is not None
                table = f"live.heaters.{name}" if own else "comfort"
                faults.append(f"{table}.{key}_minutes: control needs a minimum time above 0")
    if safety.hard_low_c is not None and safety.hard_high_c is not None:
        faults += _bad_setpoints(scenario, devices, safety.hard_low_c, safety.hard_high_c)
    dangers = {name: heater.danger for name, heater in devices.commanded.items() if heater.danger}
    for name, fault in [*dangers.items(), *(hardware.unready() if hardware else {}).items()]:
        faults.append(f"live.{'controls' if scenario.home else 'heaters'}.{name}: {fault}")
    if scenario.home and not lab_nameplate(scenario, devices).actions:
        faults += idle_controls(scenario, devices) or ["live.controls: control needs one at least"]
    return list(dict.fromkeys(faults))


def idle_controls(scenario: Scenario, devices: Devices) -> list[str]:
    """Return a sentence on each of a home's controls that no controller can use, as it is bound."""
    usable = lab_nameplate(scenario, devices).actions
    return [
        f"live.controls.{name}: it is left to the unit without a sensor of {needs_of(name)[0]}"
        for name in devices.controls
        if name not in usable
    ]


def lab_nameplate(
    scenario: Scenario, devices: Devices, states: Mapping[str, ControlState] | None = None
) -> Nameplate:
    """Return what a home's controller is told: the actions that are bound, as far as they go."""
    plate, sensors, actions = scenario.briefing().home, devices.sensors.bound(), {}
    assert plate is not None
    for name, (least, most) in plate.actions.items():
        state = (states or {}).get(name, ControlState())
        if name in devices.controls and any(each in sensors for each in needs_of(name)):
            actions[name] = [min(max(edge, state.least), state.most) for edge in (least, most)]
    return plate.model_copy(update={"actions": actions})


def _bad_setpoints(scenario: Scenario, devices: Devices, low_c: float, high_c: float) -> list[str]:
    band, faults = scenario.comfort.band(), []
    table = "live.emulator.heaters" if live_of(scenario).emulator else "live.heaters"
    for name, heater in devices.heaters.items():
        for key, setpoint_c in zip(("on_c", "off_c", "exit_c"), heater.setpoints_c, strict=False):
            place = f"{table}.{name}.{key}: {setpoint_c:g}"
            if not low_c <= setpoint_c <= high_c:
                faults.append(f"{place} is outside the hard limits, {low_c:g} to {high_c:g}")
            elif key != "exit_c" and band.low_c.min() < setpoint_c < band.high_c.max():
                faults.append(f"{place} is within the band, so the unit would not obey all over it")
    return faults


def _controller(scenario: Scenario) -> str:
    chosen, types = (
        live_of(scenario).controller,
        {n: t.type for n, t in scenario.controller.items()},
    )
    if chosen is None:
        names = [name for name, kind in types.items() if kind not in (*BASELINES, *FORESEEING)]
        if "controllers" not in scenario.model_fields_set and len(names) > 1:
            names.remove("mabrl")  # it is only there by default
        if len(names) > 1:
            raise InputError(f"live.controller: a lab runs one; {suggestion('', names)}")
        chosen = (names or sorted(types, key=lambda name: types[name] in FORESEEING))[0]
    if chosen not in types:
        hint = suggestion(chosen, list(types))
        raise InputError(f"live.controller: {chosen!r} is not among controllers; {hint}")
    if types[chosen] in FORESEEING:
        raise InputError(f"controllers: {types[chosen]} needs hindsight, so it cannot run a lab")
    if chosen.lower() == "live":
        raise InputError(f"controller.{chosen}: a lab's folder needs this name for itself")
    return chosen


def _faults_of_a_real_lab(scenario: Scenario, live: Live) -> list[str]:
    weather, has_prices = scenario.weather, is_named(scenario.prices)
    checks = [
        (bool(scenario.faults), "faults: these are for simulations and emulated labs"),
        (
            not has_prices and scenario.tariff.fixed_eur_mwh is None,
            "prices: a real lab needs a source, a file, or tariff.fixed_eur_mwh",
        ),
        (not is_named(weather), 'weather: a real lab needs source = "open-meteo", or a file'),
        (weather.archive is not None, "weather.archive: a real lab takes the present forecast"),
        (weather.offset_k != 0, "weather.offset_k: a real lab takes the weather as it is"),
    ]
    if scenario.home:
        checks.append((not live.sensors.indoor, "live.sensors.indoor: a lab needs this sensor"))
    for name, heater in live.heaters.items():
        is_unmetered, table = not heater.power and not live.sensors.power, f"live.heaters.{name}"
        checks.append(
            (is_unmetered, f"{table}.power: only a meter can tell when this heater really runs")
            if heater.setpoints_c or heater.exit_on
            else (is_unmetered and not heater.rated_w, f"{table}: give rated_w, or a power meter")
        )
    return [fault for is_so, fault in checks if is_so]
