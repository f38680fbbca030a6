"""A home's log on one even grid of times: from its owner's files, or from a run's rows."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heatlab.scenarios.calibrate.sources import (
    LONGEST_STEP_S,
    Options,
    Source,
    check_readings,
    check_span,
    means_between,
    readings_at,
    timezone_of,
    usual_step_s,
)
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import DAY_S, HOUR_S, STEP_S, iso
from heatlab.twin.data.document import Document
from heatlab.twin.data.home_columns import OF_A_HOME, has_own_name, is_for_zones, is_of_a_heat_pump
from heatlab.twin.data.home_files import HomeFiles, files_in
from heatlab.twin.data.quantities import QUANTITIES, WEATHER, Dataset, Series
from heatlab.twin.data.reader import missing_column
from heatlab.twin.data.source import Context, Hints, counted, listed, shown
from heatlab.twin.estimation.home_log import HomeLog
from heatlab.twin.estimation.hot_water import separated
from heatlab.twin.estimation.room_log import interpolated
from heatlab.twin.estimation.twin_file import overlaid
from heatlab.twin.home.heat_pump import HeatPump, cop
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.records.steps import times_s_of

_AT_START = ("indoor_c", "tank_c", "setpoint_c")
_OF_THE_UNIT = ("power_w", "heat_w", "tank_heat_w", "backup_w", "supply_c", "tank_c")
_OF_THE_HOUSE = ("load_w", "pv_w", "grid_w", "battery_w")
_ONLY_A_HOME_HAS = ("supply_c", "tank_c", "tank_power_w", "tank_heat_w", "hot_water", "defrost")
_FITTED = ("zones", "heat_pump", "tank", "pv", "battery", "load")
# Each column is shown with its unit anyway, and PV or a tank stands still for hours.
_NEEDLESS = re.compile("states no unit|reports on change")
_LEAST_COP, _USUAL_SUPPLY_C = 1.3, 38
_LEAST_W = 100
_WIDEST_DAY_K = 25
_LEAST_LIFT_K = 3  # of a building that is heated, over outdoors
_MODULATES = 1.8  # more than the weather changes the power of a unit that is on or off


@dataclass(frozen=True, eq=False)
class HomeMeasurements(Source):
    """A home's log, and what is known of its devices."""

    log: HomeLog
    known: dict[str, Any]  # as `fit_home` takes it
    assumed: dict[str, str] = field(default_factory=dict)  # as a verdict has it
    taken: dict[str, str] = field(default_factory=dict)  # the column of each quantity
    tariff: dict[str, Any] = field(default_factory=dict)  # that goes with its prices


def home_log_of(paths: Sequence[Path], **hints: Any) -> HomeLog:
    """Return the log in some files or folders, given the keys that say how to read them."""
    context = Context(parse(Hints, hints))
    documents = {name: Document(content, context) for name, content in files_in(paths).items()}
    return of_files(HomeFiles.of(documents, context), "", None, Options()).log


# Telling a home's log from a room's.


def is_of_a_home(files: HomeFiles, options: Options) -> bool:
    """Tell whether columns are those of a heat pump that heats water, or that modulates."""
    if options.kind or options.home is not None or options.mode == "cooling":
        return options.kind == "home" or (options.kind is None and options.home is not None)
    context, notes = files.context, list(files.context.notes)
    try:
        return _shows_a_home(files, options)
    except InputError:  # whichever reader it goes to will say what is wrong
        return any(map(context.column, (*_ONLY_A_HOME_HAS, *_OF_THE_HOUSE)))
    finally:
        context.notes[:] = notes


def _shows_a_home(files: HomeFiles, options: Options) -> bool:
    found = {quantity: files.columns(quantity) for quantity in OF_A_HOME}
    own = [q for q in (*_ONLY_A_HOME_HAS, *_OF_THE_HOUSE) if found[q]]
    if any(files.context.column(q) or has_own_name(q, found[q][0]) for q in own):
        return True
    is_a_pump = any(map(is_of_a_heat_pump, [*found["power_w"], *found["heat_w"]]))
    heats_water = bool(set(own).intersection(_ONLY_A_HOME_HAS) - {"defrost"})
    is_split = bool(found["power_w"]) and {"tank_power_w", "tank_heat_w"} <= set(own)
    if heats_water and (is_a_pump or is_split):
        return True
    if not (found["power_w"] or heats_water) or _is_resistive(options):
        return False
    series = files.read(["power_w", "heat_w", "indoor_c", "outdoor_c"])
    means = {q: np.average(s.values, weights=s.until_s - s.time_s) for q, s in series.items()}
    is_cooled = means.get("indoor_c", np.nan) - means.get("outdoor_c", np.nan) < _LEAST_LIFT_K
    is_resistive = means.get("heat_w", np.nan) < _LEAST_COP * means.get("power_w", np.nan)
    flows = [series[quantity] for quantity in ("power_w", "heat_w") if quantity in series]
    return not (is_cooled or is_resistive) and any(map(_modulates, flows))


def _is_resistive(options: Options) -> bool:
    return options.cop is not None and options.cop < _LEAST_COP


def may_be_of_a_home(files: HomeFiles, options: Options) -> bool:
    """Tell whether a log that passes for a room's has heat that modulates."""
    if options.kind or options.mode == "cooling" or _is_resistive(options):
        return False
    return any(map(_modulates, files.read(["heat_w"]).values()))


def _modulates(power: Series) -> bool:
    """Tell whether a power stays for a while at levels that lie far apart."""
    check_span(power.until_s[-1] - power.time_s[0])
    step_s = max(usual_step_s(power), STEP_S)
    power_w = means_between(power, np.arange(power.time_s[0], power.until_s[-1] + step_s, step_s))
    if not np.isfinite(power_w).any():
        return False
    runs = power_w > 0.1 * np.nanpercentile(power_w, 99)
    is_level = np.abs(np.diff(power_w)) < 0.2 * power_w[1:]
    steady_w = power_w[1:-1][runs[1:-1] & is_level[1:] & is_level[:-1]]
    if len(steady_w) <= 0.3 * runs.sum():
        return False
    low_w, high_w = np.percentile(steady_w, [3, 97])
    return bool(high_w > _MODULATES * low_w and len(np.unique(steady_w)) > 10)


# From files.


def of_files(
    files: HomeFiles, origin: str, weather: Dataset | None, options: Options
) -> HomeMeasurements:
    """Return the log in an owner's files, with its hot water and its household's load."""
    context, known, assumed = files.context, _known({}, options), {}
    series = files.read([name for name in OF_A_HOME if not (weather and name in weather.series)])
    context.notes[:] = [note for note in context.notes if not _NEEDLESS.search(note)]
    if unused := files.unused(series):
        context.note(f"not used: {listed(unused, 20)}")
    series |= weather.series if weather else {}
    _check_enough(series, list(files.pieces), context)
    edges_s = _edges_of(series)
    columns = {name: _on_grid(name, one, edges_s, context) for name, one in series.items()}
    spans = {name: _spans(series[name], edges_s) for name in columns if _is_daily(series[name])}
    _settle_the_unit(columns, series, spans, context)
    if "power_w" not in columns:
        columns["power_w"], mean_cop = _power_for(columns, options.cop)
        spans |= {"power_w": spans["heat_w"]} if "heat_w" in spans else {}
        assumed["carnot_share"] = (
            f"The log has no electricity of the heat pump, so a mean COP of {mean_cop:.1f} is "
            "assumed. kWh and euros rest on that; meter it, or calibrate with --cop."
        )
    elif "heat_w" in columns and "heat_w" not in spans and "power_w" not in spans:
        columns["heat_w"] = _shaped(columns["heat_w"], series["heat_w"], columns, edges_s)
    _settle_the_house(columns, series, "power_w" in spans, edges_s, context)
    log = HomeLog(
        start_s=int(edges_s[0]),
        step_s=int(edges_s[1] - edges_s[0]),
        timezone=timezone_of(edges_s[0], context),
        measured_c=columns["indoor_c"],
        defrosts=columns["defrost"] > 0 if "defrost" in columns else None,
        spans={name: spans[name] for name in _OF_THE_UNIT[:3] if name in spans},
        **_among(columns, *WEATHER, *_OF_THE_UNIT, *_OF_THE_HOUSE, "setpoint_c", "hot_water"),
    )
    found = HomeMeasurements(
        log,
        known,
        assumed,
        {name: f"{shown(one.column)}, in {one.unit}" for name, one in series.items()},
        origin=origin,
        prices_eur_mwh=columns.get("price_eur_mwh"),
        credits=files.credits + ([weather.credit] if weather and weather.credit else []),
    )
    meters_all = "heat_w" in series and not has_own_name("heat_w", series["heat_w"].column)
    _check_shade(log, context)
    return _with_duties(found, context, columns.get("tank_power_w"), meters_all)


def _check_shade(log: HomeLog, context: Context) -> None:
    """A heat pump's own outdoor sensor often hangs in the sun."""
    days = pd.Series(log.outdoor_c).groupby(log.times_s // DAY_S)
    if count := int((days.max() - days.min() > _WIDEST_DAY_K).sum()):
        context.note(
            f"outdoor_c swings by over {_WIDEST_DAY_K} K on {counted(count, 'day')}, as a sensor "
            "in the sun does; --weather FILE replaces it"
        )


def _power_for(columns: dict[str, Floats], mean_cop: float | None) -> tuple[Floats, float]:
    """Return what a usual heat pump takes for the logged heat, and its mean COP."""
    heat_w, pump = columns["heat_w"] + columns.get("tank_heat_w", 0), HeatPump().ratings()
    supply_c = interpolated(columns["supply_c"]) if "supply_c" in columns else _USUAL_SUPPLY_C
    power_w = heat_w.clip(0) / cop(pump, interpolated(columns["outdoor_c"]), supply_c)
    usual = float(np.nansum(heat_w) / max(np.nansum(power_w), 1e-9))
    return power_w * usual / (mean_cop or usual or 1), mean_cop or usual


def _among(columns: Mapping[str, Floats], *names: str) -> dict[str, Any]:
    return {name: columns[name] for name in names if np.isfinite(columns.get(name, np.nan)).any()}


def _check_enough(series: dict[str, Series], names: list[str], context: Context) -> None:
    faults = [
        f"{missing_column(quantity, names, context)}{advice}"
        for quantity, advice in (("indoor_c", ""), ("outdoor_c", ", or give --weather FILE"))
        if quantity not in series
    ]
    if "power_w" not in series and "heat_w" not in series:
        advice = ". A smart meter shows the whole home, which does not tell what the heating took"
        faults.append(f"{missing_column('power_w', names, context)}{advice * ('grid_w' in series)}")
    if faults:
        raise InputError("\n".join(faults))
    check_readings(series["indoor_c"])


def _edges_of(series: dict[str, Series]) -> Floats:
    """Return the starts of the rows and the last one's end, where all that is needed is logged."""
    unit = "power_w" if "power_w" in series else "heat_w"
    needed = {name: series[name] for name in ("indoor_c", "outdoor_c", unit)}
    first_s = max(one.time_s[0] for one in needed.values())
    end_s = min(one.until_s[-1] for one in needed.values())
    pace = series["indoor_c" if _is_daily(series[unit]) else unit]
    step_s = max(usual_step_s(pace), HOUR_S if _is_daily(series[unit]) else STEP_S)
    step_s = STEP_S if step_s % STEP_S else step_s
    if end_s - first_s < 2 * step_s:
        dates = (f"{n} from {iso(s.time_s[0])} to {iso(s.until_s[-1])}" for n, s in needed.items())
        raise InputError(f"these have under two rows in common: {'; '.join(dates)}")
    check_span(end_s - first_s)
    on_s = round(pace.time_s[0]) if usual_step_s(pace) > STEP_S else 0
    first_s += (on_s - first_s) % step_s
    return round(first_s) + step_s * np.arange((end_s - first_s) // step_s + 1)


def _is_daily(series: Series) -> bool:
    """Tell whether its values are means over more hours than a row may have."""
    lengths_s = series.until_s - series.time_s
    return series.unit.endswith(("Wh", "GJ", "W")) and bool(np.median(lengths_s) > LONGEST_STEP_S)


def _spans(series: Series, edges_s: Floats) -> Ints:
    """Number the series' intervals, and the gaps between them."""
    cuts_s = np.union1d(series.time_s, series.until_s)
    return np.searchsorted(cuts_s, (edges_s[:-1] + edges_s[1:]) / 2)


def _on_grid(name: str, series: Series, edges_s: Floats, context: Context) -> Floats:
    if name == "indoor_c":
        return readings_at(series, edges_s)
    if name in WEATHER or QUANTITIES[name].is_instant:
        series = series.bridged(context.max_gap_s)
    values = series.at(edges_s[:-1]) if name in _AT_START else means_between(series, edges_s)
    if np.isnan(values).all():
        context.note(f"{shown(series.column)} is of other dates than the rest, and is left out")
    return values


def _includes(whole_w: Floats, part_w: Floats) -> bool:
    """Tell whether one power may hold another: it is hardly ever the less of the two."""
    rows = np.isfinite(whole_w) & (part_w > max(_LEAST_W, 0.3 * np.nanmax(part_w, initial=0)))
    return not rows.any() or bool(np.mean(whole_w[rows] < 0.8 * part_w[rows]) < 0.1)


def _settle_the_unit(
    columns: dict[str, Floats], series: dict[str, Series], spans: dict[str, Ints], context: Context
) -> None:
    """Make `power_w` all of its electricity, and `heat_w` the zones' if the tank's is known."""
    for name in [name for name in columns if np.isnan(columns[name]).all()]:
        if name in ("indoor_c", "outdoor_c"):
            raise InputError(f"{shown(series[name].column)} has a gap wherever the rest is logged")
        del columns[name]
    if "power_w" not in columns and "heat_w" not in columns:
        raise InputError("the heat pump's columns have a gap wherever the rest is logged")

    def holds(whole: str, part: str) -> bool:
        if has_own_name(whole, series[whole].column):
            return whole == "power_w"
        is_apart = part.startswith("tank") and is_for_zones(series[whole].column)
        return not is_apart and _includes(columns[whole], columns[part])

    for part in ("tank_power_w", "backup_w"):
        if {"power_w", part} <= columns.keys() and not holds("power_w", part):
            columns["power_w"] = columns["power_w"] + np.nan_to_num(columns[part])
            context.note(f"{shown(series[part].column)} is added to the heat pump's electricity")
    is_alike = ("heat_w" in spans) == ("tank_heat_w" in spans)
    if {"heat_w", "tank_heat_w"} <= columns.keys() and is_alike and holds("heat_w", "tank_heat_w"):
        columns["heat_w"] = columns["heat_w"] - np.nan_to_num(columns["tank_heat_w"])
        context.note(f"{shown(series['heat_w'].column)} includes hot water, which is taken off")


def _over_own_rows(values: Floats, series: Series, edges_s: Floats) -> Floats:
    """Return a column's means over the intervals of a series that has longer ones."""
    return pd.Series(values).groupby(_spans(series, edges_s)).transform("mean").to_numpy()


def _shaped(heat_w: Floats, heat: Series, columns: dict[str, Floats], edges_s: Floats) -> Floats:
    """Share out each step of a slow or coarse heat meter as the electricity ran."""
    if np.median(heat.until_s - heat.time_s) < 1.5 * (edges_s[1] - edges_s[0]):
        return heat_w
    mean_w = _over_own_rows(columns["power_w"], heat, edges_s)
    return np.where(mean_w > 0, heat_w * columns["power_w"] / mean_w.clip(1e-9), heat_w)


def _settle_the_house(
    columns: dict[str, Floats],
    series: dict[str, Series],
    is_daily: bool,
    edges_s: Floats,
    context: Context,
) -> None:
    """Give the meters the record's signs, and find the household's load."""
    for net, back in (("grid_w", "export_w"), ("battery_w", "discharge_w")):
        if {net, back} <= columns.keys() and not (columns[net] < -_LEAST_W).any():
            columns[net] = columns[net] - np.abs(columns[back])
    for name in _turned(columns, series):
        columns[name] = -columns[name]
        context.note(f"{shown(series[name].column)} has the other sign, and is turned")
    if "pv_w" in columns:
        columns["pv_w"] = columns["pv_w"].clip(0)
    meter = next((name for name in ("load_w", "grid_w") if name in columns), None)
    if meter is None or has_own_name("load_w", series[meter].column):
        return

    def as_metered(name: str) -> Floats:
        return _over_own_rows(columns.get(name, 0 * columns[meter]), series[meter], edges_s)

    used_w, power_w = columns[meter], as_metered("power_w")
    if meter == "grid_w":
        used_w = used_w + as_metered("pv_w") - as_metered("battery_w")
    around_w = _over_own_rows(used_w, series["power_w"], edges_s) if is_daily else used_w
    if meter == "load_w" and not _includes(around_w, power_w):
        return
    if is_daily:  # nothing tells when in the day the heat pump ran
        power_w = used_w.clip(0) * (power_w / around_w.clip(1)).clip(0, 1)
    load_w, said = used_w - power_w, f"{shown(series[meter].column)} less the heat pump"
    if is_exporting := "pv_w" not in columns and (columns[meter] < -_LEAST_W).any():
        columns["pv_w"] = (-load_w).clip(0)
        said += ". The PV is not logged, so it counts only by what it gave beyond the load"
    elif np.nansum(load_w.clip(max=0)) < -0.15 * np.nansum(power_w):
        context.note(
            f"{shown(series[meter].column)} is often less than the heat pump alone, so the "
            "household's load is left out; check that both have the same clock"
        )
        columns.pop("load_w", None)
        return
    # Meters that count in coarse steps make it negative at times, and as much too high at others.
    kept = np.clip(np.nansum(load_w) / max(np.nansum(load_w.clip(0)), 1e-9), 0, 1)
    columns["load_w"] = load_w.clip(0) * (1 if is_exporting else kept)
    context.note(f"the household's load is {said}")


def _turned(columns: dict[str, Floats], series: dict[str, Series]) -> Iterator[str]:
    """Yield the meters whose sign cannot be the record's."""
    if "pv_w" in columns and np.nansum(columns["pv_w"]) < 0:
        yield "pv_w"
    is_dark = np.abs(columns.get("pv_w", columns.get("ghi_w_m2", np.nan))) < 10
    for name, sign in (("grid_w", 1), ("battery_w", -1)):  # without sun, a home takes power
        taken_w = sign * is_dark * columns.get(name, 0.0)
        is_turned = np.nansum(taken_w) < -0.5 * np.nansum(np.abs(taken_w))
        if is_turned and not has_own_name(name, series[name].column):
            yield name


def _with_duties(
    found: HomeMeasurements,
    context: Context,
    tank_power_w: Floats | None = None,
    meters_all: bool = False,
) -> HomeMeasurements:
    duties = separated(found.log, tank_power_w, "tank" in found.known, meters_all)
    context.note(duties.note)
    guess = {"draw_kwh_day": duties.guess} if duties.guess else {}
    return replace(found, log=duties.log, assumed=found.assumed | guess)


def _known(labels: dict[str, Any], options: Options) -> dict[str, Any]:
    """Return what the devices' labels say, with what the owner gave."""
    if options.mode == "cooling":
        raise InputError("--mode: a home does not cool yet; give --kind room")
    given = options.home or {}
    if others := [key for key in given if key not in _FITTED]:
        raise InputError(f"home.{others[0]}: a calibration takes only {', '.join(_FITTED)}")
    known = overlaid(labels, {"heat_pump": {"heat_w": options.heat_w}} if options.heat_w else {})
    known = overlaid(known, given)
    home = parse(HomeTable, {"zones": {"living": {}}, "heat_pump": {}} | known, table="home")
    if len(home.zones) > 1:
        raise InputError("home.zones: a twin has one zone")
    if slips := [f"home.{key}: {why}" for key, why in home.slips()]:
        raise InputError("\n".join(slips))
    return known | ({"cop": options.cop} if options.cop else {})


# From a run's rows.


def of_steps(
    steps: pd.DataFrame, run: Scenario | None, options: Options, context: Context
) -> HomeMeasurements:
    """Return the log in a run's sound rows. Of its scenario, only the devices' labels count."""
    timezone = run.timezone if run else timezone_of(times_s_of(steps).min(), context)
    log, labels = HomeLog.of_steps(steps, timezone), run.home.labels() if run and run.home else {}
    # Rows alone have only the price paid, and how much less export got.
    less_eur_mwh = round(float((steps["export_eur_mwh"] - steps["price_eur_mwh"]).mean()), 1)
    tariff = {"export_offset_eur_mwh": less_eur_mwh} if abs(less_eur_mwh) >= 1 else {}
    if run:
        tariff = run.tariff.model_dump(mode="json", exclude_defaults=True)
    found = HomeMeasurements(log, _known(labels, options), tariff=tariff, origin="")
    lacks_a_tank = "tank" not in found.known and log.tank_c is None and log.tank_heat_w is None
    return found if lacks_a_tank else _with_duties(found, context)
