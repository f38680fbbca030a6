"""A fleet's record: the feeder's totals in `steps.csv`, and each home's scores in `homes.csv`."""

import csv
import io
import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heatlab.twin.core.arrays import Floats, at_most
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import write_atomically
from heatlab.twin.core.layout import APPLIED, REQUESTED, Layout, Signals
from heatlab.twin.core.text import as_cell
from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY
from heatlab.twin.home.battery import charge_after_kwh, possible_w
from heatlab.twin.home.tariff import Bill, Tariff, energy_kwh, is_start, too_cold_kh, too_warm_kh

_ADDED = ("_w", "_kwh", "_eur")  # any other level is a mean over homes
_MONEY = ("cost_eur", "objective_eur")
_OF_A_METER = ("peak_eur", "heating_cost_eur", "battery_gain_eur")
_ENERGIES = ("import", "export", "heat", "load", "pv", "hot_water_short")
_OVERRIDDEN_BY = 1e-5
State = dict[str, Any]


class OtherBills:
    """What each home would pay without its heating, and without its battery."""

    def __init__(
        self,
        new_tariff: Callable[[State | None], Tariff],
        batteries: Any,
        connection_w: float | None,
        last: State,
    ) -> None:
        """`batteries` has their ratings, or is None. `last` is a checkpoint's `heater`."""
        state = last.get("fleet", {}).get("bills", {})
        self._unheated, self._unstored = (
            new_tariff(state.get(name, last)) for name in ("unheated", "unstored")
        )
        self._batteries, self._connection_w = batteries, connection_w
        self._charge_kwh = state.get("charge_kwh") if batteries else None

    def step(self, time_s: int, row: Signals) -> Signals:
        """Return the parts of a step's bill that are due to its peak, heating and battery."""
        prices = row["price_eur_mwh"], row["export_eur_mwh"]
        net_w, gain_eur = row["load_w"] - row["pv_w"] - row.get("curtailed_w", 0.0), 0.0
        if batteries := self._batteries:
            charge_kwh = row["battery_kwh"] if self._charge_kwh is None else self._charge_kwh
            charge_kwh = at_most(charge_kwh, batteries.capacity_kwh)
            battery_w = possible_w(batteries, charge_kwh, -net_w)
            self._charge_kwh = charge_after_kwh(batteries, charge_kwh, battery_w)
            net_w = net_w + battery_w
            unstored = self._unstored.meter(time_s, row["grid_w"] - row["battery_w"], *prices)
            gain_eur = unstored.cost_eur - row["cost_eur"]
        if self._connection_w:
            net_w = np.maximum(net_w, -self._connection_w)
        unheated = self._unheated.meter(time_s, net_w, *prices)
        return {
            "peak_eur": row["cost_eur"] - Bill.of(row["grid_w"], *prices, 0).cost_eur,
            "heating_cost_eur": row["cost_eur"] - unheated.cost_eur,
            "battery_gain_eur": gain_eur,
        }

    def state(self) -> State:
        """Return what the next step depends on."""
        stored = {"unstored": self._unstored.state(), "charge_kwh": self._charge_kwh}
        return {"unheated": self._unheated.state()} | (stored if self._batteries else {})


class Tally:
    """Adds up a fleet's steps: over its homes for a row, and over time for each home's scores."""

    def __init__(
        self,
        layout: Layout,
        start_s: int,
        limit_w: Floats,
        labels: Mapping[str, Any],
        bills: OtherBills | None,
        last: State,
    ) -> None:
        """`limit_w` has each of the run's steps. `last` is what a checkpoint has as `heater`."""
        assert layout.homes
        self._homes, self._start_s, self._labels = layout.homes, start_s, labels
        self._limit_w, self._bills = np.where(np.isinf(limit_w), np.nan, limit_w), bills
        own = [s for s in layout if s.role not in ("disturbance", "total") and s.kind != "words"]
        self._columns = [(s.name, s.kind == "switch" or s.name.endswith(_ADDED)) for s in own]
        self._zones = [
            name.removesuffix("low_c") for name in layout.bands if name.endswith("low_c")
        ]
        self._actions = [(REQUESTED + name, APPLIED + name) for name in layout.actions]
        self._was_on, state = last.get("on", False), last.get("fleet", {})
        if state.get("start_s") != start_s:  # a fork counts from its own start
            state = {"steps": 0, "sums": {}, "peak_w": -math.inf}
        self._steps, self._peak_w = state["steps"], np.full(self._homes, state["peak_w"])
        self._sums: dict[str, Floats] = defaultdict(lambda: np.zeros(self._homes))
        self._sums |= {name: values.copy() for name, values in state["sums"].items()}

    def add(self, time_s: int, row: Signals) -> Signals:
        """Take a step's columns with a value for each home, and return the fleet's."""
        added, sums = self._amounts(time_s, row), self._sums
        for name, values in added.items():
            sums[name] += values
        np.maximum(self._peak_w, row["grid_w" if self._bills else "power_w"], out=self._peak_w)
        self._steps, self._was_on = self._steps + 1, row["applied"]

        totals = row | {name: self._total(row[name], is_sum) for name, is_sum in self._columns}
        totals |= {
            n: self._total(added[n], False) for n in ("too_cold_kh", "too_warm_kh", "starts")
        }
        totals["overridden"] = self._total(added["overridden"], True)
        totals["limit_w"] = self._limit_w.item((time_s - self._start_s) // STEP_S)
        totals["coldest_c"] = row["indoor_c"].min().item()
        totals |= {f"worst_{n}": sums[n].max().item() for n in ("too_cold_kh", "too_warm_kh")}
        if self._bills:
            totals |= {
                n: self._total(added[n], True) for n in ("import_w", "export_w", *_OF_A_METER)
            }
            totals["worst_hot_water_short_kwh"] = energy_kwh(sums["hot_water_short_w"].max().item())
        return totals

    def table(self) -> pd.DataFrame:
        """Return each home's scores so far."""
        sums, steps = self._sums, self._steps
        scores = {
            **{name: sums[name] for name in _MONEY},
            "energy_kwh": energy_kwh(sums["power_w"]),
            "mean_indoor_c": sums["indoor_c"] / steps,
            **{name: sums[name] for name in ("too_cold_kh", "too_warm_kh")},
            "discomfort_kh": sums["too_cold_kh"] + sums["too_warm_kh"],
            "starts_per_day": sums["starts"] * STEPS_PER_DAY / steps,
            "overridden_steps": sums["overridden"].astype(np.int64),
            "peak_w": self._peak_w,
        }
        if self._bills:
            scores |= {f"{name}_kwh": energy_kwh(sums[f"{name}_w"]) for name in _ENERGIES}
            scores |= {name: sums[name] for name in _OF_A_METER}
        return pd.DataFrame({**self._labels, **scores}).rename_axis("home")

    def state(self) -> State:
        """Return what a checkpoint keeps of it, as `fleet` within `heater`."""
        sums = {name: values.copy() for name, values in self._sums.items()}
        state = {"start_s": self._start_s, "steps": self._steps, "sums": sums}
        state["peak_w"] = self._peak_w.copy()
        return state | ({"bills": self._bills.state()} if self._bills else {})

    def _amounts(self, time_s: int, row: Signals) -> Signals:
        """Return what a step adds to each home's sums."""
        added = {name: row[name] for name in (*_MONEY, "power_w", "indoor_c")}
        added["starts"] = is_start(row["applied"], self._was_on)
        for name, outside, edge in (
            ("too_cold_kh", too_cold_kh, "low_c"),
            ("too_warm_kh", too_warm_kh, "high_c"),
        ):
            added[name] = sum(outside(row[z + "indoor_c"], row[z + edge]) for z in self._zones)
        if not self._bills:
            return added | {"overridden": row["requested"] != row["applied"]}
        overridden = False
        for requested, applied in self._actions:
            if (asked := row[requested]) is not math.nan:
                is_kept = np.abs(asked - row[applied]) <= _OVERRIDDEN_BY
                overridden = overridden | ((asked == asked) & ~is_kept)
        import_w = np.maximum(row["grid_w"], 0.0)
        added |= {"import_w": import_w, "export_w": import_w - row["grid_w"]}
        added |= {"heat_w": row["heat_w"] + row["tank_heat_w"], "overridden": overridden}
        added |= {name: row.get(name, 0.0) for name in ("load_w", "pv_w", "hot_water_short_w")}
        return added | self._bills.step(time_s, row)

    def _total(self, values: Any, is_sum: bool) -> Any:
        """Return the sum or the mean over the homes that have a value, or else NaN."""
        if not isinstance(values, np.ndarray):
            return values * self._homes if is_sum else float(values)
        count = self._homes
        total = int(np.count_nonzero(values)) if values.dtype == bool else values.sum().item()
        if total != total:
            known = values[values == values]
            count, total = len(known), known.sum().item()
        return math.nan if not count else total if is_sum else total / count


def feeder_w(steps: pd.DataFrame) -> pd.Series:
    """Return the load on a fleet's feeder, from its rows."""
    return steps["grid_w" if "grid_w" in steps else "power_w"]


def write_homes(path: Path, table: pd.DataFrame) -> None:
    """Replace `homes.csv`."""
    columns = [table.index.tolist(), list(map(as_cell, table["name"].tolist()))]
    for _, values in table.drop(columns="name").items():
        spell = "%.6f" if values.dtype.kind == "f" else "%d"
        columns.append([spell % value for value in (values.to_numpy().round(6) + 0).tolist()])
    text = io.StringIO()
    rows = zip(*columns, strict=True)
    csv.writer(text, lineterminator="\n").writerows([["home", *table.columns], *rows])
    write_atomically(path, text.getvalue())


def read_homes(path: Path) -> pd.DataFrame:
    """Return `homes.csv`, indexed by the homes' numbers."""
    try:
        table = pd.read_csv(path, index_col="home", dtype={"name": str}, keep_default_na=False)
        table.drop(columns="name").astype(float)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (KeyError, ValueError) as error:
        raise InputError(f"{path}: not the homes as heatlab wrote them ({error})") from None
    return table
