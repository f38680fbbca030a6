"""A study's folder: its manifest, its results, and the tables made from them.

The folder holds enough to tabulate and describe its cases without the study file.
"""

import csv
import hashlib
import io
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from itertools import zip_longest
from pathlib import Path
from typing import Any, Self

import pandas as pd

from heatlab.scenarios.run.conditions import is_wholesale, what_was_known
from heatlab.scenarios.run.inputs import verdict_on
from heatlab.scenarios.run.scores import relative_scores, worst_off
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.words import count, listed, objective_extras
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import check_format, locked, replacing, write_atomically
from heatlab.twin.core.settings import parse
from heatlab.twin.core.text import as_cell
from heatlab.twin.core.toml import read_values
from heatlab.twin.estimation.coordinates import heat_loss_w_k
from heatlab.twin.estimation.twin_file import Verdict
from heatlab.twin.plants.home import HomeTable

Cell = str | int | float | bool
Outcomes = dict[str, dict[str, Any]]

FORMAT = 1
_LOCK = ".study.lock"
OPTION, AS_IT_IS = "option", "as it is"
_TABLES = ("room", "home", "comfort", "objective", "tariff", "prices", "weather")
FINISHED, FAILED, PENDING = "finished", "failed", "pending"
# The summary's replan_s is left out: as a time, it would make every table another one.
FIGURES = (
    *("cost_eur", "objective_eur", "energy_kwh", "mean_indoor_c"),
    *("too_cold_kh", "too_warm_kh", "discomfort_kh", "starts_per_day", "peak_w"),
    *("overridden_steps", "savings_share", "optimum_ratio", "saving_eur", "saving_percent"),
    "objective_saving_eur",
)
_OF_A_HOME = (
    *("import_kwh", "export_kwh", "load_kwh", "pv_kwh", "curtailed_kwh"),
    *("heat_kwh", "tank_heat_kwh", "backup_kwh", "cop", "hot_water_short_kwh", "spare_heat_w"),
    *("peak_eur", "quarter_peak_w", "heating_cost_eur", "heating_saving_percent"),
    *("battery_gain_eur", "mean_price_eur_mwh", "left_heat_kwh", "left_battery_kwh", "left_eur"),
    *("settled_saving_eur", "settled_savings_share"),
)
_OF_A_FLEET = (
    *("quarter_peak_w", "over_limit_kwh", "over_limit_h"),
    *("worst_too_cold_kh", "most_colder_kh", "least_saving_eur"),
)
_OF_REQUESTS = ("asked_kwh", "promised_kwh", "delivered_kwh", "rebound_kwh")
_OF_A_GRID = (
    *("transformer_peak_percent", "line_peak_percent", "overload_h"),
    *("lowest_voltage_pu", "highest_voltage_pu", "voltage_outside_h", "losses_kwh"),
)
_BEFORE, _AFTER = ("controller", "type"), ("synthetic", "status", "error")
RESERVED = {"case", *_BEFORE, *FIGURES, *_AFTER, *_OF_A_HOME, "comfort_kept"}
RESERVED |= {*_OF_A_FLEET, *_OF_REQUESTS, *_OF_A_GRID}
_DAILY = (
    *("cost_eur", "objective_eur", "energy_kwh", "mean_indoor_c"),
    *("too_cold_kh", "too_warm_kh", "starts"),
)
_DAILY_OF_A_HOME = ("import_kwh", "export_kwh", "heat_kwh", "pv_kwh", "hot_water_short_kwh")


@dataclass(frozen=True)
class Parameter:
    """A column whose effect can be asked for."""

    name: str
    is_period: bool  # it moves the start
    is_sampled: bool


@dataclass(frozen=True)
class Price:
    """What an option costs, how long it lasts, and the keys that it sets."""

    price_eur: float
    life_years: float
    keys: list[str]


@dataclass(frozen=True, kw_only=True, slots=True)
class Case:
    """One run. Each result has a key: the hash of all that decides it.

    A controller's rows do not depend on its company, so cases that differ only in another
    controller share its result.
    """

    number: int
    cells: dict[str, Cell]
    seed: int
    start: str  # the local date
    days: float
    season: str  # the winter, as 2024-25, or the year of a room that is cooled
    types: dict[str, str]  # by controller
    keys: dict[str, str]  # by controller
    claims_key: str | None  # if the paper's claims are tested on it
    files: list[str]

    @property
    def needs(self) -> set[str]:
        """The keys of all its results."""
        return {*self.keys.values(), *filter(None, [self.claims_key])}

    def first_of(self, kind: str) -> str | None:
        """Return the name of its first controller of a type, which is the baseline of that type."""
        return next((name for name, each in self.types.items() if each == kind), None)

    def __str__(self) -> str:
        return case_in_words(self.number, self.cells)


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """`study.json`."""

    name: str  # of the study file
    origin: str  # a hash of where that file is
    title: str
    columns: list[str]
    parameters: list[Parameter]
    downloads: list[dict[str, Any]]  # the provenance of what came from a service
    cases: list[Case]
    has_homes: bool = False
    has_fleets: bool = False
    has_requests: bool = False
    has_grids: bool = False
    case_timeout_s: float | None = None
    options: dict[str, Price] = field(default_factory=dict)
    bench: dict[str, Any] = field(default_factory=dict)  # what `heatlab bench` scores its cases by

    @property
    def figures(self) -> tuple[str, ...]:
        """The scores in its table that are numbers."""
        figures = FIGURES + _OF_A_HOME * self.has_homes + _OF_A_FLEET * self.has_fleets
        figures += _OF_REQUESTS * self.has_requests + _OF_A_GRID * self.has_grids
        return tuple(dict.fromkeys(figures))

    @classmethod
    def of(cls, values: dict[str, Any]) -> Self:
        """Return what `dataclasses.asdict` was given."""
        parameters = [Parameter(**each) for each in values.pop("parameters")]
        cases = [Case(**each) for each in values.pop("cases")]
        options = {name: Price(**each) for name, each in values.pop("options", {}).items()}
        return cls(**values, parameters=parameters, cases=cases, options=options)


def case_in_words(number: int, cells: dict[str, Cell]) -> str:
    """Name a case with its values."""
    values = ", ".join(f"{column} = {cell_in_words(cell)[:60]}" for column, cell in cells.items())
    return f"case {number}" + (f" ({values})" if values else "")


def cell_in_words(cell: object) -> str:
    """Spell a varied value for people."""
    if isinstance(cell, bool):
        return str(cell).lower()
    return f"{cell:,.10g}" if isinstance(cell, float) else str(cell)


@dataclass(frozen=True)
class StudyFolder:
    """The files of one study, finished or not."""

    path: Path

    @property
    def manifest_path(self) -> Path:
        return self.path / "study.json"

    @property
    def results_path(self) -> Path:
        return self.path / "results.csv"

    @property
    def days_path(self) -> Path:
        return self.path / "days.csv"

    @property
    def claims_path(self) -> Path:
        return self.path / "claims.csv"

    @property
    def report_path(self) -> Path:
        return self.path / "report.html"

    @property
    def figures(self) -> Path:
        return self.path / "figures"

    @property
    def cases(self) -> Path:
        return self.path / "cases"

    @property
    def files(self) -> Path:
        return self.path / "files"

    @property
    def outcomes(self) -> Path:
        return self.path / "outcomes"

    def scenario_path(self, number: int) -> Path:
        return self.cases / f"{number}.toml"

    def manifest(self) -> Manifest:
        """Return `study.json`."""
        try:
            values = json.loads(self.manifest_path.read_bytes())
            check_format(values.pop("format"), FORMAT, self.manifest_path)
            return Manifest.of(values)
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(f"{self.manifest_path}: not as a study wrote it ({error})") from None

    def outcome(self, key: str) -> dict[str, Any] | None:
        """Return what is stored under a key. A damaged file counts as none, so it is made anew."""
        try:
            stored = json.loads((self.outcomes / f"{key}.json").read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        return stored if isinstance(stored, dict) else None

    def store(self, key: str, outcome: dict[str, Any]) -> None:
        """Keep a result for good."""
        write_atomically(self.outcomes / f"{key}.json", json.dumps(outcome))

    def failure(self, case: Case) -> dict[str, Any] | None:
        """Return the `error` that ended a case's last attempt, and whether it was `bad_input`."""
        return self.outcome(_failure_key(case))

    def store_failure(self, case: Case, error: str, bad_input: bool) -> None:
        """Keep why a case failed."""
        self.store(_failure_key(case), {"error": error, "bad_input": bad_input})

    @contextmanager
    def claimed(self, manifest: Manifest, staged: "StudyFolder") -> Iterator[None]:
        """Hold a folder that is new, empty or this study's, with the staged cases laid out."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._check_owner(manifest)  # before the lock leaves its file there
        except OSError as error:
            raise InputError(f"{self.path}: cannot make the folder ({error.strerror})") from None
        with locked(self.path / _LOCK, f"{self.path} is in use by a study that is still running"):
            self._check_owner(manifest)
            write_atomically(self.manifest_path, json.dumps({"format": FORMAT} | asdict(manifest)))
            self._lay_out(staged)
            yield

    def _check_owner(self, manifest: Manifest) -> None:
        elsewhere = "choose another folder with --out"
        if not self.manifest_path.exists():
            # A study that was killed at once may have left its lock and a draft.
            if any(not file.name.startswith(".study.") for file in self.path.iterdir()):
                raise InputError(f"{self.path} already exists, and holds no study; {elsewhere}")
            return
        earlier = self.manifest()
        keys = {key for case in earlier.cases for key in case.needs}
        if earlier.name != manifest.name and not any(case.needs & keys for case in manifest.cases):
            raise InputError(f"{self.path} holds another study, {earlier.name}; {elsewhere}")

    def _lay_out(self, staged: "StudyFolder") -> None:
        self.outcomes.mkdir(exist_ok=True)
        for file in self.outcomes.glob("failed-*.json"):  # they are tried again
            file.unlink()
        for file in self.cases.glob("*.toml"):
            if file.stem.isdigit() and not (staged.cases / file.name).exists():
                file.unlink()
        for source in filter(Path.is_file, staged.path.rglob("*")):
            target, content = self.path / source.relative_to(staged.path), source.read_bytes()
            if not target.is_file() or target.read_bytes() != content:  # which mends a torn one
                target.parent.mkdir(parents=True, exist_ok=True)
                target.write_bytes(content)


def key_of(values: Any) -> str:
    """Return a short hash of JSON values."""
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:20]


def _failure_key(case: Case) -> str:
    return f"failed-{key_of(sorted(case.needs))}"


@dataclass(frozen=True, kw_only=True, slots=True)
class Conditions:
    """One case's setting, in words."""

    room: str
    fleet: str
    homes: int
    band: str
    objective: str
    prices: str
    extras: str  # what the objective counts beside the bill
    wholesale: bool
    known: str
    twin: Verdict | None

    @property
    def gives_savings(self) -> bool:
        return self.twin is None or self.twin.fit_for_whatifs


def conditions_of(folder: StudyFolder, case: Case, outcomes: Mapping[str, Any]) -> Conditions:
    """Return the conditions of a finished case, given its controllers' results."""
    path, outcome = folder.scenario_path(case.number), next(iter(outcomes.values()))
    try:
        values = read_values(path)
        tables = json.dumps({key: values[key] for key in _TABLES if key in values}, default=str)
        scenario, twin = _parsed(tables, path.parent.absolute())
    except InputError as error:
        cause = str(error).removeprefix(f"{path}: ")
        raise InputError(f"{path}: {cause}\nStart the study again to restore this file") from None
    extras = objective_extras(scenario.objective, priced=True)
    return Conditions(
        room=_home(scenario.home) if scenario.home else _room(scenario),
        fleet=_fleet(values.get("fleet"), values.get("grid")),
        homes=values.get("fleet", {}).get("homes", 1),
        band=_band(scenario),
        objective=f"the bill plus {extras}" if extras else "the bill alone",
        prices=_prices(scenario),
        extras=objective_extras(scenario.objective),
        wholesale=is_wholesale(scenario),
        # Only a run settles `prices.known`. In older results it follows from their inputs.
        known=outcome.get("known") or what_was_known(scenario, outcome),
        twin=twin,
    )


@lru_cache(maxsize=64)  # many cases differ only in their date, seed or controllers
def _parsed(tables: str, folder: Path) -> tuple[Scenario, Verdict | None]:
    scenario = parse(Scenario, json.loads(tables), folder=folder)
    return scenario, verdict_on(scenario)


def _room(scenario: Scenario) -> str:
    room = scenario.room
    if room.own_plant:
        return f"the plant {room.own_plant.title}, with a heater of {room.heat_w / 1e3:.4g} kW"
    if room.plant == "etp":
        loss_w_k, has_mass = heat_loss_w_k(dict(room)), room.mass_conductance_w_k > 0
        capacity_mj_k = (room.air_capacity_j_k + room.mass_capacity_j_k * has_mass) / 1e6
        model = f"the twin in {room.file.name}" if room.file else "a model"
        model += f" that loses {loss_w_k:,.0f} W/K and stores {capacity_mj_k:,.1f} MJ/K"
    else:
        table = getattr(room, room.plant, None)
        model = f"the {room.plant} plant" + (
            f" in {table.file.name}" if table and table.file else ""
        )
    work = "cooling" if scenario.comfort.cooling else "heat"
    return f"{model}, with {room.heat_w / 1e3:.4g} kW of {work} at a COP of {room.cop:.3g}"


def _home(home: HomeTable) -> str:
    loss_w_k, pump = sum(zone.heat_loss_w_k for zone in home.zones.values()), home.heat_pump
    devices = [
        f"a heat pump of {pump.heat_w / 1e3:.3g} kW steered by {pump.steering}",
        home.tank and f"a tank of {home.tank.litres:g} litres",
        home.pv and f"{home.pv.peak_w / 1e3:.3g} kWp of PV",
        home.battery and f"a battery of {home.battery.capacity_kwh:g} kWh",
    ]
    zones = count(len(home.zones), "zone")
    house = f"{zones} losing {loss_w_k:,.0f} W/K"
    house = f"the plant {home.own_plant.title}" if home.own_plant else house
    return f"{house}, with {listed([str(d) for d in devices if d])}"


def _fleet(fleet: dict[str, Any] | None, grid: dict[str, Any] | None) -> str:
    if fleet is None:
        return "none"
    origin = f"from {Path(fleet['file']).name}" if "file" in fleet else "drawn around that one"
    parts = [f"{fleet['homes']:,} {origin}"]
    if fleet.get("limit") or fleet.get("schedule"):
        parts.append("under a limit that varies")
    elif "limit_w" in fleet:
        parts.append(f"under a limit of {fleet['limit_w'] / 1e3:,.4g} kW")
    if grid is not None:
        parts.append(f"on {Path(grid['file']).name if 'file' in grid else 'a synthetic network'}")
    return ", ".join(parts)


def _band(scenario: Scenario) -> str:
    comfort = scenario.comfort
    schedule = ", and other bands on a weekly schedule" * bool(comfort.schedule)
    return f"{comfort.low_c:.4g} to {comfort.high_c:.4g} °C{schedule}"


def _prices(scenario: Scenario) -> str:
    tariff = scenario.tariff
    fixed_eur_mwh, added_eur_mwh = tariff.fixed_eur_mwh, tariff.markup_eur_mwh + tariff.fee_eur_mwh
    words = "the market's" if fixed_eur_mwh is None else f"a fixed {fixed_eur_mwh:.4g} EUR/MWh"
    words += f", plus {added_eur_mwh:.4g} EUR/MWh of markup and fees" * bool(added_eur_mwh)
    words += f", plus {tariff.vat_percent:.4g}% VAT" * bool(tariff.vat_percent)
    if tariff.peak_eur_kw_month:
        words += f", plus {tariff.peak_eur_kw_month:.4g} EUR a month for each kW of peak"
    return words + ", and other rates on a weekly schedule" * bool(tariff.schedule)


def outcomes_of(folder: StudyFolder, case: Case) -> Outcomes | None:
    """Return each controller's result, if the case is finished."""
    found = {key: outcome for key in case.needs if (outcome := folder.outcome(key))}
    return {n: found[key] for n, key in case.keys.items()} if found.keys() == case.needs else None


def write_tables(folder: StudyFolder, manifest: Manifest) -> pd.DataFrame:
    """Write `results.csv` and `days.csv` from the results so far, and return the first."""
    figures, rows = manifest.figures, []
    scores = [*figures, *["comfort_kept"] * manifest.has_homes]
    columns = ["case", *manifest.columns, "seed", *_BEFORE, *scores, *_AFTER]
    by_day = _DAILY + _DAILY_OF_A_HOME * manifest.has_homes
    with ExitStack() as stack:
        results = stack.enter_context(_writing(folder.results_path, columns))
        days = stack.enter_context(
            _writing(folder.days_path, ["case", "controller", "day", *by_day])
        )
        for case in manifest.cases:
            outcomes = outcomes_of(folder, case)
            for row in _rows(folder, case, outcomes):
                rows.append([row.get(column) for column in columns])
                results.writerow(map(as_cell, rows[-1]))
            for name, outcome in (outcomes or {}).items():
                daily = zip_longest(*(outcome["days"].get(column, ()) for column in by_day))
                days.writerows([case.number, name, day, *row] for day, row in enumerate(daily, 1))
    if any(case.claims_key for case in manifest.cases):
        claims = claims_of(folder, manifest)
        with _writing(folder.claims_path, list(claims.columns)) as writer:
            writer.writerows(claims.itertuples(index=False))
    table = pd.DataFrame(rows, columns=columns)
    return table.astype({column: float for column in figures if table[column].dtype == object})


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Write a table as CSV."""
    with _writing(path, list(table.columns)) as writer:
        cells = table.astype(object).where(table.notna(), None)
        writer.writerows(map(as_cell, row) for row in cells.itertuples(index=False))


def claims_of(folder: StudyFolder, manifest: Manifest) -> pd.DataFrame:
    """Return a row for each of the paper's claims, in each finished case that tests them."""
    rows = [
        (case.number, *claim)
        for case in manifest.cases
        if case.claims_key and (outcome := folder.outcome(case.claims_key))
        for claim in outcome["claims"]
    ]
    return pd.DataFrame(rows, columns=["case", "experiment", "claim", "here", "verdict"])


def _rows(folder: StudyFolder, case: Case, outcomes: Outcomes | None) -> Iterator[dict[str, Any]]:
    gives_savings = outcomes and conditions_of(folder, case, outcomes).gives_savings

    def baseline(kind: str) -> dict[str, Any] | None:
        name = case.first_of(kind)
        return outcomes[name]["scores"] if outcomes and name and gives_savings else None

    failure = None if outcomes else folder.failure(case)
    for name, kind in case.types.items():
        row = case.cells | {"case": case.number, "seed": case.seed, "controller": name}
        if outcomes:
            scores, inputs = outcomes[name]["scores"], outcomes[name]["inputs"].values()
            row |= scores | relative_scores(scores, baseline("thermostat"), baseline("optimum"))
            if (homes := outcomes[name].get("homes")) and (unit := case.first_of("thermostat")):
                row |= worst_off(pd.DataFrame(homes), pd.DataFrame(outcomes[unit]["homes"]))
            row |= {"synthetic": any(given["synthetic"] for given in inputs), "status": FINISHED}
        else:
            row |= {"status": FAILED, "error": failure["error"]} if failure else {"status": PENDING}
        yield row | {"type": kind}


@contextmanager
def _writing(path: Path, header: Sequence[str]) -> Iterator[Any]:
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "replace", newline="")
        try:
            writer = csv.writer(text)
            writer.writerow(map(as_cell, header))
            yield writer
        finally:
            text.detach()
