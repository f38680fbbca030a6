"""A room's log on one even grid of times, from a file, a query or a run."""

import hashlib
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from heatlab.scenarios.schema.files import stored_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import InMemory
from heatlab.twin.core.settings import DataPath, Settings, parse, suggestion
from heatlab.twin.core.text import decoded
from heatlab.twin.core.time import DAY_S, HOUR_S, MOST_DAYS, STEP_S, Span
from heatlab.twin.data.document import Document, read_file
from heatlab.twin.data.quantities import WEATHER, Dataset, Series
from heatlab.twin.data.reader import blamed_on, missing_column, read
from heatlab.twin.data.source import Context, Hints, counted, duration, listed
from heatlab.twin.estimation.coordinates import room_with
from heatlab.twin.estimation.preparation import resolution_k
from heatlab.twin.estimation.room_log import RoomLog, is_simulated, peak_w
from heatlab.twin.plants.room import Room
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.influx_settings import InfluxDB
from heatlab.twin.records.quality import is_sound
from heatlab.twin.records.steps import HEADER, read_steps

_HEATER = ("heat_w", "power_w", "heater_on")  # the most telling first
_SERIES = frozenset({"weather", "prices"})
_HOME_HEADER = f"{HEADER.rstrip()},tank_c,".encode()
_NO_HOME = "this is the record of a [home], and only a [room] can be calibrated yet"
_LONGEST_STEP_S = 3 * HOUR_S


class Options(Settings):
    """What the user knows beyond the log. Each key is a flag of `heatlab calibrate`."""

    heat_w: float | None = Field(default=None, gt=0, le=1e7)
    cop: float | None = Field(default=None, ge=0.1, le=20)
    mode: Literal["heating", "cooling"] | None = None
    weather: DataPath | None = None
    controller: str | None = None

    @property
    def cooling(self) -> bool | None:
        return None if self.mode is None else self.mode == "cooling"

    def rated(self, room: Room) -> Room:
        """Return a room whose heater is as the user says."""
        return room.model_copy(update=self.model_dump(include={"heat_w", "cop"}, exclude_none=True))


@dataclass(frozen=True, eq=False)
class Measurements:
    """A log, and what is known of its heater and its origin."""

    log: RoomLog
    heater: Room  # only its rating counts
    cooling: bool | None  # None if the log has to tell
    origin: str
    guessed: tuple[str, ...] = ()  # of "heat_w" and "cop", those that nobody gave or measured
    is_metered: bool = False  # the log has electric power
    is_rated_by_a_lab: bool = False  # nothing but a real room's scenario gives the heater
    sha256: str | None = None
    synthetic: bool = False  # the room is a model
    generated: frozenset[str] = frozenset()  # of "weather" and "prices"
    is_a_run: bool = False
    run: Scenario | None = None
    prices_eur_mwh: Floats | None = None
    is_imbalance: bool = False  # of a lab's prices
    credits: list[str] = field(default_factory=list)


def timezone_of(start_s: float, context: Context) -> str | None:
    """Return the zone of a scenario for this log, or None if it counts elapsed time."""
    if datetime.fromtimestamp(max(start_s, 0), UTC).year <= 1970:
        return None
    try:
        return parse(Span, {"timezone": context.hints.timezone}).timezone
    except InputError:
        return Span().timezone


def with_cop(heater: Room, heat_w: Floats, power_w: Floats) -> Room:
    """Return the heater with the COP that its heat and its power show."""
    both = np.isfinite(heat_w + power_w)
    if not power_w[both].sum() > 0:
        return heater
    cop = np.abs(heat_w[both]).sum() / power_w[both].sum()
    return room_with(heater, {"cop": cop, "cop_slope_per_k": 0})


def _of_query(text: str, options: Options, context: Context, server: InfluxDB) -> Measurements:
    """Return the log that InfluxDB answers with."""
    from heatlab.twin.data.services.influxdb import query

    dataset = query(server, text, context, ["indoor_c"], optional=_optional(options))
    return _of_dataset(dataset, "InfluxDB", _weather(options, context), options, context)


def _of_file(path: Path, content: bytes, options: Options, context: Context) -> Measurements:
    """Return the log in a file, with its prices if it has any."""
    weather = _weather(options, context)
    with blamed_on(str(path)):
        document = Document(content, context)
        dataset = read(document, ["indoor_c"], _optional(options))
        found = _of_dataset(dataset, path.name, weather, options, context)
    notes = list(context.notes)
    try:
        prices = read(document, ["price_eur_mwh"]).series["price_eur_mwh"]
    except InputError:  # prices are a convenience for the replay, and no part of the fit
        context.notes[:] = notes
        return found
    edges_s = found.log.start_s + found.log.step_s * np.arange(len(found.log) + 1.0)
    return replace(found, prices_eur_mwh=_means_between(prices, edges_s))


def _optional(options: Options) -> tuple[str, ...]:
    return _HEATER if options.weather else (*WEATHER, *_HEATER)


def _weather(options: Options, context: Context) -> Dataset | None:
    if options.weather is None:
        return None
    own = Context(Hints(timezone=context.hints.timezone))
    try:
        dataset = read(Document(read_file(options.weather), own), WEATHER[:1], WEATHER[1:])
        if dataset.typical_offset_s is not None:
            raise InputError("a typical year is not the weather that the room had")
    except InputError as error:
        advice = "; give such flags to heatlab inspect --csv, and use its file" * (
            "--" in str(error)
        )
        raise InputError(f"--weather: {options.weather}: {error}{advice}") from None
    for note in own.notes:
        context.note(f"{options.weather.name}: {note}")
    return dataset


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
    columns = {name: _means_between(series[name], edges_s) for name in signals} | {
        name: _means_between(series[name].bridged(context.max_gap_s), edges_s)
        for name in WEATHER
        if name in series
    }
    if np.isnan(columns["outdoor_c"]).all():
        raise InputError("the outdoor temperatures are of other dates than the indoor ones")
    heat_w, heater, guessed = _heat(columns, options)
    log = RoomLog(
        start_s=int(edges_s[0]),
        step_s=int(edges_s[1] - edges_s[0]),
        measured_c=_readings_at(series["indoor_c"], edges_s),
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
        log, heater, cooling, origin, guessed, "power_w" in columns, credits=credits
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
    source: str | Path, options: Options, context: Context, server: InfluxDB | None
) -> Measurements:
    """Read a log. With a `server`, the source is a query. Notes go to the context."""
    if server is not None:
        return _of_query(str(source), options, context, server)
    path = source if isinstance(source, InMemory) else Path(source).expanduser()
    if path.is_dir():
        return _of_run(RunFolder.open(path), options.controller, options, context)
    if options.controller is not None:
        raise InputError(f"--controller: {path} is no run folder")
    with blamed_on(str(path)):
        content = read_file(path)
    is_steps = _has_steps_header(content) and not context.hints.columns
    if content.startswith(_HOME_HEADER) and not context.hints.columns:
        raise InputError(f"{path}: {_NO_HOME}")
    if is_steps and path.name == "steps.csv":
        own = path.absolute().parent
        if RunFolder(own.parent).summary_path.is_file():
            return _of_run(RunFolder.open(own.parent), own.name, options, context)
    found = _of_steps(path, None, options, context) if is_steps else None
    found = found or _of_file(path, content, options, context)
    return replace(found, sha256=hashlib.sha256(content).hexdigest())


def _has_steps_header(content: bytes) -> bool:
    try:
        return decoded(content[:1000]).replace("\r\n", "\n").startswith(HEADER)
    except InputError:  # a workbook or an archive
        return False


def _of_run(
    folder: RunFolder, name: str | None, options: Options, context: Context
) -> Measurements:
    names, summary = folder.names(), folder.summary()
    if name is None:
        name = names[0]
        if len(names) > 1:
            context.note(f"the rows are those of {name}; choose others with --controller")
    if name not in names:
        raise InputError(f"--controller: {folder.path} has no {name}; {suggestion(name, names)}")
    if (scenario := stored_scenario(folder)).home:
        raise InputError(f"{folder.path}: {_NO_HOME}")
    found = _of_steps(folder.steps_path(name), scenario, options, context)
    told = {key: entry["synthetic"] for key, entry in summary["inputs"].items()}
    generated = frozenset(key for key in _SERIES if told.get(key, key in found.generated))
    is_imbalance = summary["inputs"].get("prices", {}).get("imbalance", False)
    origin = f"{folder.path.absolute().name}/{name}"
    credits = [entry["credit"] for entry in summary["inputs"].values() if entry.get("credit")]
    return replace(
        found, origin=origin, generated=generated, is_imbalance=is_imbalance, credits=credits
    )


def _of_steps(path: Path, run: Scenario | None, options: Options, context: Context) -> Measurements:
    steps = read_steps(path).dropna(subset="time")
    if steps.empty:
        raise InputError(f"{path} has no rows yet")
    if options.weather is not None:
        raise InputError("--weather: a run's rows hold their own weather")
    with blamed_on(str(path)):
        _check_span((steps["time"].max() - steps["time"].min()).total_seconds())
    room, cooling = (run.room, run.comfort.cooling) if run else (Room(), None)
    cooling = cooling if options.mode is None else options.cooling
    heater = options.rated(room)
    if options.heat_w is not None and options.cop is None:
        applied, power_w = steps[["applied", "power_w"]].to_numpy(float).T
        heater = with_cop(heater, applied * options.heat_w, power_w)
        steps["power_w"] = np.nan  # so that the heat follows `applied`
    if unsound := int((~is_sound(steps["quality"])).sum()):
        context.note(f"{counted(unsound, 'row')} left out for their quality")
    is_given = options.cop is not None or options.heat_w is not None
    if run and not is_given:
        context.note(f"heat is the electric power times the run's room.cop, {room.cop:g}")
    log = RoomLog.of_steps(steps, heater, bool(cooling))
    log = replace(log, timezone=run.timezone if run else timezone_of(log.start_s, context))
    prices = steps.drop_duplicates("time").set_index("time")["price_eur_mwh"]
    synthetic = is_simulated(steps)
    return Measurements(
        log,
        heater,
        cooling,
        path.name,
        guessed=() if run or is_given else ("cop",),
        is_metered=True,
        is_rated_by_a_lab=run is not None and not (is_given or synthetic),
        synthetic=synthetic,
        generated=_SERIES if synthetic else frozenset(),  # the rows alone cannot tell
        is_a_run=True,
        run=run,
        prices_eur_mwh=prices.reindex(pd.to_datetime(log.times_s, unit="s", utc=True)).to_numpy(),
    )


def _edges_of(indoor: Series, heater: Series) -> Floats:
    """Return the starts of the rows, and the last one's end. A row lasts at least 5 minutes."""
    first_s, last_s = round(indoor.time_s[0]), indoor.time_s[-1]
    _check_span(last_s - first_s)
    steps_s = [
        round(np.median(series.until_s - series.time_s)) if series.regular else STEP_S
        for series in (indoor, heater)
    ]
    if steps_s[0] > _LONGEST_STEP_S:
        raise InputError(
            f"indoor_c has a reading every {duration(steps_s[0])}; "
            f"a calibration needs one at least every {duration(_LONGEST_STEP_S)}"
        )
    step_s = min(steps_s)
    # Rows that fall on the readings, if the two series keep different times.
    if step_s < STEP_S or (heater.time_s[0] - indoor.time_s[0] + 1) % step_s > 2:
        step_s = STEP_S
    return first_s + step_s * np.arange(round((last_s - first_s) / step_s) + 2.0)


def _check_span(span_s: float) -> None:
    if span_s > MOST_DAYS * DAY_S:
        raise InputError(f"it spans {duration(span_s)}; a calibration takes {MOST_DAYS:,} at most")


def _readings_at(series: Series, edges_s: Floats) -> Floats:
    """Return the reading nearest to each row's start, or NaN if none is within half a row."""
    times_s = edges_s[:-1]
    is_on_change = not series.regular and np.diff(series.values).all()
    if is_on_change and resolution_k(series.values):
        return series.at(times_s)  # a rounded value is true until it changes
    nearest = np.searchsorted((series.time_s[1:] + series.time_s[:-1]) / 2, times_s)
    late_s, half_s = series.time_s[nearest] - times_s, (edges_s[1] - edges_s[0]) / 2
    return np.where((-half_s <= late_s) & (late_s < half_s), series.values[nearest], np.nan)


def _means_between(series: Series, edges_s: Floats) -> Floats:
    """Return the mean over each row, or NaN if values cover less than half of it."""
    knots_s = np.column_stack([series.time_s, series.until_s]).ravel() - edges_s[0]

    def integrals(values: Floats | float) -> Floats:
        totals = np.cumsum(values * (series.until_s - series.time_s))
        at_knots = np.column_stack([np.r_[0, totals[:-1]], totals]).ravel()
        return np.diff(np.interp(edges_s - edges_s[0], knots_s, at_knots))

    covered_s = integrals(1.0)
    covered_s[covered_s < np.diff(edges_s) / 2] = np.nan
    return (integrals(series.values) / covered_s).round(6)
