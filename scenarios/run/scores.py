"""The scores of a run or of a batch of homes, with their intervals."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from heatlab.scenarios.run.conditions import gives_savings
from heatlab.scenarios.run.flexibility import request_scores
from heatlab.scenarios.schema.files import stored_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.core.layout import APPLIED, REQUESTED
from heatlab.twin.core.time import QUARTER_S, STEP_H, STEP_S, STEPS_PER_DAY
from heatlab.twin.home.heat_pump import capacity_w, frost_share
from heatlab.twin.home.tariff import Bill, energy_kwh, is_start, too_cold_kh, too_warm_kh
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.grid import grid_scores
from heatlab.twin.records.quality import SHADOW, STOP, has
from heatlab.twin.records.steps import as_billed, paired, times_s_of
from heatlab.twin.records.totals import feeder_w

BASELINES = ("thermostat", "optimum")
CONFIDENCE = 0.95
LEAST_DAYS = 3  # for an interval
_NUMBERS = ("cost_eur", "objective_eur", "power_w", "low_c", "high_c")
SCORED = ("indoor_c", "measured_c", "applied", *_NUMBERS)  # the columns that `span_scores` reads
_MOST_SPELLS = 10
_NEVER_EMPTY = ["power_w", "cost_eur", "objective_eur"]
_OPTIMUM_TOLERANCE = 0.005
_LEAST_SAVING = 0.01  # of the thermostat's cost; a share of less would be noise
_MOST_PERCENT = 200  # an optimum that is paid to heat saves over 100%, and that is worth saying
_LEAST_EUR_KWH = 0.01  # a lower mean price is what remains when high and negative prices cancel
# Comfort is no worse than the thermostat's within a share of that, plus what nobody would notice.
_COMFORT_SHARE, _UNNOTICED = 1.05, {"too_cold_kh": 0.1, "hot_water_short_kwh": 0.05}
_HOME_ENERGIES = ("tank_heat", "backup", "load", "pv", "curtailed", "hot_water_short")

# A run's table, or a batch's arrays by the same names: a row a step, and a column a home.
Rows = pd.DataFrame | dict[str, np.ndarray]


class Interval(NamedTuple):
    """The best guess, and the range that should hold the truth at `CONFIDENCE`."""

    middle: float
    low: float
    high: float


def reach(standard_error: float, samples: int) -> float:
    """Return how far an interval extends on either side of a figure from so many samples."""
    return float(standard_error * stdtrit(samples - 1, (1 + CONFIDENCE) / 2))


def mean_interval(samples: ArrayLike) -> Interval:
    """Return the mean of two or more independent samples, with its interval."""
    values = np.asarray(samples, float)
    mean, count = float(values.mean()), len(values)
    half = reach(values.std(ddof=1) / math.sqrt(count), count)
    return Interval(mean, mean - half, mean + half)


def savings_share(thermostat_eur: float, this_eur: float, optimum_eur: float) -> float | None:
    """Return the part of the possible saving that was made, or None if hardly any was possible."""
    possible_eur = thermostat_eur - optimum_eur
    if possible_eur <= 0 or possible_eur < _LEAST_SAVING * abs(thermostat_eur):
        return None
    return (thermostat_eur - this_eur) / possible_eur


def saving_percent(
    baseline_eur: float, this_eur: float, baseline_kwh: float | None = None
) -> float | None:
    """Return the saving in percent of the baseline's bill, or None if that bill is near zero.

    It is near zero if it is small beside the saving, or beside the energy that it paid for.
    """
    saving_eur = baseline_eur - this_eur
    least_eur = max(abs(saving_eur) * 100 / _MOST_PERCENT, (baseline_kwh or 0) * _LEAST_EUR_KWH)
    return 100 * saving_eur / baseline_eur if baseline_eur > least_eur else None


def paid_kwh(scores: Mapping[str, Any]) -> float | None:
    """Return the energy that a bill is for: what came through the meter, or else the heater's."""
    return scores.get("bought_kwh", scores.get("import_kwh", scores.get("energy_kwh")))


def started(steps: pd.DataFrame) -> pd.Series:
    """Tell in which of a run's rows the heater starts."""
    return pd.Series(_started(steps, was_on=False), steps.index)


def room_c(steps: pd.DataFrame) -> pd.Series:
    """Return the true temperature or, as hardware has none, the measured one."""
    return pd.Series(_room_c(steps), steps.index)


def amounts(steps: pd.DataFrame) -> pd.DataFrame:
    """Return what each row adds to the scores that are sums."""
    return pd.DataFrame(_amounts(steps, was_on=False), steps.index)


def in_control(steps: pd.DataFrame) -> pd.Series:
    """Tell in which rows heatlab was in charge of the heater."""
    return ~has(steps["quality"], SHADOW, STOP)


def baseline(summary: dict[str, Any], kind: str) -> str | None:
    """Return the name of the run's first controller of a type."""
    names = (name for name, entry in summary["controllers"].items() if entry["type"] == kind)
    return next(names, None)


def common_steps(folder: RunFolder) -> dict[str, pd.DataFrame]:
    """Return each controller's rows for the steps that all of them have, in order of time."""
    summary = folder.summary()
    tables = [folder.steps(name) for name in summary["controllers"]]
    if not summary.get("live"):  # a simulation has a whole row for each of its steps, and no other
        planned = pd.date_range(
            summary["start"], periods=summary["steps_planned"], freq=f"{STEP_S}s"
        )
        tables = [
            rows[rows["time"].isin(planned) & rows[_NEVER_EMPTY].abs().lt(np.inf).all(axis=1)]
            for rows in tables
        ]
    else:
        tables = list(map(billed_rows, tables))
    return dict(zip(summary["controllers"], paired(*tables), strict=True))


def billed_rows(rows: pd.DataFrame) -> pd.DataFrame:
    """Return a lab's rows with the gaps of a home's meters filled, as its bill has them."""
    if "grid_w" not in rows or rows.empty:
        return rows
    charge_kwh = rows["battery_kwh"].ffill().bfill().fillna(0)
    return rows.assign(battery_kwh=charge_kwh, **as_billed(rows))


def missing_steps(summary: dict[str, Any], times: pd.Series) -> int:
    """Return how many steps of a simulation are not among the times of its `common_steps`."""
    if summary.get("live"):  # its gaps are real: the lab was not running
        return 0
    if summary["status"] == "finished":
        return summary["steps_planned"] - len(times)
    if times.empty:
        return 0
    last = (times.iloc[-1] - pd.Timestamp(summary["start"])) // pd.Timedelta(seconds=STEP_S)
    return last + 1 - len(times)


def span_scores(parts: Iterable[Rows]) -> dict[str, Any]:
    """Return the sums and means of a span: numbers for a run, and arrays over homes for a batch.

    The rows come in consecutive parts, so that a long batch need not fit in memory.
    A mean of no values is NaN.
    """
    sums: dict[str, Any] = {}
    steps, was_on = 0, False
    for rows in parts:
        indoor_c, applied = _room_c(rows), np.asarray(rows["applied"])
        added = _amounts(rows, was_on) | {"indoor_c": indoor_c, "readings": ~np.isnan(indoor_c)}
        sums = {name: sums.get(name, 0) + np.nansum(added[name], axis=0) for name in added}
        steps, was_on = steps + len(applied), applied[-1] if len(applied) else was_on
    with np.errstate(invalid="ignore"):
        return {
            **{name: sums[name] for name in ("cost_eur", "objective_eur", "energy_kwh")},
            "mean_indoor_c": sums["indoor_c"] / sums["readings"],
            **{name: sums[name] for name in ("too_cold_kh", "too_warm_kh")},
            "discomfort_kh": sums["too_cold_kh"] + sums["too_warm_kh"],
            "starts_per_day": sums["starts"] * STEPS_PER_DAY / steps,
            **{name: sums[name] for name in sums if name.endswith("_kwh")},
        }


def own_scores(steps: pd.DataFrame, scenario: Scenario | None = None) -> dict[str, Any]:
    """Return a run's scores that need no baseline, as JSON values. A mean of no values is None.

    A home's rows need their `scenario`.
    """
    scores = span_scores([steps])
    if is_fleet(steps):
        assert scenario is not None
        scores |= _fleet_scores(steps, scenario, scores)
    elif "grid_w" in steps:
        assert scenario is not None
        scores |= _home_scores(steps, scenario, scores)
    else:
        import_w = steps["meter_w"].clip(lower=0) if "meter_w" in steps else steps["power_w"]
        scores["peak_w"] = _quarter_peak_w(import_w, steps["time"])
    overridden_steps = int(overridden(steps)[in_control(steps)].sum())
    return (
        {key: _known(each) for key, each in scores.items()}
        | {"overridden_steps": overridden_steps}
        | ({"homes": scenario.fleet.size} if scenario and scenario.fleet else {})
    )


def is_fleet(rows: Rows) -> bool:
    """Tell whether rows hold a fleet's totals."""
    return "worst_too_cold_kh" in rows


def quarter_means(steps: pd.DataFrame) -> pd.DataFrame:
    """Return a feeder's load and limit in each quarter-hour, and the `hours` of it that ran.

    Without a limit in one of its steps, a quarter-hour has none.
    """
    rows = pd.DataFrame({"feeder_w": feeder_w(steps), "limit_w": steps["limit_w"]})
    quarters = rows.groupby(steps["time"].dt.floor(f"{QUARTER_S}s"))
    means = quarters.mean().assign(hours=quarters.size() * STEP_H)
    return means.assign(
        limit_w=means["limit_w"].where(quarters["limit_w"].count() == quarters.size())
    )


def _fleet_scores(steps: pd.DataFrame, scenario: Scenario, sums: dict[str, Any]) -> dict[str, Any]:
    quarters = quarter_means(steps)
    over_w = (quarters["feeder_w"] - quarters["limit_w"]).round(3).clip(lower=0)
    scores = dict.fromkeys(("peak_w", "quarter_peak_w"), quarters["feeder_w"].max())
    if scenario.home:
        scores |= _heat_scores(steps, scenario, sums)
        scores |= {n: steps[n].sum() for n in ("peak_eur", "heating_cost_eur", "battery_gain_eur")}
        scores |= {"peak_w": steps["grid_w"].max(), "spare_heat_w": math.nan}
    return scores | {
        "over_limit_kwh": (over_w * quarters["hours"]).sum() / 1e3,
        "over_limit_h": quarters["hours"][over_w > 0].sum(),
        **{name: steps[name].max() for name in steps.columns if name.startswith("worst_")},
    }


def overridden(steps: pd.DataFrame) -> pd.Series:
    """Tell in which rows the guard applied something else than was asked for.

    A fleet's rows count the homes in which it did.
    """
    if is_fleet(steps):
        return steps["overridden"]
    if "grid_w" not in steps:
        return steps["requested"] != steps["applied"]
    actions = [name.removeprefix(REQUESTED) for name in steps.columns if name.startswith(REQUESTED)]
    asked, applied = (
        steps[[stage + a for a in actions]].to_numpy() for stage in (REQUESTED, APPLIED)
    )
    differs = ~np.isnan(asked) & ~np.isclose(asked, applied, rtol=0, atol=1e-5)
    return pd.Series(differs.any(axis=1), steps.index)


def bill_of(grid_w: ArrayLike, steps: pd.DataFrame, scenario: Scenario) -> Bill:
    """Return what each of a home's rows would cost, had the meter seen `grid_w`."""
    prices = (steps[name].to_numpy() for name in ("price_eur_mwh", "export_eur_mwh"))
    return scenario.new_tariff().bill(times_s_of(steps), np.asarray(grid_w, float), *prices)


def unheated_grid_w(steps: pd.DataFrame, scenario: Scenario) -> Floats:
    """Return what the meter would see of a home's load, PV and battery, left to themselves."""
    net_w = np.array(steps["load_w"] - steps["pv_w"], float)
    net_w -= np.nan_to_num(steps.get("curtailed_w", 0))  # a lab does not know it
    if scenario.home and scenario.home.battery and len(steps):
        net_w += scenario.home.battery.self_consumption_w(
            net_w, float(steps["battery_kwh"].iloc[0])
        )
    return np.maximum(net_w, -(scenario.tariff.connection_w or math.inf))


def heating_cost_eur(steps: pd.DataFrame, scenario: Scenario) -> pd.Series:
    """Return the heating's part of each row's bill. In a room that is all of it."""
    if scenario.home is None:
        return steps["cost_eur"]
    if is_fleet(steps):
        return steps["heating_cost_eur"]
    # Both bills start afresh. A fork's own also has the peak that the month had reached by then.
    meters_w = steps["grid_w"], unheated_grid_w(steps, scenario)
    heated, unheated = (bill_of(grid_w, steps, scenario).cost_eur for grid_w in meters_w)
    return pd.Series(heated - unheated, steps.index)


def _home_scores(steps: pd.DataFrame, scenario: Scenario, sums: dict[str, Any]) -> dict[str, Any]:
    def bill_eur(grid_w: ArrayLike) -> float:
        return bill_of(grid_w, steps, scenario).cost_eur.sum()

    assert scenario.home is not None
    grid_w, battery = steps["grid_w"], scenario.home.battery
    prices = steps["price_eur_mwh"].to_numpy(), steps["export_eur_mwh"].to_numpy()
    for_energy_eur = Bill.of(grid_w.to_numpy(), *prices, 0).cost_eur.sum()
    return {
        "peak_w": grid_w.max(),
        "quarter_peak_w": _quarter_peak_w(grid_w.clip(lower=0), steps["time"]),
        "peak_eur": sums["cost_eur"] - for_energy_eur if scenario.tariff.peak_eur_kw_month else 0,
        "heating_cost_eur": heating_cost_eur(steps, scenario).sum(),
        "battery_gain_eur": bill_eur(grid_w - steps["battery_w"]) - bill_eur(grid_w)
        if battery
        else 0,
        "spare_heat_w": math.nan if scenario.own_plant else _spare_heat_w(steps, scenario.home),
    } | _heat_scores(steps, scenario, sums)


def _heat_scores(steps: pd.DataFrame, scenario: Scenario, sums: dict[str, Any]) -> dict[str, Any]:
    """Return the heat that a home or a fleet got, and what the worth of what is left rests on."""
    battery = scenario.home and scenario.home.battery
    left_heat_kwh, left_charge_kwh = _left_kwh(steps)
    # A user's plant need not meter its heat, or tell what it stores.
    is_metered = steps[["heat_w", "tank_heat_w"]].notna().any().all() or steps.empty
    heat_kwh = sums["heat_kwh"] if is_metered else math.nan
    is_real = len(steps) and "hot_water_short_w" in steps and steps["indoor_c"].isna().all()
    return {
        **({"hot_water_short_kwh": math.nan} if is_real else {}),  # no lab meters the taps
        "heat_kwh": heat_kwh,
        "cop": heat_kwh / sums["energy_kwh"] if sums["energy_kwh"] > 0 else math.nan,
        "mean_price_eur_mwh": steps["price_eur_mwh"].mean(),
        "left_heat_kwh": np.nan_to_num(left_heat_kwh),
        "left_battery_kwh": left_charge_kwh * (battery.efficiency if battery else 0),
    }


def _spare_heat_w(steps: pd.DataFrame, home: HomeTable) -> float:
    """Return the compressor's capacity less the heat needed, over the hardest 24 hours."""
    outdoor_c, pump = steps["outdoor_c"], home.heat_pump.ratings()
    spare_w = capacity_w(pump, outdoor_c, steps["supply_c"].fillna(0))
    spare_w = spare_w * (1 - frost_share(pump, outdoor_c)) - steps.get("draw_w", 0)
    for prefix, zone in zip(home.prefixes, home.zones.values(), strict=True):
        gain_w = zone.weekly_gain_w().mean() + zone.solar_aperture_m2 * steps["ghi_w_m2"]
        spare_w -= zone.heat_loss_w_k * (steps[f"{prefix}low_c"] - outdoor_c) - gain_w
    return spare_w.rolling(min(STEPS_PER_DAY, len(steps))).mean().min()


def _left_kwh(steps: pd.DataFrame) -> tuple[float, float]:
    """Return how much more heat and charge a home holds after its last row than at its first."""
    if steps.empty:
        return 0.0, 0.0
    first, last = steps.iloc[0], steps.iloc[-1]
    heat_kwh = last.get("stored_heat_kwh", 0) - first.get("stored_heat_kwh", 0)
    heat_kwh += energy_kwh(last["heat_w"] + last["tank_heat_w"])  # a row's states are at its start
    return heat_kwh, last["battery_kwh"] - first["battery_kwh"] + energy_kwh(last["battery_w"])


def _quarter_peak_w(power_w: pd.Series, times: pd.Series) -> float:
    return power_w.groupby(times.dt.floor(f"{QUARTER_S}s")).mean().max()


def margin_eur(differences_eur: pd.Series) -> float | None:
    """Return how far the 95% interval of a sum of differences reaches, or None under three days.

    It rests on the spread between spells of whole days. Single days would not be independent, as
    each lives off the heat that the last one stored, and a spell of weather outlasts a day.
    """
    day = np.arange(len(differences_eur)) // STEPS_PER_DAY
    days = len(differences_eur) // STEPS_PER_DAY
    if days < LEAST_DAYS:
        return None
    spells = min(days, _MOST_SPELLS)
    spell = np.minimum(day * spells // days, spells - 1)
    residuals_eur = np.bincount(spell, differences_eur - differences_eur.mean())
    return reach(np.sqrt(spells / (spells - 1) * (residuals_eur**2).sum()), spells)


def score_run(folder: RunFolder, steps: dict[str, pd.DataFrame]) -> dict[str, dict[str, Any]]:
    """Return each controller's entry in the summary, with the scores of its `common_steps`."""
    summary = folder.summary()
    is_home = any("grid_w" in rows or is_fleet(rows) for rows in steps.values())
    entries = summary["controllers"]
    types = (
        {name: entries[name]["type"] for name in steps} if gives_savings(summary, folder) else {}
    )
    homes = {name: folder.homes(name) for name in steps if folder.homes_path(name).is_file()}
    scenario = stored_scenario(folder) if is_home else None
    scored = compared_scores(steps, types, scenario, homes)
    for name, rows in steps.items():
        scored[name] |= request_scores(folder, name, scenario, rows) if scenario else {}
    return {
        name: entries[name]
        | scores
        | grid_scores(folder.path / name, steps[name]["time"])
        | _replan_scores(folder.replans(name))
        for name, scores in scored.items()
    }


def compared_scores(
    steps: dict[str, pd.DataFrame],
    types: dict[str, str],
    scenario: Scenario | None,
    homes: Mapping[str, pd.DataFrame] | None = None,
) -> dict[str, dict[str, Any]]:
    """Return all scores of rows that cover the same steps. The baselines are found by `types`.

    `homes` has the scores of each of a fleet's homes.
    """
    own = {name: own_scores(rows, scenario) for name, rows in steps.items()}
    thermostat, optimum = (next((n for n in types if types[n] == kind), "") for kind in BASELINES)
    compared = {
        name: scores
        | relative_scores(scores, own.get(thermostat), own.get(optimum))
        | _margins(steps[name], steps.get(thermostat))
        for name, scores in own.items()
    }
    for name, table in (homes or {}).items():
        felt = "warm" if scenario and scenario.comfort.cooling else "cold"
        compared[name] |= worst_off(table, (homes or {}).get(thermostat), felt)
    simulators = scenario.simulator.values() if scenario and scenario.home else ()
    if thermostat and any(table.changes_the_bill for table in simulators):
        unit = own[thermostat]  # what a car saves is no saving of the heat pump's
        for scores in compared.values():
            unit_eur, own_eur = (each["heating_cost_eur"] or 0 for each in (unit, scores))
            scores["heating_saving_percent"] = saving_percent(unit_eur, own_eur, unit["energy_kwh"])
    return compared


def worst_off(
    homes: pd.DataFrame, thermostat: pd.DataFrame | None, felt: str = "cold"
) -> dict[str, Any]:
    """Return which of a fleet's homes was coldest, or warmest, and the most that any home lost."""
    scores: dict[str, Any] = {"worst_home": int(homes[f"too_{felt}_kh"].to_numpy().argmax())}
    if thermostat is None:
        return scores | dict.fromkeys(("most_colder_kh", "least_saving_eur"))
    return scores | {
        "most_colder_kh": float((homes["too_cold_kh"] - thermostat["too_cold_kh"]).max()),
        "least_saving_eur": float((thermostat["cost_eur"] - homes["cost_eur"]).min()),
    }


def undercut_warnings(entries: dict[str, dict[str, Any]]) -> list[str]:
    """Return a warning for each controller that shows the optimum's search to be too coarse."""
    optima = [entry for entry in entries.values() if entry["type"] == "optimum"]
    return [
        f"Warning: {name} beat optimum, whose search is too coarse for this "
        f"{'home' if 'import_kwh' in entry else 'room'}. "
        f"The savings shares are too high."
        for optimum in optima[:1]
        for name, entry in entries.items()
        # The optimum leaves nothing in store, so to leave more is not yet to beat it.
        if entry["objective_eur"] < optimum["objective_eur"]
        and _settled_eur(optimum) - _settled_eur(entry)
        > _OPTIMUM_TOLERANCE * abs(_settled_eur(optimum))
    ]


def _settled_eur(entry: dict[str, Any]) -> float:
    return entry["objective_eur"] - (entry.get("left_eur") or 0)


def relative_scores(
    this: dict[str, Any], thermostat: dict[str, Any] | None, optimum: dict[str, Any] | None
) -> dict[str, Any]:
    """Return the scores that compare `own_scores` with those of the baselines that ran."""
    scores = dict.fromkeys(
        ("savings_share", "optimum_ratio", "saving_eur", "saving_percent", "objective_saving_eur")
    )
    if thermostat and optimum:
        objectives_eur = (each["objective_eur"] for each in (thermostat, this, optimum))
        scores["savings_share"] = savings_share(*objectives_eur)
    if optimum and min(optimum["cost_eur"], this["cost_eur"]) > 0:
        scores["optimum_ratio"] = optimum["cost_eur"] / this["cost_eur"]
    if thermostat:
        scores["saving_eur"] = thermostat["cost_eur"] - this["cost_eur"]
        scores["objective_saving_eur"] = thermostat["objective_eur"] - this["objective_eur"]
        scores["saving_percent"] = saving_percent(
            thermostat["cost_eur"], this["cost_eur"], paid_kwh(thermostat)
        )
    return scores | (_against_the_unit(this, thermostat, optimum) if "import_kwh" in this else {})


def _against_the_unit(
    this: dict[str, Any], thermostat: dict[str, Any] | None, optimum: dict[str, Any] | None
) -> dict[str, Any]:
    """Return a home's further comparisons. The settled ones count what is left at the end."""
    keys = ("heating_saving_percent", "left_eur", "settled_saving_eur", "settled_savings_share")
    scores: dict[str, Any] = dict.fromkeys((*keys, "comfort_kept"))
    if not thermostat:
        return scores

    saving_eur, heating_eur = (
        thermostat["cost_eur"] - this["cost_eur"],
        thermostat["heating_cost_eur"],
    )
    if optimum:
        settled_eur = (
            own["objective_eur"] - left_eur(own, thermostat) for own in (thermostat, this, optimum)
        )
        scores["settled_savings_share"] = savings_share(*settled_eur)
    return scores | {
        "heating_saving_percent": saving_percent(
            heating_eur, heating_eur - saving_eur, thermostat["energy_kwh"]
        ),
        "left_eur": left_eur(this, thermostat),
        "settled_saving_eur": saving_eur + left_eur(this, thermostat),
        "comfort_kept": not worse_comfort(this, thermostat),
    }


def left_eur(own: Any, thermostat: Mapping[str, Any]) -> Any:
    """Return the worth of the heat and charge that are left, beyond the thermostat's."""
    # At one rate for all. Where the thermostat needed no heat, heat is worth nothing.
    heat_kwh, kwh = (own[k] - thermostat[k] for k in ("left_heat_kwh", "left_battery_kwh"))
    kwh += heat_kwh / max(thermostat["cop"], 1) if thermostat["cop"] else 0
    return kwh * max(thermostat["mean_price_eur_mwh"] or 0, 0) / 1e3


def worse_comfort(this: Mapping[str, Any], baseline: Mapping[str, Any]) -> list[str]:
    """Return the scores of comfort that are noticeably worse than a baseline's."""
    homes = {"hot_water_short_kwh": this.get("homes", 1)}  # a fleet's is a sum, and no mean
    return [
        key
        for key, unnoticed in _UNNOTICED.items()
        if None not in (this.get(key), baseline.get(key))  # a real home does not meter them all
        and this[key] > _COMFORT_SHARE * baseline[key] + unnoticed * homes.get(key, 1)
    ]


def _started(rows: Rows, was_on: ArrayLike) -> Bools:
    applied = np.asarray(rows["applied"])
    return is_start(applied, np.insert(applied, 0, was_on, axis=0)[:-1])


def _room_c(rows: Rows, prefix: str = "") -> Floats:
    indoor_c = np.asarray(rows[prefix + "indoor_c"], float)
    return np.where(np.isnan(indoor_c), np.asarray(rows[prefix + "measured_c"], float), indoor_c)


def _amounts(rows: Rows, was_on: ArrayLike) -> dict[str, np.ndarray]:
    cost_eur, objective_eur, power_w, low_c, high_c = (np.asarray(rows[n], float) for n in _NUMBERS)
    indoor_c = _room_c(rows)
    added = {
        "cost_eur": cost_eur,
        "objective_eur": objective_eur,
        "energy_kwh": energy_kwh(power_w),
        "too_cold_kh": too_cold_kh(indoor_c, low_c),
        "too_warm_kh": too_warm_kh(indoor_c, high_c),
        "starts": _started(rows, was_on).astype(int),
    }
    if is_fleet(rows):  # the means over its homes
        added |= {n: np.asarray(rows[n], float) for n in ("too_cold_kh", "too_warm_kh", "starts")}
    if "meter_w" in rows:  # a room with extra simulators
        powers_w = {name: np.asarray(rows[f"{name}_w"], float) for name in ("load", "pv")}
        meter_w = np.asarray(rows["meter_w"], float)
        powers_w |= {"bought": np.maximum(meter_w, 0), "export": np.maximum(-meter_w, 0)}
        added |= {f"{name}_kwh": energy_kwh(each) for name, each in powers_w.items()}
    if "grid_w" not in rows:
        return added
    for zone in () if is_fleet(rows) else further_zones(rows):
        indoor_c = _room_c(rows, f"{zone}_")
        low_c, high_c = (np.asarray(rows[f"{zone}_{n}_c"]) for n in ("low", "high"))
        added["too_cold_kh"] += np.nan_to_num(too_cold_kh(indoor_c, low_c))
        added["too_warm_kh"] += np.nan_to_num(too_warm_kh(indoor_c, high_c))
    grid_w = np.asarray(rows["grid_w"], float)
    powers_w = {"import": np.maximum(grid_w, 0), "export": np.maximum(-grid_w, 0)}
    if is_fleet(rows):  # one home may export while another imports
        powers_w = {name: np.asarray(rows[f"{name}_w"], float) for name in powers_w}
    powers_w["heat"] = np.asarray(rows["heat_w"] + rows["tank_heat_w"], float)
    powers_w |= {
        name: np.asarray(rows.get(f"{name}_w", 0 * grid_w), float) for name in _HOME_ENERGIES
    }
    return added | {f"{name}_kwh": energy_kwh(each) for name, each in powers_w.items()}


def further_zones(rows: Rows) -> list[str]:
    """Return the names of a home's zones after the first, which begin their columns' names."""
    return [str(name).removesuffix("_indoor_c") for name in rows if str(name).endswith("_indoor_c")]


def _margins(steps: pd.DataFrame, thermostat: pd.DataFrame | None) -> dict[str, float | None]:
    columns = {"saving_margin_eur": "cost_eur", "objective_saving_margin_eur": "objective_eur"}
    return {
        key: None if thermostat is None else margin_eur(thermostat[column] - steps[column])
        for key, column in columns.items()
    }


def _known(value: float) -> float | None:
    return None if pd.isna(value) else float(value)


def _replan_scores(replans: list[dict[str, Any]]) -> dict[str, float | None]:
    durations_s = [replan["duration_s"] for replan in replans]
    scores = {"replan_s": float(np.mean(durations_s)) if durations_s else None}
    notes = replans[-1].get("notes", {}) if replans else {}
    return scores | {key: notes[key] for key in ("rounds_per_replan",) if key in notes}
