"""From a study's file to its cases, each with all the files that it needs.

A case does not depend on the user's disk: its files are copied, and named by their content.
"""

import calendar
import hashlib
import json
import shlex
import tempfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import date
from functools import cache
from pathlib import Path, PurePath
from typing import Any

import tomli_w

import heatlab
from heatlab.controllers.registry import load_class
from heatlab.scenarios.run.inputs import Inputs, saved_state_file
from heatlab.scenarios.schema.files import BUNDLED, find, load_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.study.design import Choice, Study, axes_of, combinations, load_study
from heatlab.scenarios.study.folder import Case, Manifest, Price, StudyFolder, case_in_words, key_of
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.held_classes import held_in, pickled_classes
from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY, local_time
from heatlab.twin.core.user_code import (
    code_and_data,
    file_and_class,
    is_custom,
    named_files,
    names_a_file,
)
from heatlab.twin.data.document import read_file
from heatlab.twin.feeds.series import sources_in
from heatlab.twin.plants.energyplus import Idf

_LEFT_OUT = {"influxdb", "live"}  # a case reaches no database and no device
_SERIES = ("weather", "prices", "objective")
_DECIDES_NO_ROWS = ("title", "report", "controllers", "controller")
_CLAIM_RULES = 2  # raised when a verdict's rule changes, so that no tally mixes two rules


class Packer:
    """Fills a folder's `files/`. Each file is read once, so all cases meet the same content."""

    def __init__(self, folder: StudyFolder) -> None:
        self._folder = folder
        self._bundles: dict[frozenset[tuple[str, Path]], str] = {}
        self._buildings: dict[Path, dict[str, Path]] = {}
        self._code: dict[Path, set[Path]] = {}
        self._checked: set[tuple[str, ...]] = set()
        self._sent: set[str] = set()
        self._downloaded: dict[str, dict[str, Any]] = {}
        self.downloads: list[dict[str, Any]] = []

    def staged(self, number: int, choice: Choice, scenario: Scenario, title: str) -> Case:
        """Write a case's scenario and its files, and return the case."""
        values, files = self._pack(scenario)
        text = tomli_w.dumps(values | {"title": f"{title}: case {number}"})
        for kind in set(held_in(text)) - self._sent:
            pickled_classes(kind)  # so that a class that cannot reach a worker is refused now
            self._sent.add(kind)
        self._folder.cases.mkdir(exist_ok=True)
        self._folder.scenario_path(number).write_bytes(text.encode(errors="replace"))
        return _case(number, choice, scenario, values, files)

    def _pack(self, scenario: Scenario) -> tuple[dict[str, Any], list[str]]:
        """Return a scenario's values as they stand in `cases/`, and the files that they need."""
        values, needed = _values_of(scenario), set[str]()

        def copied(files: dict[str, Path], key: str) -> str:
            """Return the path of the first of some files that stay together."""
            bundle = self._bundle(files, key)
            needed.update(f"{bundle}/{name}" for name in files)
            return f"../{self._folder.files.name}/{bundle}/{next(iter(files))}"

        def packed(value: Any, key: str) -> Any:
            if isinstance(value, dict):
                return {k: packed(item, f"{key}.{k}".lstrip(".")) for k, item in value.items()}
            if isinstance(value, list):
                return [packed(item, key) for item in value]
            return copied({value.name: value}, key) if isinstance(value, Path) else value

        for name, table in scenario.controller.items():
            key, own = f"controller.{name}", values["controller"][name]
            if table.state is not None:
                own["state"] = saved_state_file(table.state, f"{key}.state")
            if is_custom(table.type):
                self._check(table.type, table.settings, key)
            if names_a_file(table.type):
                _, class_name = file_and_class(table.type)
                files = self._files_of(table.type, table.settings)
                own["type"] = f"{copied(files, key)}:{class_name}"
        if (plant := scenario.own_plant) and names_a_file(plant.kind):
            files = self._files_of(plant.kind, dict(plant.settings))
            _, class_name = file_and_class(plant.kind)
            values[plant.table]["plant"] = f"{copied(files, plant.key)}:{class_name}"
        self._pack_simulators(scenario, values, copied)
        if (building := scenario.room.energyplus) and building.file:
            files = self._building_files(building.file)
            values["room"]["energyplus"]["file"] = copied(files, "room.energyplus.file")
        with tempfile.TemporaryDirectory() as scratch:
            if _names_a_service([values[table] for table in _SERIES]):
                values |= self._download(scenario, Path(scratch))
            return packed(values, ""), sorted(needed)

    def _pack_simulators(
        self,
        scenario: Scenario,
        values: dict[str, Any],
        copied: Callable[[dict[str, Path], str], str],
    ) -> None:
        """Make their values refer to copies. A command's program stays where it is."""
        for name, table in scenario.simulator.items():
            key, own = f"simulator.{name}", values["simulator"][name]
            if table.python and names_a_file(table.python):
                _, class_name = file_and_class(table.python)
                own["python"] = f"{copied(self._files_of(table.python, {}), key)}:{class_name}"
            program, *words = shlex.split(table.cmd) if table.cmd else [""]
            if "/" in program and not program.startswith("%"):
                own["cmd"] = shlex.join([str(table.cwd / program), *words])
            files = {path.relative_to(table.cwd).as_posix(): path for path in table.files_in_cwd()}
            own["cwd"] = copied(files, key).removesuffix(f"/{next(iter(files))}") if files else "."

    def _check(self, kind: str, settings: dict[str, Any], key: str) -> None:
        if (kind, *settings) not in self._checked:
            load_class(kind, settings, key)
            self._checked.add((kind, *settings))

    def _files_of(self, kind: str, settings: dict[str, Any]) -> dict[str, Path]:
        file, _ = file_and_class(kind)
        if file not in self._code:
            self._code[file] = code_and_data(file)
        files = [file, *self._code[file], *named_files(settings, file.parent)]
        return {each.relative_to(file.parent).as_posix(): each for each in files}

    def _building_files(self, idf: Path) -> dict[str, Path]:
        """Return a building and its schedules, named as in a run folder, where it finds them."""
        if idf not in self._buildings:
            schedules = enumerate(Idf.read(idf).schedule_files().values(), 1)
            name = f"inputs/{idf.name}"
            self._buildings[idf] = {name: idf} | {f"{name}.{n}": path for n, path in schedules}
        return self._buildings[idf]

    def _bundle(self, files: dict[str, Path], key: str) -> str:
        """Copy files to one folder under these names, and return the folder's name."""
        if (known := frozenset(files.items())) not in self._bundles:
            contents = {name: _read(file, key) for name, file in files.items()}
            bundle = key_of({name: hashlib.sha256(c).hexdigest() for name, c in contents.items()})
            for name, content in contents.items():
                target = self._folder.files / bundle / name
                target.parent.mkdir(parents=True, exist_ok=True)
                target.write_bytes(content)
            self._bundles[known] = bundle
        return self._bundles[known]

    def _download(self, scenario: Scenario, scratch: Path) -> dict[str, Any]:
        """Return the tables of the series, reading from files: workers need no network or token."""
        series = {"start", "days", "timezone", "tariff", *_SERIES}
        key = json.dumps(scenario.model_dump(mode="json", include=series))
        if key not in self._downloaded:
            inputs = Inputs.load(
                Scenario.model_construct(**{k: getattr(scenario, k) for k in series})
            )
            kept = inputs.keep(scratch)
            self._downloaded[key] = kept.model_dump(exclude_none=True, include=set(_SERIES))
            found = ({"key": name} | given for name, given in inputs.provenance().items())
            self.downloads += [each for each in found if each not in self.downloads]
        return self._downloaded[key]


def _values_of(scenario: Scenario) -> dict[str, Any]:
    values = scenario.model_dump(exclude_none=True, exclude=_LEFT_OUT)
    if scenario.home and (pv := scenario.home.pv):  # its weather file may yet tell its place
        for key in {"latitude", "longitude"} - pv.model_fields_set:
            del values["home"]["pv"][key]
    return values


def _names_a_service(tables: Iterable[Any]) -> bool:
    return any(
        "source" in table or _names_a_service(table.values())
        for table in tables
        if isinstance(table, dict)
    )


def _read(file: Path, key: str) -> bytes:
    try:
        return read_file(file)
    except InputError as error:
        raise InputError(f"{key}: {file}: {error}") from None


def plan(path: Path, overrides: Mapping[str, Any], staged: StudyFolder) -> Manifest:
    """Check every case, and write it with its files to a scratch folder."""
    study, packer, cases = load_study(path, overrides), Packer(staged), []
    title = study.title or path.stem[:150]

    def loaded(changes: Mapping[str, Any]) -> Scenario:
        return load_scenario(
            base,
            {
                key: value if key in overrides else _beside(path.parent, key, value)
                for key, value in (study.set | dict(changes)).items()
            },
        )

    try:
        base = _base(study.scenario, path.parent)
        if study.months:
            study = _over_months(study, loaded)
        axes = axes_of(study)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    has_homes = has_fleets = has_requests = has_grids = False
    for number, choice in enumerate(combinations(axes), 1):
        try:
            scenario = loaded(choice.changes)
            cases.append(packer.staged(number, choice, scenario, title))
        except InputError as error:
            place, hint = case_in_words(number, choice.cells), _sweep_hint(study.set, error)
            raise InputError(f"{path}: {place}:\n{error}{hint}") from None
        has_homes |= scenario.home is not None
        has_fleets |= scenario.fleet is not None
        has_requests |= bool(scenario.fleet and scenario.fleet.requests)
        has_grids |= scenario.grid is not None
    return Manifest(
        name=path.name,
        origin=key_of(path.resolve()),
        title=title,
        columns=[column for axis in axes for column in axis.columns if column != "seed"],
        parameters=[parameter for axis in axes for parameter in axis.parameters],
        downloads=packer.downloads,
        cases=cases,
        has_homes=has_homes,
        has_fleets=has_fleets,
        has_requests=has_requests,
        has_grids=has_grids,
        case_timeout_s=study.case_timeout_s,
        options={n: Price(o.price_eur, o.life_years, list(o.set)) for n, o in study.option.items()},
    )


def _over_months(study: Study, loaded: Callable[[Mapping[str, Any]], Scenario]) -> Study:
    """Return a study with a case for each of its months. Without a whole month, it has its span."""
    assert study.months is not None
    first = next(combinations(axes_of(study))).changes
    scenario = loaded(first)
    last = local_time(scenario.end_s - STEP_S, scenario.timezone)
    has_files = any(source.file for source in sources_in(scenario).values())

    @cache
    def covered(month: int) -> dict[str, Any] | None:
        """Take it from the year up to the scenario's end, or else from the year after."""
        for year in (last.year - (month > last.month) + later for later in (0, 1)):
            span: dict[str, Any] = {"start": date(year, month, 1)}
            if "days" not in study.set | first:
                span["days"] = calendar.monthrange(year, month)[1]
            with suppress(InputError):
                if has_files:
                    Inputs.load(loaded(first | span).model_copy(update={"controller": {}}))
                return span
        return None

    chosen: dict[int, Any] = {}
    for wanted in (12 * n / study.months + 1 for n in range(study.months)):
        apart = {month: abs((month - wanted + 6) % 12 - 6) for month in range(1, 13)}
        nearest = (m for m in sorted(apart, key=apart.__getitem__) if m not in chosen)
        if month := next(filter(covered, nearest), None):
            chosen[month] = covered(month)
    spans = {f"{s['start']:%Y-%m}": s for s in sorted(chosen.values(), key=lambda s: s["start"])}
    together = ({"month": spans} if spans else {}) | study.together
    return study.model_copy(update={"together": together})


def _sweep_hint(fixed: Mapping[str, Any], error: InputError) -> str:
    """Tell a user who gave a list, to a key that takes one value, where lists go."""
    for key, value in fixed.items():
        if isinstance(value, list) and f"{key}: " in str(error) and f"not {value}" in str(error):
            return f"\nto vary {key}, list its values under [grid] in the study file"
    return ""


def _base(scenario: str, folder: Path) -> Path:
    beside, bundled = folder / Path(scenario).expanduser(), BUNDLED / f"{scenario}.toml"
    try:
        return bundled if bundled.is_file() and not beside.is_file() else find(beside)
    except (InputError, OSError, ValueError) as error:
        raise InputError(f"scenario: {error}") from None


def _beside(folder: Path, key: str, value: Any) -> Any:
    """Make the paths in a value full ones, if they are found from the study file."""
    last = key.rpartition(".")[2]
    if isinstance(value, dict):
        return {name: _beside(folder, name, item) for name, item in value.items()}
    if isinstance(value, list):
        return [_beside(folder, key, item) for item in value]
    if (
        isinstance(value, str)
        and last in ("type", "controllers", "python", "plant")
        and is_custom(value)
    ):
        file, name = file_and_class(value)
        return f"{_beside(folder, 'file', str(file))}:{name}"
    if isinstance(value, str) and last in ("file", "state") and value:
        try:
            return str((folder / value).absolute()) if (folder / value).exists() else value
        except OSError:
            return value
    return value


def _case(
    number: int, choice: Choice, scenario: Scenario, values: dict[str, Any], files: list[str]
) -> Case:
    # With the version in it, no table mixes the results of two releases.
    shared = [heatlab.__version__, {k: v for k, v in values.items() if k not in _DECIDES_NO_ROWS}]
    keys = {name: key_of([shared, name, table]) for name, table in values["controller"].items()}
    start = local_time(scenario.start_s, scenario.timezone)
    year = start.year - (start.month < 7)
    return Case(
        number=number,
        cells=choice.cells,
        seed=scenario.seed,
        start=f"{start:%Y-%m-%d}",
        days=scenario.steps / STEPS_PER_DAY,
        season=str(start.year) if scenario.comfort.cooling else f"{year}-{(year + 1) % 100:02}",
        types={name: PurePath(table.type).name for name, table in scenario.controller.items()},
        keys=keys,
        claims_key=key_of(["claims", _CLAIM_RULES, keys]) if scenario.report.paper else None,
        files=files,
    )
