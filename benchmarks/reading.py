"""How long reading takes, against `pandas.read_csv` with date parsing on the same file."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from heatlab.twin.data.inputs import load
from heatlab.twin.data.inspection import inspect_file
from heatlab.twin.data.source import Context, DataSource

_QUANTITIES = ["price_eur_mwh", "outdoor_c", "ghi_w_m2"]
_REPEATS = 3


def measure() -> list[tuple[str, str]]:
    """Return what was read, and the ratio of processor times."""
    times = pd.date_range("2015-01-01", "2025-01-01", freq="5min", tz="UTC", inclusive="left")
    start_s, end_s = int(times[0].timestamp()), int(times[-1].timestamp()) + 300
    noise = np.random.default_rng(1).standard_normal((3, len(times)))
    synthetic = np.round([80 + 40 * noise[0], 8 + 5 * noise[1], 150 * np.abs(noise[2])], 2)
    frame = pd.DataFrame(dict(zip(_QUANTITIES, synthetic, strict=True)))
    utc = np.datetime_as_string(times.tz_localize(None).to_numpy(), unit="s", timezone="UTC")
    wall = times.tz_convert("Europe/Brussels").tz_localize(None).to_numpy()
    local = [f"{t[8:10]}/{t[5:7]}/{t[:4]} {t[11:16]}" for t in np.datetime_as_string(wall).tolist()]

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        clean, saved = Path(folder, "clean.csv"), Path(folder, "saved.csv")
        frame.set_axis(pd.Index(utc, name="time")).to_csv(clean)
        frame.set_axis(pd.Index(local, name="time")).to_csv(saved, sep=";", decimal=",")
        annotated = Path(folder, "annotated.csv")
        _annotate(clean, annotated)
        cases = [
            ("ISO times in UTC", DataSource(file=clean), {}),
            (
                "daily comments and a total",
                DataSource(file=annotated),
                {"comment": "#", "nrows": len(frame)},
            ),
            (
                "local day-first times, decimal commas",
                DataSource(file=saved, timezone="Europe/Brussels"),
                {"sep": ";", "decimal": ",", "dayfirst": True},
            ),
        ]
        for name, source, options in cases:
            pandas_s = _least_s(partial(pd.read_csv, source.file, parse_dates=["time"], **options))
            load_s = _least_s(partial(load, source, _QUANTITIES, start_s, end_s, table="weather"))
            inspect_s = _least_s(partial(inspect_file, source.file, Context(source), None))
            for verb, spent_s in (("Load", load_s), ("Inspect", inspect_s)):
                figure = f"{spent_s / pandas_s:.2f} times pandas.read_csv"
                rows.append((f"{verb} ten years at 5 minutes, {name}", figure))
    return rows


def _annotate(source: Path, target: Path) -> None:
    lines = source.read_text().splitlines()
    days = ("\n".join(lines[first : first + 288]) for first in range(0, len(lines), 288))
    target.write_text("\n# checked\n".join(days) + "\nTotal,1,2,3\n")


def _least_s(work: Callable[[], object]) -> float:
    spent_s = []
    for _ in range(_REPEATS):
        before_s = time.process_time()
        work()
        spent_s.append(time.process_time() - before_s)
    return min(spent_s)


if __name__ == "__main__":
    for what, figure in measure():
        print(f"{what}: {figure}")
