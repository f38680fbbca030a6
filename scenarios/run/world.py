"""The mosaik world of a run: wiring its boxes, and stepping it to its end.

Each controller has its own room, as entities of shared simulators. The world steps in a thread of
its own, so that a run starts inside Jupyter's event loop, and Ctrl-C ends it between two steps.
"""

import asyncio
import inspect
import math
import pkgutil
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from mosaik.async_scenario import AsyncWorld
from mosaik.starters import PythonStarter
from threadpoolctl import threadpool_limits

from heatlab.scenarios.run.folder import Start
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.simulators.base import BUNDLE, Now, Ports, StepSimulator
from heatlab.simulators.controller import ControllerSimulator, Host
from heatlab.simulators.feeds import Arriving, ForecastSimulator, PriceSimulator, WeatherSimulator
from heatlab.simulators.grid import GridSimulator
from heatlab.simulators.guard import BackupSimulator
from heatlab.simulators.plant import HeaterSimulator, RoomSimulator
from heatlab.simulators.recorder import HEATER_OFF, FleetFiles, Record, RecorderSimulator
from heatlab.simulators.twin import Followed, TwinSimulator
from heatlab.twin.core.layout import Layout, Signals
from heatlab.twin.core.time import STEP_S, Span
from heatlab.twin.core.worker import end_workers_of
from heatlab.twin.feeds.arrivals import Feeds
from heatlab.twin.feeds.faults import Faults
from heatlab.twin.feeds.feeder import Feeder
from heatlab.twin.home.guard import Guard
from heatlab.twin.home.tariff import Tariff
from heatlab.twin.live.plant import home_with_faults, with_faults
from heatlab.twin.live.safety import Safety
from heatlab.twin.plants.base import InstrumentedPlant
from heatlab.twin.records.checkpoints import as_text, pack
from heatlab.twin.records.folder import RunFolder, append_event
from heatlab.twin.records.series import SeriesWriter

# In the order of a step. What a box takes from one after it arrives a step later.
_BOXES: tuple[type[StepSimulator], ...] = (
    *(WeatherSimulator, ForecastSimulator, PriceSimulator, RoomSimulator, ControllerSimulator),
    *(BackupSimulator, TwinSimulator, HeaterSimulator, GridSimulator, RecorderSimulator),
)
SIMULATORS = {box.model: f"{box.__module__}:{box.__name__}" for box in _BOXES}
_ONLY_WITH_FAULTS = ("valid", "late_news", "quality", "shown")  # each link costs time
_POLL_S = 0.1
_PATIENCE_S = 3.0  # for the step in hand, after Ctrl-C
_ENDLESS = 10**9  # a lab's own clock ends it


@dataclass(frozen=True)
class Parts:
    """What the boxes of one controller work on. Where there is None, a box has its own."""

    plant: InstrumentedPlant
    guard: Guard
    host: Host | None = None
    record: Record | None = None
    followed: Followed | None = None
    tariff: Tariff | None = None


@dataclass(frozen=True)
class Rig:
    """All that differs between a plain simulation, one with faults, and a lab."""

    layout: Layout
    parts: Callable[[str], Parts]  # by a controller's name
    feeds: Arriving | None = None  # None where nothing can go wrong
    clock: Callable[[], Now] | None = None
    next_step: Callable[[], None] = lambda: None  # before each step; a lab ends by raising here
    prefix: str = ""  # of the simulators' ids, in a user's own world


def simulated_feeds(scenario: Scenario) -> Feeds:
    """Return a scenario's prices and weather, as its faults let them through."""
    s, faults = scenario, Faults(scenario.faults, scenario.timezone)
    return Feeds.simulated(s, s.prices, s.tariff, s.objective.extra, s.weather, faults)


def simulated_rig(scenario: Scenario, start: Start, folder: Path) -> Rig:
    """Return the rig of a simulation. With faults or `[safety]`, it is under the safety logic."""
    layout = scenario.layout()
    feeds = simulated_feeds(scenario) if scenario.is_supervised else None

    def parts(name: str) -> Parts:
        bare = bare_parts(name)  # faults befall heatlab's devices, and no extra simulator
        state = start.states.get(name, {}).get("room")
        return replace(bare, plant=scenario.as_met_by(name).coupled(bare.plant, state))

    def bare_parts(name: str) -> Parts:
        s, states = scenario.as_met_by(name), start.states.get(name, {})
        plant = s.bare_plant(states.get("room"))
        if feeds is None:
            return Parts(plant, s.new_guard(states.get("backup")))
        tell = partial(append_event, RunFolder(folder).events_path(name))
        safety, saved = s.safety or Safety(), states.get("backup") or {}
        if s.home:
            tables = safety, s.comfort, s.tariff
            return Parts(*home_with_faults(plant, s.home, feeds, *tables, tell, saved))
        return Parts(*with_faults(plant, feeds, safety, s.comfort, tell, saved))

    return Rig(layout, parts, Arriving(feeds, layout) if feeds else None)


def _new_world() -> AsyncWorld:
    # Without the cache, outputs are pushed to their readers, which costs less a step.
    return AsyncWorld({}, time_resolution=STEP_S, cache=False)


async def resolved(answer: Any) -> Any:
    """Return what a call to a world gives, be that world plain or asynchronous."""
    return await answer if inspect.isawaitable(answer) else answer


async def started(world: Any, box: type, sid: str, **keywords: Any) -> Any:
    """Start one of heatlab's simulators in a world."""
    return await resolved(world.start(PythonStarter(box), sim_id=sid, **keywords))


async def add_boxes(
    world: Any,
    scenario: Scenario,
    start: Start,
    folder: Path,
    rig: Rig,
    after_step: Callable[[], None],
) -> dict[str, dict[str, Any]]:
    """Start the simulators, connect their entities, and return each controller's by model."""
    tables = scenario.model_dump(mode="json", exclude_none=True)
    span = {key: tables[key] for key in Span.model_fields} | {"_first_step": start.step}
    simulators, entities, feeder = {}, {}, _feeder(scenario)

    async def create(model: str, *keys: str, **params: Any) -> Any:
        hooks: dict[str, Any] = {"_clock": rig.clock, "_layout": rig.layout}
        hooks["_rests"] = bool(rig.prefix)
        hooks |= {"_news_s": feeder.announcements_s} if feeder else {}
        hooks |= {"_after_step": after_step} if model == "Recorder" else {}
        if model not in simulators:
            box, sid = pkgutil.resolve_name(SIMULATORS[model]), rig.prefix + model
            simulators[model] = await started(world, box, sid, **span, **hooks)
        params |= {key: tables[key] for key in keys}
        return await resolved(getattr(simulators[model], model)(**params))

    feeders = {
        "Weather": await create("Weather", "weather", _feeds=rig.feeds),
        "Forecast": await create("Forecast", "weather", _feeds=rig.feeds),
        "Prices": await create(
            "Prices", "prices", "tariff", "objective", _feeds=rig.feeds, _layout=rig.layout
        ),
    }
    _connect(world, rig, feeders, feeders, {})
    for name, table in scenario.controller.items():
        parts, states = rig.parts(name), start.states.get(name, {})
        saved, heater = states.get("controller"), states.get("heater", HEATER_OFF)
        heater = dict.fromkeys(rig.layout.carried, math.nan) | heater
        own = {"Room": await create("Room", name=name, _plant=parts.plant, _guard=parts.guard)}
        briefing = scenario.as_met_by(name).briefing()
        own["Controller"] = await create(
            *("Controller", "comfort", "objective"),
            name=name,
            type=table.type,
            settings=table.settings,
            _state=None if saved is None else as_text(pack(saved)),
            _planned=name in start.planned,
            _process=table.process,
            _host=parts.host,
            _layout=rig.layout,
            _home=briefing.home,
            _fleet=briefing.fleet,
            _feeder=feeder,
            _zones=scenario.bands(),
        )
        own["Backup"] = await create("Backup", name=name, _guard=parts.guard, _layout=rig.layout)
        own["Heater"] = await create("Heater", name=name, _plant=parts.plant)
        place = {"name": name, "folder": str(folder)}
        kept: dict[str, Any] = {"_state": heater, "_layout": rig.layout, "_record": parts.record}
        kept["_tariff"] = parts.tariff or scenario.new_tariff(heater)
        if feeder and scenario.fleet:
            run, tally = RunFolder(folder), scenario.new_tally(feeder, heater)
            series = SeriesWriter(run.series(name), rig.layout, scenario.fleet.kept())
            kept["_fleet"] = FleetFiles(tally, series, run.homes_path(name))
        own["Recorder"] = await create("Recorder", "objective", **place, **kept)
        if scenario.grid:  # a fork counts from its own start
            worst, buses = states.get("grid") if start.step else None, scenario.homes().buses
            own["Grid"] = await create("Grid", "grid", **place, buses=buses, _state=worst)
        if scenario.twin.follow:
            followed: dict[str, Any] = {"_state": states.get("twin"), "_followed": parts.followed}
            own["Twin"] = await create("Twin", "comfort", **place, **followed)
        _connect(world, rig, feeders | own, own, {"heat_w": 0.0, **heater})
        entities[name] = own
    return entities


def _feeder(scenario: Scenario) -> Feeder | None:
    if (fleet := scenario.fleet) is None:
        return None
    return Feeder.of(fleet, scenario.timezone, fleet.limit.load(scenario) if fleet.limit else None)


def _connect(
    world: AsyncWorld,
    rig: Rig,
    sources: Mapping[str, Any],
    targets: Mapping[str, Any],
    before: dict[str, Any],
) -> None:
    """Give each input the newest output of its name. `before` is what preceded the first step."""
    ports: dict[str, Ports] = {box.model: box.entity.ports(rig.layout) for box in _BOXES}
    order = list(ports)
    for target, entity in targets.items():
        place = order.index(target)
        givers = {
            output: box
            for box in order[place + 1 :] + order[:place]
            if box in sources
            for output in ports[box].outputs + ports[box].own_outputs
        }
        links: dict[str, list[tuple[str, str]]] = {}
        for name in ports[target].inputs + ports[target].own_inputs:
            # The record has what the heater did, which need not be what it was told.
            output = "on" if name == "was_on" or (target, name) == ("Recorder", "applied") else name
            if (target, name) == ("Controller", "price_eur_mwh"):  # it has the known prices
                continue
            if output in givers and not (rig.feeds is None and name in _ONLY_WITH_FAULTS):
                links.setdefault(givers[output], []).append((output, name))
        for source, pairs in links.items():
            first = before if order.index(source) > place else None
            _link(world, sources[source], entity, pairs, first, bool(rig.layout.actions))


def _link(
    world: AsyncWorld,
    source: Any,
    target: Any,
    pairs: list[tuple[str, str]],
    first: Signals | None,
    is_bundled: bool,
) -> None:
    """Connect outputs to inputs. With `first`, they come a step later, and begin as that."""

    def bundle(outputs: Signals) -> Signals:
        return {name: outputs[output] for output, name in pairs}

    options: dict[str, Any] = {"transform": bundle} if is_bundled else {}
    if first is not None:
        # A world that caches outputs takes these through `bundle` too.
        whole = first | {"was_on": first["on"]}
        data = {BUNDLE: whole} if is_bundled else {out: first[out] for out, _ in pairs}
        options |= {"time_shifted": True, "initial_data": data}
    world.connect(source, target, *([BUNDLE] if is_bundled else pairs), **options)


class _AskedToStopError(Exception):
    pass


class _Loop:
    def __init__(self, scenario: Scenario, start: Start, folder: Path, rig: Rig) -> None:
        self._scenario, self._start, self._folder, self._rig = scenario, start, folder, rig
        self.steps_done = start.step
        self.stopping, self.ended = threading.Event(), threading.Event()
        self.error: BaseException | None = None

    def work(self) -> None:
        try:
            # One thread is quicker on small matrices, and gives the same sums on any machine.
            with threadpool_limits(1):
                asyncio.run(self._step_through())
        except BaseException as error:
            self.error = error
        finally:
            self.ended.set()

    def _after_step(self) -> None:
        self.steps_done += 1
        if self.stopping.is_set():
            raise _AskedToStopError
        self._rig.next_step()

    async def _step_through(self) -> None:
        world, others = _new_world(), asyncio.all_tasks()
        try:
            await add_boxes(
                world, self._scenario, self._start, self._folder, self._rig, self._after_step
            )
            others = asyncio.all_tasks()
            self._rig.next_step()
            steps = self._scenario.steps - self._start.step
            await world.run(_ENDLESS if self._rig.clock else steps)
        finally:
            await _shut_down(world, asyncio.all_tasks() - others)


async def _shut_down(world: AsyncWorld, tasks: set[asyncio.Task[object]]) -> None:
    for task in tasks:  # after an error, mosaik leaves the other simulators stepping
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
    await world.shutdown()


def step_through(
    scenario: Scenario,
    start: Start,
    folder: Path,
    progress: Callable[[int], None],
    rig: Rig | None = None,
) -> None:
    """Run all steps from `start` on. `progress` is told now and then how many are done."""
    loop = _Loop(scenario, start, folder, rig or simulated_rig(scenario, start, folder))
    thread = threading.Thread(target=loop.work, name="mosaik", daemon=True)
    thread.start()
    try:
        while not loop.ended.wait(_POLL_S):
            progress(loop.steps_done)
    except BaseException:
        loop.stopping.set()
        if not loop.ended.wait(_PATIENCE_S):
            end_workers_of(thread)  # a controller or a plant hangs
            loop.ended.wait(_PATIENCE_S)
        raise
    if loop.error is not None:
        raise loop.error
    progress(loop.steps_done)
