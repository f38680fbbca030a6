"""The mosaik world of a run. Each controller has its own room, as entities of shared simulators."""

import shlex
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mosaik.async_scenario import AsyncWorld

from heatlab.scenarios.runs.rigs import Rig
from heatlab.scenarios.runs.start import Start
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.simulators.recorder import HEATER_OFF
from heatlab.twin.clock import STEP_S
from heatlab.twin.records.state import as_text, pack
from heatlab.twin.span import Span

SIMULATORS = {
    "Weather": "heatlab.simulators.weather:WeatherSimulator",
    "Forecast": "heatlab.simulators.forecast:ForecastSimulator",
    "Prices": "heatlab.simulators.prices:PriceSimulator",
    "Room": "heatlab.simulators.room:RoomSimulator",
    "Controller": "heatlab.simulators.controller:ControllerSimulator",
    "Backup": "heatlab.simulators.backup:BackupSimulator",
    "Heater": "heatlab.simulators.heater:HeaterSimulator",
    "Twin": "heatlab.simulators.twin:TwinSimulator",
    "Recorder": "heatlab.simulators.recorder:RecorderSimulator",
}
Links = dict[tuple[str, str], tuple[str | tuple[str, str], ...]]
_WITHIN_A_STEP: Links = {
    ("Weather", "Room"): ("outdoor_c", "ghi_w_m2"),
    ("Weather", "Controller"): ("outdoor_c", "ghi_w_m2"),
    ("Forecast", "Controller"): ("forecast",),
    ("Prices", "Controller"): ("known_prices",),
    ("Room", "Controller"): ("measured_c",),
    ("Room", "Backup"): ("measured_c",),
    ("Controller", "Backup"): ("requested",),
    ("Backup", "Heater"): ("applied",),
    ("Weather", "Heater"): ("outdoor_c",),
    ("Weather", "Recorder"): ("outdoor_c", "ghi_w_m2"),
    ("Prices", "Recorder"): ("price_eur_mwh", "extra_eur_mwh"),
    ("Room", "Recorder"): ("indoor_c", "measured_c", "room_state"),
    ("Controller", "Recorder"): ("requested", "replan", "controller_state"),
    ("Backup", "Recorder"): ("applied", "low_c", "high_c", "backup_state"),
    ("Heater", "Recorder"): ("power_w",),
    ("Weather", "Twin"): ("outdoor_c", "ghi_w_m2"),
    ("Room", "Twin"): ("measured_c",),
    ("Twin", "Recorder"): ("twin_state",),
}
# Where things can go wrong, a step has a quality, and the heater may not do as it is told.
_UNDER_SUPERVISION: Links = {
    ("Prices", "Controller"): ("known_prices", "late_news"),
    ("Room", "Controller"): ("measured_c", "valid"),
    ("Room", "Twin"): ("measured_c", "valid"),
    ("Backup", "Recorder"): ("low_c", "high_c", "backup_state"),
    ("Heater", "Recorder"): (("on", "applied"), "power_w", "quality"),
}
_PROCESS_START_S = 120  # a busy machine needs more than mosaik's 10 s to import the libraries


def new_world(scenario: Scenario, rig: Rig, errors: Path) -> AsyncWorld:
    """Return an empty world. A controller in its own process leaves its error in `errors`."""
    simulators = SIMULATORS | rig.simulators
    starters: dict[str, Any] = {model: {"python": where} for model, where in simulators.items()}
    for name, table in scenario.controller.items():
        if table.process:
            # -P keeps the user's folder from hiding modules; mosaik fills in the % fields.
            fault = shlex.quote(str(errors / name)).replace("%", "%%")
            command = f'"%(python)s" -P -m heatlab.simulators.hosting %(addr)s {fault}'
            starters[process_id(name)] = {"cmd": command, "posix": True}
    # Without the cache, outputs are pushed to their readers, which costs less a step.
    config = {"start_timeout": _PROCESS_START_S}
    return AsyncWorld(starters, config, time_resolution=STEP_S, cache=False)


def process_id(name: str) -> str:
    """Return mosaik's id for a controller in its own process."""
    return f"controller {name}"


async def wire(
    world: AsyncWorld,
    scenario: Scenario,
    start: Start,
    folder: Path,
    rig: Rig,
    after_step: Callable[[], None],
) -> None:
    """Start the simulators, and create and connect their entities."""
    tables = scenario.model_dump(mode="json", exclude_none=True)
    span = {key: tables[key] for key in Span.model_fields} | {"_first_step": start.step}
    simulators = {}

    async def create(model: str, sid: str | None, *keys: str, **params: Any) -> Any:
        sid = sid or model
        if sid not in simulators:
            hooks: dict[str, Any] = {"_clock": rig.clock} if rig.clock else {}
            hooks |= {"_after_step": after_step} if model == "Recorder" else {}
            simulators[sid] = await world.start(sid, sim_id=sid, **span, **hooks)
        params = rig.params(model, {key: tables[key] for key in keys} | params)
        return await getattr(simulators[sid], model)(**params)

    feeders = {
        "Weather": await create("Weather", None, "weather"),
        "Forecast": await create("Forecast", None, "weather"),
        "Prices": await create("Prices", None, "prices", "tariff", "objective"),
    }
    links = _WITHIN_A_STEP | (_UNDER_SUPERVISION if rig.simulators else {})
    world.connect(feeders["Weather"], feeders["Forecast"], "coming_weather")
    for name, table in scenario.controller.items():
        states = start.states.get(name, {})
        saved, heater = states.get("controller"), states.get("heater", HEATER_OFF)
        own = {
            "Room": await create(
                "Room", None, "room", "weather", name=name, _state=states.get("room")
            ),
            "Controller": await create(
                "Controller",
                process_id(name) if table.process else None,
                *("comfort", "objective"),
                name=name,
                type=table.type,
                settings=table.settings,
                _state=None if saved is None else as_text(pack(saved)),
                _planned=name in start.planned,
            ),
            "Backup": await create(
                "Backup", None, "comfort", name=name, _state=states.get("backup")
            ),
            "Heater": await create("Heater", None, "room", "comfort", name=name),
            "Recorder": await create(
                "Recorder", None, "objective", name=name, folder=str(folder), _state=heater
            ),
        }
        if scenario.twin.follow:
            own["Twin"] = await create(
                "Twin",
                None,
                "comfort",
                name=name,
                folder=str(folder),
                _state=states.get("twin"),
            )
        _connect(world, feeders | own, links, heater)


def _connect(
    world: AsyncWorld, boxes: Mapping[str, Any], links: Links, heater: Mapping[str, Any]
) -> None:
    for (source, target), signals in links.items():
        if source in boxes and target in boxes:
            world.connect(boxes[source], boxes[target], *signals)
    # Only what leaves the heater arrives a step later, so the heater itself switches at once.
    later = {"time_shifted": True, "initial_data": {"heat_w": 0.0, **heater}}
    world.connect(boxes["Heater"], boxes["Room"], "heat_w", **later)
    world.connect(boxes["Heater"], boxes["Controller"], ("on", "was_on"), "power_w", **later)
    if "Twin" in boxes:
        world.connect(boxes["Heater"], boxes["Twin"], ("on", "was_on"), **later)
