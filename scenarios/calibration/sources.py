"""Telling a run's rows from other logs, and reading them."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from heatlab.scenarios.calibration.datasets import of_file, of_query
from heatlab.scenarios.calibration.measurements import Measurements, Options, timezone_of, with_cop
from heatlab.scenarios.schema.loading import stored_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.calibration.room_log import RoomLog, is_simulated
from heatlab.twin.calibration.tabulating import check_span
from heatlab.twin.data.context import Context, counted
from heatlab.twin.data.document import decoded, read_file
from heatlab.twin.data.reading import blamed_on
from heatlab.twin.errors import InputError
from heatlab.twin.plant.room import Room
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.influx_settings import InfluxDB
from heatlab.twin.records.quality import is_sound
from heatlab.twin.records.steps import HEADER, read_steps
from heatlab.twin.settings import suggestion

_SERIES = frozenset({"weather", "prices"})


def measurements_of(
    source: str | Path, options: Options, context: Context, server: InfluxDB | None
) -> Measurements:
    """Read a log. With a `server`, the source is a query. Notes go to the context."""
    if server is not None:
        return of_query(str(source), options, context, server)
    path = Path(source).expanduser()
    if path.is_dir():
        return _of_run(RunFolder.open(path), options.controller, options, context)
    if options.controller is not None:
        raise InputError(f"--controller: {path} is no run folder")
    with blamed_on(str(path)):
        content = read_file(path)
    is_steps = _has_steps_header(content) and not context.hints.columns
    folder = RunFolder(path.absolute().parent.parent)
    if is_steps and path.name == "steps.csv" and folder.summary_path.is_file():
        return _of_run(RunFolder.open(folder.path), path.absolute().parent.name, options, context)
    found = _of_steps(path, None, options, context) if is_steps else None
    found = found or of_file(path, content, options, context)
    return replace(found, sha256=hashlib.sha256(content).hexdigest())


def _has_steps_header(content: bytes) -> bool:
    return decoded(content[:1000]).replace("\r\n", "\n").startswith(HEADER)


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
    found = _of_steps(folder.steps_path(name), stored_scenario(folder), options, context)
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
        check_span((steps["time"].max() - steps["time"].min()).total_seconds())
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
