"""Reading a log from files, a query or a run, and a room's on one even grid of times."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from heatlab.scenarios.calibrate import home_logs
from heatlab.scenarios.calibrate.home_logs import HomeMeasurements
from heatlab.scenarios.calibrate.sources import (
    SERIES,
    Options,
    Source,
    check_readings,
    check_span,
    means_between,
    readings_at,
    timezone_of,
    usual_step_s,
    weather_of,
)
from heatlab.scenarios.schema.files import stored_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.whatif.source import market_prices
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import InMemory
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.settings import suggestion
from heatlab.twin.core.text import decoded
from heatlab.twin.core.time import STEP_S
from heatlab.twin.data.document import Document
from heatlab.twin.data.home_files import HomeFiles, data_files, files_in
from heatlab.twin.data.quantities import WEATHER, Dataset, Series
from heatlab.twin.data.reader import blamed_on, missing_column, read
from heatlab.twin.data.source import Context, counted, listed
from heatlab.twin.estimation.coordinates import room_with
from heatlab.twin.estimation.room_log import RoomLog, is_simulated, peak_w
from heatlab.twin.plants.room import Room
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.influx_settings import InfluxDB
from heatlab.twin.records.quality import is_sound
from heatlab.twin.records.steps import HEADER, read_steps

_HOME_HEADER = f"{HEADER.rstrip()},tank_c,"
_HEATER = ("heat_w", "power_w", "heater_on")  # the most telling first


@dataclass(frozen=True, eq=False)
class Measurements(Source):
    """A room's log, and what is known of its heater."""

    log: RoomLog
    heater: Room  # only its rating counts
    cooling: bool | None  # None if the log has to tell
    guessed: tuple[str, ...] = ()  # of "heat_w" and "cop", those that nobody gave or measured
    is_metered: bool = False  # the log has electric power
    is_rated_by_a_lab: bool = False  # nothing but a real room's scenario gives the heater
    # Reads the same columns as a home's, if they may be one's. The context then has its notes.
    as_home: Callable[[], HomeMeasurements | None] = lambda: None


def with_cop(heater: Room, heat_w: Floats, power_w: Floats) -> Room:
    """Return the heater with the COP that its heat and its power show."""
    both = np.isfinite(heat_w + power_w)
    if not power_w[both].sum() > 0:
        return heater
    cop = np.abs(heat_w[both]).sum() / power_w[both].sum()
    return room_with(heater, {"cop": cop, "cop_slope_per_k": 0})


def _of_file(
    document: Document, origin: str, weather: Dataset | None, options: Options, context: Context
) -> Measurements:
    """Return a room's log, with its prices if it has any."""
    dataset = read(document, ["indoor_c"], _optional(options))
    found = _of_dataset(dataset, origin, weather, options, context)
    notes = list(context.notes)
    try:
        prices = read(document, ["price_eur_mwh"]).series["price_eur_mwh"]
    except InputError:  # prices are a convenience for the replay, and no part of the fit
        context.notes[:] = notes
        return found
    edges_s = found.log.start_s + found.log.step_s * np.arange(len(found.log) + 1.0)
    return replace(found, prices_eur_mwh=means_between(prices, edges_s))


def _optional(options: Options) -> tuple[str, ...]:
    return _HEATER if options.weather else (*WEATHER, *_HEATER)


def _of_dataset(
    dataset: Dataset, origin: str, weather: Dataset | None, options: Options, context: Context
) -> Measurements:
    series = dataset.series | (weather.series if weather else {})
    names = [*(one.column for one in dataset.series.values()), *dataset.unused]
    if "outdoor_c" not in series:
        raise InputError(f"{missing_column('outdoor_c', names, context)}, or give --weather FILE")
    signals = [name for name in _HEATER if name in series]
    if not signals:
        flags = " or ".join(context.setting(f"columns.{name}", "NAME") for name in _HEATER)
        raise InputError(f"none of {listed(names, 30)} is recognised as the heater's; give {flags}")
    edges_s = _edges_of(series["indoor_c"], series[signals[0]])
    columns = {name: means_between(series[name], edges_s) for name in signals} | {
        name: means_between(series[name].bridged(context.max_gap_s), edges_s)
        for name in WEATHER
        if name in series
    }
    if np.isnan(columns["outdoor_c"]).all():
        raise InputError("the outdoor temperatures are of other dates than the indoor ones")
    heat_w, heater, guessed = _heat(columns, options)
    log = RoomLog(
        start_s=int(edges_s[0]),
        step_s=int(edges_s[1] - edges_s[0]),
        measured_c=readings_at(series["indoor_c"], edges_s),
        outdoor_c=columns["outdoor_c"],
        ghi_w_m2=columns.get("ghi_w_m2", np.zeros(len(heat_w))).clip(0),
        heat_w=heat_w,
        timezone=timezone_of(edges_s[0], context),
    )
    cooling = True if options.mode is None and np.nansum(heat_w) < 0 else options.cooling
    context.note(
        "columns: " + ", ".join(f"{name} is {listed([series[name].column])}" for name in series)
    )
    credits = [one.credit for one in (dataset, weather) if one and one.credit]
    return Measurements(
        log, heater, cooling, guessed, "power_w" in columns, origin=origin, credits=credits
    )


def _heat(columns: dict[str, Floats], options: Options) -> tuple[Floats, Room, tuple[str, ...]]:
    """Return the heat, the heater, and the keys of it that had to be guessed."""
    heater, power_w = options.rated(Room()), columns.get("power_w")
    keys = ["cop"]
    if "heat_w" in columns:
        heat_w = columns["heat_w"]
    elif power_w is None or (options.heat_w is not None and "heater_on" in columns):
        heat_w, keys = columns["heater_on"] * heater.heat_w, ["heat_w", "cop"]
    elif options.cop is None and options.heat_w is not None:
        heat_w = power_w * options.heat_w / (peak_w(power_w) or 1)
    else:
        heat_w, power_w = power_w * heater.cop, None
    if power_w is not None and options.cop is None:
        heater = with_cop(heater, heat_w, power_w)
    return heat_w, heater, tuple(key for key in keys if key not in heater.model_fields_set)


def measurements_of(
    sources: Sequence[str | Path], options: Options, context: Context, server: InfluxDB | None
) -> Measurements | HomeMeasurements:
    """Read a log. With a `server`, the source is a query. Notes go to the context."""
    if server is not None:
        return _of_query(sources, options, context, server)
    paths = [one if isinstance(one, InMemory) else Path(one).expanduser() for one in sources]
    first = paths[0]
    if not paths[1:] and first.is_dir() and not _holds_exports(first):
        return _of_run(RunFolder.open(first), options.controller, options, context)
    if options.controller is not None:
        raise InputError(f"--controller: {first} is no run folder")
    files = files_in(paths)
    content = b"".join(files.values())
    is_steps = len(files) == 1 and _has_steps_header(content) and not context.hints.columns
    if is_steps and first.name == "steps.csv":
        own = first.absolute().parent
        if RunFolder(own.parent).summary_path.is_file():
            return _of_run(RunFolder.open(own.parent), own.name, options, context)
    if is_steps:
        found = _of_steps(first, None, options, context)
    else:
        origin = _briefly([path.absolute().name for path in paths])
        found = _of_documents(files, origin, options, context)
    return replace(found, sha256=hashlib.sha256(content).hexdigest())


def _briefly(names: Sequence[str]) -> str:
    """Name one or two files, or the first of more."""
    return " and ".join(names if len(names) < 3 else [names[0], f"{len(names) - 1} more"])


def _holds_exports(path: Path) -> bool:
    folder = RunFolder(path)
    is_a_run = folder.summary_path.exists() or folder.scenario_path.exists()
    return not is_a_run and bool(data_files(path)) and not (path / "steps.csv").exists()


def _of_query(
    texts: Sequence[str | Path], options: Options, context: Context, server: InfluxDB
) -> Measurements | HomeMeasurements:
    """Return the log that InfluxDB answers with."""
    from heatlab.twin.data.services.influxdb import answer

    names = [f"InfluxDB {n}".removesuffix(" 1") for n in range(1, len(texts) + 1)]
    replies = {name: answer(server, str(text)) for name, text in zip(names, texts, strict=True)}
    try:
        return _of_documents(replies, "InfluxDB", options, context)
    except InputError as error:
        raise InputError(scrubbed(str(error))) from None


def _of_documents(
    files: dict[str, bytes], origin: str, options: Options, context: Context
) -> Measurements | HomeMeasurements:
    """Return the log in some files, as a home's if their columns say so."""
    documents, weather = {}, weather_of(options, context)
    for name, content in files.items():
        with blamed_on(name):
            documents[name] = Document(content, context)
    columns = HomeFiles.of(documents, context)
    if home_logs.is_of_a_home(columns, options) or (len(files) > 1 and options.kind != "room"):
        return home_logs.of_files(columns, origin, weather, options)
    if len(files) > 1:
        raise InputError("--kind room: a room's log is one file, and --weather may name another")
    ((name, document),), notes = documents.items(), list(context.notes)

    def as_home() -> HomeMeasurements | None:
        context.notes[:] = notes
        if not home_logs.may_be_of_a_home(columns, options):
            return None
        return home_logs.of_files(columns, origin, weather, options)

    with blamed_on(name):
        return replace(_of_file(document, origin, weather, options, context), as_home=as_home)


def _has_steps_header(content: bytes) -> bool:
    try:
        return decoded(content[:1000]).replace("\r\n", "\n").startswith((HEADER, _HOME_HEADER))
    except InputError:  # a workbook or an archive
        return False


def _of_run(
    folder: RunFolder, name: str | None, options: Options, context: Context
) -> Measurements | HomeMeasurements:
    names, summary = folder.names(), folder.summary()
    if name is None:
        name = names[0]
        if len(names) > 1:
            context.note(f"the rows are those of {name}; choose others with --controller")
    if name not in names:
        raise InputError(f"--controller: {folder.path} has no {name}; {suggestion(name, names)}")
    if (scenario := stored_scenario(folder)).fleet:
        raise InputError(f"{folder.path}: its rows are a fleet's totals, and no building's log")
    found = _of_steps(folder.steps_path(name), scenario, options, context)
    if scenario.home:  # its tariff needs the market's prices, which the rows lack
        times = pd.DatetimeIndex(pd.to_datetime(found.log.times_s, unit="s", utc=True))
        is_known = (folder.inputs / "prices.csv").is_file()
        found = replace(found, prices_eur_mwh=market_prices(folder, times) if is_known else None)
    told = {key: entry["synthetic"] for key, entry in summary["inputs"].items()}
    generated = frozenset(key for key in SERIES if told.get(key, key in found.generated))
    is_imbalance = summary["inputs"].get("prices", {}).get("imbalance", False)
    origin = f"{folder.path.absolute().name}/{name}"
    credits = [entry["credit"] for entry in summary["inputs"].values() if entry.get("credit")]
    return replace(
        found, origin=origin, generated=generated, is_imbalance=is_imbalance, credits=credits
    )


def _of_steps(
    path: Path, run: Scenario | None, options: Options, context: Context
) -> Measurements | HomeMeasurements:
    steps = read_steps(path).dropna(subset="time")
    if steps.empty:
        raise InputError(f"{path} has no rows yet")
    if options.weather is not None:
        raise InputError("--weather: a run's rows hold their own weather")
    with blamed_on(str(path)):
        check_span((steps["time"].max() - steps["time"].min()).total_seconds())
    if unsound := int((~is_sound(steps["quality"])).sum()):
        context.note(f"{counted(unsound, 'row')} left out for their quality")
    kind = "home" if "tank_c" in steps and "grid_w" in steps else "room"
    if options.kind not in (None, kind):
        raise InputError(f"--kind: {path} is the record of a {kind}")
    found = (home_logs.of_steps if kind == "home" else _of_a_rooms_steps)(
        steps, run, options, context
    )
    prices = steps.drop_duplicates("time").set_index("time")["price_eur_mwh"]
    times = pd.to_datetime(found.log.times_s, unit="s", utc=True)
    return replace(
        found,
        origin=path.name,
        synthetic=is_simulated(steps),
        generated=SERIES if is_simulated(steps) else frozenset(),  # the rows alone cannot tell
        is_a_run=True,
        run=run,
        prices_eur_mwh=prices.reindex(times).to_numpy(),
    )


def _of_a_rooms_steps(
    steps: pd.DataFrame, run: Scenario | None, options: Options, context: Context
) -> Measurements:
    room, cooling = (run.room, run.comfort.cooling) if run else (Room(), None)
    cooling = cooling if options.mode is None else options.cooling
    heater = options.rated(room)
    if options.heat_w is not None and options.cop is None:
        applied, power_w = steps[["applied", "power_w"]].to_numpy(float).T
        heater = with_cop(heater, applied * options.heat_w, power_w)
        steps["power_w"] = np.nan  # so that the heat follows `applied`
    is_given = options.cop is not None or options.heat_w is not None
    if run and not is_given:
        context.note(f"heat is the electric power times the run's room.cop, {room.cop:g}")
    log = RoomLog.of_steps(steps, heater, bool(cooling))
    log = replace(log, timezone=run.timezone if run else timezone_of(log.start_s, context))
    return Measurements(
        log,
        heater,
        cooling,
        guessed=() if run or is_given else ("cop",),
        is_metered=True,
        is_rated_by_a_lab=run is not None and not (is_given or is_simulated(steps)),
        origin="",
    )


def _edges_of(indoor: Series, heater: Series) -> Floats:
    """Return the starts of the rows, and the last one's end. A row lasts at least 5 minutes."""
    first_s, last_s = round(indoor.time_s[0]), indoor.time_s[-1]
    check_span(last_s - first_s)
    check_readings(indoor)
    step_s = min(usual_step_s(indoor), usual_step_s(heater))
    # Rows that fall on the readings, if the two series keep different times.
    if step_s < STEP_S or (heater.time_s[0] - indoor.time_s[0] + 1) % step_s > 2:
        step_s = STEP_S
    return first_s + step_s * np.arange(round((last_s - first_s) / step_s) + 2.0)
