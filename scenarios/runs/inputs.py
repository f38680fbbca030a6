"""A run's inputs: read and checked before anything runs, then kept in its folder."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

from heatlab.controllers.guard import Guarded
from heatlab.controllers.optimum.problem import Problem
from heatlab.scenarios.runs.room_files import keep_room, room_provenance
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.data.forecasts import Forecasts, write_forecasts
from heatlab.twin.data.loading import Loaded, write_clean
from heatlab.twin.data.source import DataSource
from heatlab.twin.errors import InputError
from heatlab.twin.feeds.archive import Archive
from heatlab.twin.feeds.prices import PriceFeed
from heatlab.twin.plant.registry import plant_of
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files

SourceT = TypeVar("SourceT", bound=DataSource)


@dataclass(frozen=True, eq=False)
class Inputs:
    """All that a scenario refers to."""

    scenario: Scenario
    weather: Loaded
    prices: PriceFeed
    archive: Archive | None
    learned: dict[str, Checkpoint]  # for the controllers that start from a saved state

    @classmethod
    def load(cls, scenario: Scenario) -> Self:
        """Read every input and try every controller, or raise an InputError."""
        learned = {}
        for name, table in scenario.controller.items():
            if table.type == "optimum" and scenario.room.plant != "etp":
                raise InputError(
                    f'controllers: {name} needs the equations of the plant "etp", so it cannot '
                    f'run on "{scenario.room.plant}"; leave it out, and compare with thermostat'
                )
            controller = Guarded(name, table.type, scenario.briefing(), table.settings)
            if table.state is not None:
                learned[name] = saved_state(table.state, f"controller.{name}.state")
                controller.load_state(learned[name].controller or {})
        s = scenario
        weather, prices, archive = _all_or_faults(
            lambda: s.weather.load(s),
            lambda: PriceFeed.load(s, s.prices, s.tariff, s.objective.extra),
            lambda: s.weather.load_archive(s),
        )
        plant_of(scenario.room).check(scenario.room, scenario, weather)
        return cls(scenario, weather, prices, archive, learned)

    def problem(self, start: tuple[float, float, int] | None = None) -> Problem:
        """Return what only `optimum` may know, from a `start` as `Problem.of` takes it."""
        s, rates = self.scenario, self.scenario.objective.rates()
        return Problem.of(s, s.room, s.comfort, rates, self.weather, self.prices, start)

    def settled(self) -> Scenario:
        """Return the scenario with `prices.known` as the data decided it."""
        prices = self.scenario.prices.model_copy(update={"known": self.prices.known})
        return self.scenario.model_copy(update={"prices": prices})

    def provenance(self) -> dict[str, dict[str, Any]]:
        """Return the summary's account of where each series and file came from."""
        return {
            key: {
                "origin": data.origin,
                "sha256": data.sha256,
                "synthetic": self.scenario.is_synthetic(source),
                "credit": data.credit,
                "notes": data.notes,
            }
            for key, (source, data) in self._series().items()
        } | room_provenance(self.scenario.room)

    def keep(self, folder: Path) -> Scenario:
        """Write the inputs in clean form, and return the scenario that reads them from there."""
        scenario, series = self.scenario, self._series()

        def kept(key: str, source: SourceT | None, **changes: Any) -> SourceT | None:
            if source is None:
                return source
            path, data = folder.absolute() / f"{key}.csv", series[key][1]
            if isinstance(data, Loaded):
                write_clean(path, data.start_s, data.values)
            else:
                write_forecasts(path, data)
            return source.from_clean(path, scenario.is_synthetic(source), **changes)

        tables = dict(scenario.controller)
        for name, checkpoint in self.learned.items():
            state = checkpoint.write(folder.absolute() / name)
            tables[name] = tables[name].model_copy(update={"state": state})
        archive = kept("weather.archive", scenario.weather.archive)
        estimate = kept("prices.estimate", scenario.prices.estimate)
        extra = kept("objective.extra", scenario.objective.extra)
        return scenario.model_copy(
            update={
                "room": keep_room(scenario.room, folder.absolute()),
                "weather": kept("weather", scenario.weather, archive=archive),
                "prices": kept(
                    "prices", scenario.prices, known=self.prices.known, estimate=estimate
                ),
                "objective": scenario.objective.model_copy(update={"extra": extra}),
                "controller": tables,
            }
        )

    def _series(self) -> dict[str, tuple[DataSource, Loaded | Forecasts]]:
        scenario, forecasts = self.scenario, self.archive.forecasts if self.archive else None
        found: dict[str, tuple[DataSource | None, Loaded | Forecasts | None]] = {
            "prices": (scenario.prices, self.prices.market),
            "weather": (scenario.weather, scenario.weather.unshifted(self.weather)),
            "prices.estimate": (scenario.prices.estimate, self.prices.estimate),
            "weather.archive": (scenario.weather.archive, forecasts),
            "objective.extra": (scenario.objective.extra, self.prices.extra),
        }
        return {key: (source, data) for key, (source, data) in found.items() if source and data}


def _all_or_faults(*loaders: Callable[[], Any]) -> list[Any]:
    """Return what each one loads. Faults are raised together, so that one try shows them all."""
    loaded, faults = [], []
    for loader in loaders:
        try:
            loaded.append(loader())
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError("\n".join(faults))
    return loaded


def saved_state_file(path: Path, key: str) -> Path:
    """Return the checkpoint that a controller's `state` means."""
    files = checkpoint_files(path / "checkpoints") or checkpoint_files(path)
    if path.is_dir() and not files:
        raise InputError(
            f"{key}: {path} has no checkpoints; name a controller's folder in a run, like RUN/mabrl"
        )
    return files[-1] if files else path


def saved_state(path: Path, key: str) -> Checkpoint:
    """Return what a controller's `state` holds."""
    file = saved_state_file(path, key)
    try:
        checkpoint = Checkpoint.read(file)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    if checkpoint.controller is None:
        raise InputError(f"{key}: the controller of {path} saved no state")
    return checkpoint
