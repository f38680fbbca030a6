"""A live lab as a simulation, with the weather and the prices that it recorded."""

import io
from pathlib import Path
from typing import Any

import pandas as pd

from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.arrays import Floats
from heatlab.twin.clock import STEP_H, STEP_S, STEPS_PER_DAY
from heatlab.twin.data.loading import write_clean
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.errors import InputError
from heatlab.twin.feeds.prices import PRICE
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.lines import whole_lines


def as_simulation(
    folder: RunFolder, lab: Scenario, rows: dict[str, pd.DataFrame], scratch: Path
) -> tuple[Scenario, dict[str, Any]]:
    """Return a scenario from the first row to the last, and where its inputs came from."""
    recorded = next(iter(rows.values())).set_index("time")
    grid = pd.date_range(recorded.index[0], recorded.index[-1], freq=f"{STEP_S}s")
    start_s = int(grid[0].timestamp())
    weather = recorded[list(WEATHER)].reindex(grid).interpolate(limit_direction="both")
    write_clean(scratch / "weather.csv", start_s, {n: weather[n].to_numpy() for n in WEATHER})
    prices = _market_prices(folder, grid)
    write_clean(scratch / "prices.csv", start_s, {PRICE: prices})

    summary, missed_h = folder.summary(), (len(grid) - len(recorded)) * STEP_H
    notes = [f"the lab missed {missed_h:.3g} hours, which are filled in"] if missed_h else []
    known = lab.prices.known_if(summary["inputs"].get("prices", {}).get("imbalance", False))
    own: dict[str, Any] = {"prices": {"known": known}, "weather": {"offset_k": 0.0}}
    provenance, tables = {}, {}
    for key in ("prices", "weather"):
        told = summary["inputs"].get(key, {})
        synthetic = bool(told.get("synthetic", summary["synthetic"]))
        tables[key] = getattr(lab, key).from_clean(scratch / f"{key}.csv", synthetic, **own[key])
        provenance[key] = {
            "origin": "as the lab recorded it",
            "sha256": None,
            "synthetic": synthetic,
            "credit": told.get("credit"),
            "notes": notes,
        }
    scenario = lab.model_copy(
        update={
            **tables,
            "start": grid[0].to_pydatetime(),
            "days": len(grid) / STEPS_PER_DAY,
            "controllers": list(rows),
            "controller": {name: lab.controller[name] for name in rows},
            "live": None,
            "safety": None,
            "faults": [],
        }
    )
    return scenario, provenance


def _market_prices(folder: RunFolder, grid: pd.DatetimeIndex) -> Floats:
    """Return the price of each step. The last one holds where the lab recorded none."""
    path = folder.inputs / "prices.csv"
    try:
        table = pd.read_csv(io.BytesIO(whole_lines(path)), dtype={PRICE: float})
        prices = table[PRICE].set_axis(pd.to_datetime(table["time"], format="ISO8601", utc=True))
        filled = prices[~prices.index.duplicated("last")].reindex(grid).ffill().bfill()
    except (KeyError, ValueError) as error:
        raise InputError(f"{path}: not the prices as heatlab wrote them ({error})") from None
    if filled.isna().any():
        raise InputError(f"{path}: it has no price for any of the lab's steps")
    return filled.to_numpy()
