"""What differs between a plain simulation, one under the safety logic, and a lab."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from heatlab.scenarios.runs.start import Start
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.simulators.base import Now
from heatlab.simulators.supervised import HEATER, Site
from heatlab.twin.faults import Faults
from heatlab.twin.feeds.arriving import Feeds
from heatlab.twin.records.events import append_event
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.safety.heaters import Limits
from heatlab.twin.safety.settings import Safety
from heatlab.twin.safety.simulated import TIMER_S, FaultyDevices
from heatlab.twin.safety.supervisor import Supervisor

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
