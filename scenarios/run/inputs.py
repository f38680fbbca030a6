"""A run's inputs: read and checked before anything runs, then kept in its folder."""

import hashlib
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

from heatlab.controllers.base import Outlook
from heatlab.scenarios.schema.files import stored_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.simulators.extra.member import Member
from heatlab.simulators.extra.table import EXPORT, MARKET, PRICE, given_by, near_misses
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.held_classes import pickled_classes
from heatlab.twin.core.log import say, warn
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import wall_s
from heatlab.twin.core.user_code import is_custom
from heatlab.twin.data.document import read_file
from heatlab.twin.data.forecasts import Forecasts, write_forecasts
from heatlab.twin.data.inputs import Loaded, write_clean
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.data.source import DataSource
from heatlab.twin.estimation.twin_file import TWIN_KEYS, Verdict, read_twin
from heatlab.twin.feeds.feeder import Feeder
from heatlab.twin.feeds.household import MeterFile
from heatlab.twin.feeds.prices import PriceFeed
from heatlab.twin.feeds.series import sources_in, with_sources
from heatlab.twin.feeds.weather import Archive, coming_weather
from heatlab.twin.grid.flow import PowerFlow
from heatlab.twin.grid.network import CREDIT
from heatlab.twin.plants.energyplus import Idf
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.room import EnergyPlus, Room, plant_of
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files
from heatlab.twin.records.folder import RunFolder

if TYPE_CHECKING:
    from heatlab.controllers.optimum import Problem

_TWIN, _IDF, _FMU = "twin.toml", "room.idf", "room.fmu"

SourceT = TypeVar("SourceT", bound=DataSource)


def _account(origin: str, sha256: str, notes: Sequence[str] = ()) -> dict[str, Any]:
    """Return the summary's entry for an input that is no series."""
    return {
        "origin": origin,
        "sha256": sha256,
        "synthetic": False,
        "credit": None,
        "notes": [*notes],
    }


def _file_provenance(scenario: Scenario) -> dict[str, dict[str, Any]]:
    """Return the summary's account of the twin file, and of a room's other files."""
    room = scenario.room
    return {
        key: _account(
            path.name, _sha256(path, key), _unused(room) if key == f"room.{room.plant}.file" else []
        )
        | (_of_twin(scenario, path) if name == _TWIN else {})
        for key, path, name in _files(scenario)
    }


def verdict_on(scenario: Scenario) -> Verdict | None:
    """Return the verdict on a scenario's twin, without the guesses that the scenario overrides."""
    file = (scenario.home or scenario.room).file
    if file is None or scenario.foreign_plant:
        return None
    twin = read_twin(file)
    if twin.verdict is None:
        return None
    own, fitted = (_plain_keys(each.home, each.room) for each in (scenario, twin))
    assumed = {k: said for k, said in twin.verdict.assumed.items() if own.get(k) == fitted.get(k)}
    return twin.verdict.model_copy(update={"assumed": assumed})


def _plain_keys(home: HomeTable | None, room: Room) -> dict[str, Any]:
    """Return the keys that a verdict's guesses are about."""
    if home is None:
        return dict(room)
    return dict(home.tank or {}) | dict(home.heat_pump) | dict(next(iter(home.zones.values())))


def twin_verdict(summary: Mapping[str, Any], folder: RunFolder | None = None) -> Verdict | None:
    """Return the verdict on the twin that a run's figures come from, if they come from one.

    With its `folder`, a run whose summary holds no verdict is judged by its copy of the twin.
    """
    key = next((key for key in TWIN_KEYS if key in summary["inputs"]), None)
    if key is None or summary.get("live"):
        return None
    if "verdict" in (entry := summary["inputs"][key]):
        return parse(Verdict, entry["verdict"], table=f"inputs.{key}.verdict")
    return verdict_on(stored_scenario(folder)) if folder else None


def _with_kept_files(scenario: Scenario, folder: Path) -> Scenario:
    """Copy the twin and a room's model to a folder, and return the scenario that reads those."""
    for _, path, name in _files(scenario):
        shutil.copyfile(path, folder / name)
    room, table = scenario.room, scenario.home or scenario.room
    changes: dict[str, Any] = {"file": table.file and folder / _TWIN}
    if building := _building(room):
        changes["energyplus"] = building.model_copy(update={"file": folder / _IDF})
    if room.fmu:
        changes["fmu"] = room.fmu.model_copy(update={"file": folder / _FMU})
    kind = "home" if scenario.home else "room"
    return scenario.model_copy(update={kind: table.model_copy(update=changes)})


def _of_twin(scenario: Scenario, path: Path) -> dict[str, Any]:
    twin, verdict = read_twin(path), verdict_on(scenario)
    entry = {"synthetic": twin.synthetic, "credit": "; ".join(twin.credits) or None}
    return entry | ({"verdict": verdict.model_dump()} if verdict else {})


def _unused(room: Room) -> list[str]:
    """Tell of keys that were changed in vain."""
    used, usual = room.used_keys(), Room().used_keys()
    keys = [key for key in usual if key not in used and getattr(room, key) != usual[key]]
    return [f"this plant does not use {', '.join(f'room.{key}' for key in keys)}"] if keys else []


def _building(room: Room) -> EnergyPlus | None:
    """The bundled one is kept too, as a later release may change it."""
    return room.energyplus or (EnergyPlus() if room.plant == "energyplus" else None)


def _files(scenario: Scenario) -> Iterator[tuple[str, Path, str]]:
    """Yield each file's key, its path, and its name in the run folder."""
    room = scenario.room
    if file := (scenario.home or room).file:
        yield "home.file" if scenario.home else "room.file", file, _TWIN
    if building := _building(room):
        yield "room.energyplus.file", building.idf, _IDF
        for number, path in enumerate(Idf.read(building.idf).schedule_files().values(), 1):
            yield f"room.energyplus.file.{number}", path, f"{_IDF}.{number}"
    if room.fmu:
        yield "room.fmu.file", room.fmu.file, _FMU


def _sha256(path: Path, key: str) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{key}: {path}: {error.strerror}") from None


@dataclass(frozen=True, eq=False)
class Inputs:
    """All that a scenario refers to."""

    scenario: Scenario
    weather: Loaded
    prices: PriceFeed
    archive: Archive | None
    learned: dict[str, Checkpoint]  # for the controllers that start from a saved state
    meters: dict[str, Loaded] = field(default_factory=dict)  # a home's own files, by their keys
    grid: dict[str, Any] | None = None  # the summary's account of its network
    withheld: int | None = None  # the number of a fleet's request that is never announced

    @cached_property
    def feeder(self) -> Feeder | None:
        """A fleet's limit and requests."""
        if (fleet := self.scenario.fleet) is None:
            return None
        feeder = Feeder.of(fleet, self.scenario.timezone, self.meters.get("fleet.limit"))
        return replace(feeder, requests=[r for r in feeder.requests if r.number != self.withheld])

    @classmethod
    def load(cls, scenario: Scenario) -> Self:
        """Read every input and try every controller, or raise an InputError."""
        learned = {}
        for name, table in scenario.controller.items():
            if table.type == "optimum" and scenario.foreign_plant:
                raise InputError(
                    f"controllers: {name} needs the equations of heatlab's own plant, so it cannot "
                    f'run on "{scenario.foreign_plant}"; leave it out, and compare with thermostat'
                )
            if unforeseen := scenario.unforeseen_by(table.type):
                raise InputError(
                    f"controllers: {name} needs {unforeseen}, which it cannot know; "
                    f"leave it out, and compare with thermostat"
                )
            controller = scenario.new_controller(name)
            if table.process:
                pickled_classes(table.type)
            if table.state is not None:
                learned[name] = saved_state(table.state, f"controller.{name}.state")
                controller.load_state(learned[name].controller or {})
        s, files = scenario, _meter_files(scenario)
        weather, prices, archive, *meters = _all_or_faults(
            lambda: s.weather.load(s),
            lambda: PriceFeed.load(s, s.prices, s.tariff, s.objective.extra),
            lambda: s.weather.load_archive(s),
            *(partial(file.load, s) for file in files.values()),
        )
        scenario = scenario.placed_at(*weather.place) if weather.place else scenario
        plant_of(scenario.room).check(scenario.room, scenario, weather)
        if scenario.fleet:
            scenario.homes()  # which finds a bad row
        plant_provenance(scenario)  # which finds a file that is missing
        metered = dict(zip(files, meters, strict=True))
        return cls(scenario, weather, prices, archive, learned, metered, _tried_grid(scenario))

    def try_plant(self) -> None:
        """Start an own plant and the simulators, so that first faults come before any folder."""
        scenario = self.scenario
        for miss in near_misses(scenario.simulator):
            warn(miss)
        for name, table in scenario.simulator.items():
            if not table.world:
                Member(name, table, scenario, None, False).close()
        for request in self.feeder.requests if self.feeder else ():
            if not request.is_within(scenario.start_s, scenario.end_s):
                why = (
                    "starts after" if request.start_s >= scenario.end_s else "was announced before"
                )
                say(f"note: fleet.requests[{request.number}] {why} this run, so it is not scored")
        if scenario.own_plant is None:
            return
        try:
            with closing(scenario.bare_plant()) as plant:
                if is_custom(scenario.own_plant.kind):  # a built-in one may start only when asked
                    plant.measure(scenario.start_s, wall_s(scenario.start_s, scenario.timezone), {})
                    plant.state()
        except HeatlabError as error:
            raise InputError(str(error)) from error.__cause__

    def problem(self, start: tuple[float, float, int] | None = None) -> "Problem":
        """Return what only `optimum` may know, from a `start` as `Problem.of` takes it."""
        from heatlab.controllers.optimum import Problem  # numba is slow to import

        s, rates = self.scenario, self.scenario.objective.rates()
        return Problem.of(s, s.room, s.comfort, rates, self.weather, self.prices, start)

    def settled(self) -> Scenario:
        """Return the scenario with `prices.known` as the data decided it."""
        prices = self.scenario.prices.model_copy(update={"known": self.prices.known})
        return self.scenario.model_copy(update={"prices": prices})

    def provenance(self) -> dict[str, dict[str, Any]]:
        """Return the summary's account of where each series and file came from."""
        return (
            {
                key: {
                    "origin": data.origin,
                    "sha256": data.sha256,
                    "synthetic": self.scenario.is_synthetic(source),
                    "credit": data.credit,
                    "notes": data.notes,
                }
                for key, (source, data) in self._series().items()
                if key not in _replaced(self.scenario)
            }
            | _file_provenance(self.scenario)
            | plant_provenance(self.scenario)
            | simulator_provenance(self.scenario)
            | habits_provenance(self.scenario)
            | _fleet_provenance(self.scenario)
            | ({"grid": self.grid} if self.grid else {})
        )

    def keep(self, folder: Path) -> Scenario:
        """Write the inputs in clean form, and return the scenario that reads them from there."""
        scenario, series = _with_kept_models(self.scenario, folder.absolute()), self._series()
        scenario = _with_kept_files(scenario, folder.absolute())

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
        place = dict(zip(scenario.weather.place(), self.weather.place or (), strict=False))
        extra = kept("objective.extra", scenario.objective.extra)
        files = {key: kept(key, file) or file for key, file in _meter_files(scenario).items()}
        return _with_kept_homes(with_sources(scenario, files), folder.absolute()).model_copy(
            update={
                "weather": kept("weather", scenario.weather, archive=archive, **place),
                "prices": kept(
                    "prices", scenario.prices, known=self.prices.known, estimate=estimate
                ),
                "objective": scenario.objective.model_copy(update={"extra": extra}),
                "controller": tables,
                "grid": scenario.grid and scenario.grid.kept(folder, len(scenario.homes())),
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
        found |= {key: (file, self.meters[key]) for key, file in _meter_files(scenario).items()}
        return {key: (source, data) for key, (source, data) in found.items() if source and data}


def plant_provenance(scenario: Scenario) -> dict[str, dict[str, Any]]:
    """Return the summary's account of the files of an own plant: its code, and its models."""
    if (own := scenario.own_plant) is None:
        return {}
    files = {
        own.key + f".{number}" * bool(number): (path, path.relative_to(own.path().parent))
        for number, path in enumerate(own.files())
    }
    files |= {
        f"{own.key}_settings.{n}": (path, Path(path.name)) for n, path in own.models().items()
    }
    return {
        key: _account(
            name.as_posix(),
            _sha256(path, key),
            _unused(scenario.room) if key == "room.plant" else [],
        )
        for key, (path, name) in files.items()
    }


def _replaced(scenario: Scenario) -> set[str]:
    """Return the series of which nothing is left in a run, since simulators give them."""
    tables = scenario.simulator.values()
    given = given_by(scenario.simulator)
    read = {wire.signal for table in tables for wire in table.inputs.values()}
    prices = {PRICE, EXPORT} if scenario.home or scenario.has_pv else {PRICE}
    replaced = {
        "weather": given.issuperset(WEATHER) and read.isdisjoint(WEATHER),
        "prices": (MARKET in given or given >= prices) and read.isdisjoint(prices),
    }
    return {key for key, holds in replaced.items() if holds}


def simulator_provenance(scenario: Scenario) -> dict[str, dict[str, Any]]:
    """Return the summary's account of the extra simulators' code, and the files that they read."""
    return {
        f"simulator.{name}" + f".{number}" * bool(number): _account(
            path.name, _sha256(path, f"simulator.{name}")
        )
        for name, table in scenario.simulator.items()
        for number, path in enumerate(table.files())
    }


def _with_kept_models(scenario: Scenario, folder: Path) -> Scenario:
    """Copy the files that an own plant declares, and return the scenario that reads the copies."""
    if (own := scenario.own_plant) is None or not own.models():
        return scenario
    copies = {
        name: Path(shutil.copyfile(path, folder / f"plant.{number}{path.suffix}"))
        for number, (name, path) in enumerate(own.models().items(), 1)
    }
    if own.kind == "energyplus" and "file" in copies:
        for number, path in enumerate(Idf.read(own.models()["file"]).schedule_files().values(), 1):
            shutil.copyfile(path, f"{copies['file']}.{number}")
    table = getattr(scenario, own.table)
    table = table.model_copy(update={"plant_settings": {**own.settings, **copies}})
    return scenario.model_copy(update={own.table: table})


def habits_provenance(scenario: Scenario) -> dict[str, dict[str, Any]]:
    """Return the summary's account of a home's load and draws, where they are generated."""
    load, tank = (scenario.home.load, scenario.home.tank) if scenario.home else (None, None)
    amounts = {
        "home.load": load and not load.file and load.kwh_year,
        "home.tank.draws": tank and not tank.draws and tank.draw_kwh_day,
    }
    return {
        key: _account(
            "synthetic", hashlib.sha256(f"{key} {amount} {scenario.seed}".encode()).hexdigest()
        )
        | {"synthetic": True}
        for key, amount in amounts.items()
        if amount
    }


def _fleet_provenance(scenario: Scenario) -> dict[str, dict[str, Any]]:
    """Return the summary's account of a fleet's homes, which are synthetic if they are drawn."""
    if (fleet := scenario.fleet) is None:
        return {}
    if fleet.file:
        digest = hashlib.sha256(read_file(fleet.file)).hexdigest()
        return {"fleet.file": _account(fleet.file.name, digest)}
    digest = hashlib.sha256(f"{fleet.homes} {fleet.spread} {scenario.seed}".encode()).hexdigest()
    return {"fleet": _account("synthetic", digest) | {"synthetic": True}}


def _tried_grid(scenario: Scenario) -> dict[str, Any] | None:
    """Put the homes on their network, solve one flow, and return the summary's account of it."""
    if (table := scenario.grid) is None:
        return None
    buses = scenario.homes().buses
    notes = PowerFlow(table, len(buses), buses).notes()
    digest = hashlib.sha256(table.document(len(buses))).hexdigest()
    if table.file is None:
        return _account("synthetic", digest) | {"synthetic": True, "credit": CREDIT}
    return _account(table.file.name, digest, notes) | {"synthetic": table.synthetic}


def _with_kept_homes(scenario: Scenario, folder: Path) -> Scenario:
    """Copy a fleet's table, and return the scenario that reads the copy."""
    if (fleet := scenario.fleet) is None or fleet.file is None:
        return scenario
    copy = folder / f"fleet{fleet.file.suffix or '.csv'}"
    copy.write_bytes(read_file(fleet.file))
    return scenario.model_copy(update={"fleet": fleet.model_copy(update={"file": copy})})


def _meter_files(scenario: Scenario) -> dict[str, MeterFile]:
    """Return the tables that name a file of a home's load, draws or PV, or of a fleet's limit."""
    tables = sources_in(scenario.home, "home.") if scenario.home else {}
    tables |= sources_in(scenario.fleet, "fleet.") if scenario.fleet else {}
    return {key: each for key, each in tables.items() if isinstance(each, MeterFile) and each.file}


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


def outlook_at(inputs: Inputs, time_s: int, news: Mapping[str, Any] | None = None) -> Outlook:
    """Return what a controller is told at a moment. `news` is what extra simulators add."""
    scenario, truth = inputs.scenario, coming_weather(inputs.weather, time_s)
    forecast = scenario.weather.forecast(truth, inputs.archive, scenario.seed, time_s)
    feeds: dict[str, Any] = (
        forecast | inputs.prices.outlook(time_s, scenario.has_meter) | dict(news or {})
    )
    feeds |= inputs.feeder.outlook(time_s) if inputs.feeder else {}
    return Outlook.of(time_s, scenario.timezone, scenario.comfort.band(), scenario.bands(), **feeds)
