"""The mosaik world of a run, and stepping it to its end."""

import asyncio
import shlex
import tempfile
import threading
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from mosaik.async_scenario import AsyncWorld
from threadpoolctl import threadpool_limits

from heatlab.scenarios.run.folder import Start
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.simulators.base import Now
from heatlab.simulators.recorder import HEATER_OFF
from heatlab.simulators.supervised import HEATER, Site
from heatlab.twin.core.errors import HeatlabError
from heatlab.twin.core.time import STEP_S, Span, iso
from heatlab.twin.feeds.arrivals import Feeds
from heatlab.twin.feeds.faults import Faults
from heatlab.twin.live.heaters import Limits
from heatlab.twin.live.safety import Safety
from heatlab.twin.live.simulated import TIMER_S, FaultyDevices
from heatlab.twin.live.supervisor import Supervisor
from heatlab.twin.records.checkpoints import as_text, pack
from heatlab.twin.records.folder import RunFolder, append_event

# What differs between a plain simulation, one under the safety logic, and a lab.

Params = dict[str, Any]
FEEDERS = ("Weather", "Forecast", "Prices")


@dataclass(frozen=True)
class Rig:
    """The simulators that stand in for the usual ones, and their clock."""

    simulators: dict[str, str] = field(default_factory=dict)
    params: Callable[[str, Params], Params] = lambda model, usual: usual
    clock: Callable[[], Now] | None = None
    next_step: Callable[[], None] = lambda: None  # before each step; a lab ends by raising here


def supervised(*models: str) -> dict[str, str]:
    """Return where the supervised simulators of these models are."""
    return {model: f"heatlab.simulators.supervised:{model}" for model in models}


def simulated_feeds(scenario: Scenario) -> Feeds:
    """Return a scenario's prices and weather, as its faults let them through."""
    s, faults = scenario, Faults(scenario.faults, scenario.timezone)
    return Feeds.simulated(s, s.prices, s.tariff, s.objective.extra, s.weather, faults)


def simulated(scenario: Scenario, start: Start, folder: Path) -> Rig:
    """Return the rig of a simulation. Without faults or `[safety]`, nothing stands in."""
    if not scenario.faults and scenario.safety is None:
        return Rig()
    feeds = simulated_feeds(scenario)
    sites = {name: _site(scenario, start, folder, name, feeds) for name in scenario.controller}

    def params(model: str, usual: Params) -> Params:
        if model in FEEDERS:
            return {"_feeds": feeds}
        if model == "Backup":
            return {"name": usual["name"], "_site": sites[usual["name"]]}
        return usual | {"_site": sites[usual["name"]]} if model in ("Room", "Heater") else usual

    return Rig(supervised(*FEEDERS, "Room", "Backup", "Heater"), params)


def _site(scenario: Scenario, start: Start, folder: Path, name: str, feeds: Feeds) -> Site:
    comfort, state = scenario.comfort, start.states.get(name, {}).get("backup") or {}
    is_own = "devices" in state  # and not that of a plain run or a lab, which was forked
    minimum_times_s = comfort.min_on_minutes * 60, comfort.min_off_minutes * 60
    supervisor = Supervisor(
        scenario.safety or Safety(),
        comfort,
        {HEATER: Limits(*minimum_times_s, renews=True, timer_s=TIMER_S)},
        partial(append_event, RunFolder(folder).events_path(name)),
        state if is_own else {"mode": state.get("mode", 0)},
    )
    if is_own:
        return Site(supervisor, feeds, FaultyDevices(**state["devices"]))
    supervisor.bank.rest(supervisor.was_on)
    return Site(supervisor, feeds, FaultyDevices(on=supervisor.was_on))


# The mosaik world of a run. Each controller has its own room, as entities of shared simulators.

SIMULATORS = {
    "Weather": "heatlab.simulators.feeds:WeatherSimulator",
    "Forecast": "heatlab.simulators.feeds:ForecastSimulator",
    "Prices": "heatlab.simulators.feeds:PriceSimulator",
    "Room": "heatlab.simulators.plant:RoomSimulator",
    "Controller": "heatlab.simulators.controller:ControllerSimulator",
    "Backup": "heatlab.simulators.guard:BackupSimulator",
    "Heater": "heatlab.simulators.plant:HeaterSimulator",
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


# Stepping a world to its end, in a thread of its own.
#
# The thread lets a run start inside Jupyter's event loop, and lets Ctrl-C end it between two steps.

_POLL_S = 0.1
_PATIENCE_S = 3.0  # for the step in hand, after Ctrl-C
_ENDLESS = 10**9  # a lab's own clock ends it


class _AskedToStopError(Exception):
    pass


class _Loop:
    def __init__(self, scenario: Scenario, start: Start, folder: Path, rig: Rig) -> None:
        self._scenario, self._start, self._folder, self._rig = scenario, start, folder, rig
        self._hosted = [name for name, table in scenario.controller.items() if table.process]
        self.steps_done = start.step
        self.stopping, self.ended = threading.Event(), threading.Event()
        self.error: BaseException | None = None
        self.cancel: Callable[[], object] = lambda: None

    def work(self) -> None:
        try:
            errors = tempfile.TemporaryDirectory() if self._hosted else nullcontext("")
            # One thread is quicker on small matrices, and gives the same sums on any machine.
            with threadpool_limits(1), errors as path:
                asyncio.run(self._step_through(Path(path)))
        except BaseException as error:
            self.error = error
        finally:
            self.ended.set()

    def _after_step(self) -> None:
        self.steps_done += 1
        if self.stopping.is_set():
            raise _AskedToStopError
        self._rig.next_step()

    async def _step_through(self, errors: Path) -> None:
        world, others = new_world(self._scenario, self._rig, errors), asyncio.all_tasks()
        cause, task, loop = None, asyncio.current_task(), asyncio.get_running_loop()
        assert task is not None
        self.cancel = lambda: loop.call_soon_threadsafe(task.cancel)
        try:
            await wire(
                world, self._scenario, self._start, self._folder, self._rig, self._after_step
            )
            others = asyncio.all_tasks()
            self._rig.next_step()
            steps = self._scenario.steps - self._start.step
            await world.run(_ENDLESS if self._rig.clock else steps)
        except (HeatlabError, _AskedToStopError):
            raise
        except Exception as error:
            if not self._hosted:
                raise
            cause = error
        finally:
            await _shut_down(world, asyncio.all_tasks() - others)
        # mosaik swallows an error in another process, so what counts is that the end was reached.
        if self.steps_done < self._scenario.steps:
            raise HeatlabError(self._why_short(errors, cause)) from cause

    def _why_short(self, errors: Path, cause: Exception | None) -> str:
        for fault in errors.iterdir():
            return fault.read_text(encoding="utf-8")
        step = iso(self._scenario.start_s + self.steps_done * STEP_S)
        hosted = self._hosted
        words = str(cause).replace('"', "'")
        named = [name for name in hosted if f"'{process_id(name)}'" in words] or hosted
        return f"controller {' or '.join(named)} failed at the step {step}: its process died"


async def _shut_down(world: AsyncWorld, tasks: set[asyncio.Task[object]]) -> None:
    for task in tasks:  # after an error, mosaik leaves the other simulators stepping
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
    with suppress(Exception):  # a dead process cannot be told to stop
        await asyncio.wait_for(world.shutdown(), _PATIENCE_S)
    world._shutdown_performed = True


def step_through(
    scenario: Scenario,
    start: Start,
    folder: Path,
    progress: Callable[[int], None],
    rig: Rig | None = None,
) -> None:
    """Run all steps from `start` on. `progress` is told now and then how many are done."""
    loop = _Loop(scenario, start, folder, rig or simulated(scenario, start, folder))
    threading.Thread(target=loop.work, name="mosaik", daemon=True).start()
    try:
        while not loop.ended.wait(_POLL_S):
            progress(loop.steps_done)
    except BaseException:
        loop.stopping.set()
        if not loop.ended.wait(_PATIENCE_S):
            with suppress(RuntimeError):  # it has just ended after all
                loop.cancel()  # which also ends a controller's process that hangs
            loop.ended.wait(_PATIENCE_S)
        raise
    if loop.error is not None:
        raise loop.error
    progress(loop.steps_done)
