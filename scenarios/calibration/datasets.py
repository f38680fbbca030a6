"""Measurements from whatever a data file or a query holds."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from heatlab.scenarios.calibration.measurements import Measurements, Options, timezone_of, with_cop
from heatlab.twin.arrays import Floats
from heatlab.twin.calibration.room_log import RoomLog, peak_w
from heatlab.twin.calibration.tabulating import edges_of, means_between, readings_at
from heatlab.twin.data.context import Context, listed
from heatlab.twin.data.document import Document, read_file
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.data.reading import blamed_on, missing_column, read
from heatlab.twin.data.series import Dataset
from heatlab.twin.data.source import Hints
from heatlab.twin.errors import InputError
from heatlab.twin.plant.room import Room
from heatlab.twin.records.influx_settings import InfluxDB

_HEATER = ("heat_w", "power_w", "heater_on")  # the most telling first


def of_query(text: str, options: Options, context: Context, server: InfluxDB) -> Measurements:
    """Return the log that InfluxDB answers with."""
    from heatlab.twin.data.services.influxdb import query

    dataset = query(server, text, context, ["indoor_c"], optional=_optional(options))
    return _of_dataset(dataset, "InfluxDB", _weather(options, context), options, context)


def of_file(path: Path, content: bytes, options: Options, context: Context) -> Measurements:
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
    return replace(found, prices_eur_mwh=means_between(prices, edges_s))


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
    edges_s = edges_of(series["indoor_c"], series[signals[0]])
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
