"""A scenario that lives a log's days again in the twin, under other controllers."""

import os
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import tomli_w

from heatlab.scenarios.calibrate.findings import Findings
from heatlab.scenarios.calibrate.home_logs import HomeMeasurements
from heatlab.scenarios.calibrate.sources import Source
from heatlab.scenarios.run.rollout import Rollout, scores_in
from heatlab.scenarios.schema.scenario import FORMAT, LONGEST_TITLE, Scenario
from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import write_atomically
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY, Span, step_times, wall_times
from heatlab.twin.data.inputs import write_clean
from heatlab.twin.estimation.room_log import HEAT, RoomLog, interpolated
from heatlab.twin.estimation.verdict import MOST_ENERGY_ERROR, heat_kwh
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.nameplate import SETPOINT_ABOVE_K
from heatlab.twin.home.tariff import energy_kwh
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.room import Room

_INPUTS = "inputs.csv"
_CONTROLLERS = ["thermostat", "mpc", "optimum"]
_NARROWEST_BAND_K, _HOME_BAND_K = 0.5, 2
_START_COST_EUR = 0.01
_MOST_UNKNOWN_HEAT = 0.1  # of the rows, for their energy to be compared
_MARKET = "--set prices.source=energy-charts --set prices.bidding_zone=BE"


@dataclass(frozen=True, eq=False)
class Replay:
    """The scenario's keys but for the twin's file, and its inputs a row a step."""

    start_s: int
    kind: str  # "room" or "home"
    values: dict[str, Any]
    inputs: dict[str, Floats]
    remarks: list[str]  # what to check before trusting its answer

    @classmethod
    def of(cls, findings: Findings) -> Self | None:
        """Return the replay of a log, unless it has no dates."""
        measured, log = findings.measured, findings.assessment.log
        if log.timezone is None:
            return None
        known = np.flatnonzero(np.isfinite(log.outdoor_c + log.ghi_w_m2))
        first_s, last_s = log.times_s[known[[0, -1]]].tolist()
        start_s = -(-first_s // STEP_S) * STEP_S
        steps = (last_s + log.step_s - start_s) // STEP_S
        span = {
            "start": datetime.fromtimestamp(max(start_s, 0), UTC),
            "days": steps / STEPS_PER_DAY,
        }
        try:
            parse(Span, span)
        except InputError:
            return None
        whole = measured.log if isinstance(measured, HomeMeasurements) else log
        rows = (step_times(start_s, steps) - whole.start_s) // whole.step_s
        sun_w_m2 = 0 * whole.outdoor_c if whole.ghi_w_m2 is None else whole.ghi_w_m2
        inputs = {
            "outdoor_c": interpolated(whole.outdoor_c)[rows],
            "ghi_w_m2": interpolated(sun_w_m2)[rows].clip(0),
        }
        values = {
            "format": FORMAT,
            "title": f"Replay of {measured.origin}"[:LONGEST_TITLE],
            **span,
            "timezone": log.timezone,
            "controllers": _CONTROLLERS,
            "weather": _source("weather", measured),
        }
        prices = measured.prices_eur_mwh
        if prices is not None and np.isfinite(prices).mean() > 0.5:
            inputs["price_eur_mwh"] = interpolated(prices)[rows]
            values["prices"] = _source("prices", measured)
            if measured.run:  # imbalance prices must not become known a day ahead
                values["prices"]["known"] = measured.run.prices.known_if(measured.is_imbalance)
        add = _add_home if isinstance(measured, HomeMeasurements) else _add_room
        remarks = list(add(findings, rows, values, inputs))
        if (guessed_share := np.isnan(whole.outdoor_c[rows]).mean()) > 0.01:
            remarks.append(f"{guessed_share:.0%} of its weather is interpolated across gaps.")
        return cls(start_s, findings.kind, values, inputs, remarks)

    def write(self, folder: Path, twin: Path) -> None:
        """Write the scenario and its inputs in a new folder."""
        folder.mkdir()
        write_clean(folder / _INPUTS, self.start_s, self.inputs)
        table = {"file": Path(os.path.relpath(twin, folder)).as_posix()} | self.values[self.kind]
        notes = "".join(f"# {line}\n" for line in self.remarks)
        text = notes + tomli_w.dumps(self.values | {self.kind: table})
        write_atomically(folder / "scenario.toml", text.encode(errors="replace"))

    def advice(self, folder: Path) -> list[str]:
        """Return the command that runs it, and what to check before trusting its answer."""
        has_prices = "prices" in self.values or "fixed_eur_mwh" in self.values.get("tariff", {})
        market = "Put your market in place of BE, or give --set prices.file=FILE instead."
        forks = [
            "And with a battery, or on another tariff? Fork the folder of that run:",
            "  heatlab whatif RUN --set home.battery.capacity_kwh=10",
            "  heatlab whatif RUN --set tariff.peak_eur_kw_month=4.45",
        ]
        return [
            "What would other controllers have saved on these days?",
            f"  heatlab run {shlex.quote(str(folder))}" + ("" if has_prices else f" {_MARKET}"),
            *([] if has_prices else [market]),
            *self.remarks,
            *(forks if self.kind == "home" else []),
        ]


def _add_room(
    findings: Findings, rows: Ints, values: dict[str, Any], inputs: dict[str, Floats]
) -> Iterator[str]:
    """Add a room's tables, and yield what they rest on."""
    run, log = findings.measured.run, findings.assessment.log
    comfort = run.comfort if run else _thermostat(log, findings.assessment.preparation.cooling)
    values["room"] = {"initial_c": round(float(interpolated(log.measured_c)[0].clip(-30, 50)), 1)}
    values["objective"] = {"start_cost_eur": _START_COST_EUR}
    yield _add_comfort(comfort, run is None, values)
    known_w = log.heat_w[rows][~log.doubted[rows]]
    if (known_share := len(known_w) / len(rows)) > 1 - _MOST_UNKNOWN_HEAT:
        assert isinstance(findings.building, Room)
        replay_kwh = _thermostat_kwh(values, inputs, findings.building)
        yield _beside_the_log(replay_kwh, heat_kwh(known_w, STEP_S) / known_share, "heat", "room")
    yield (
        f"Times are in {values['timezone']}, a start of the heater counts as "
        f"{_START_COST_EUR:g} EUR, and no fees are added until you set tariff.fee_eur_mwh."
    )


def _add_home(
    findings: Findings, rows: Ints, values: dict[str, Any], inputs: dict[str, Floats]
) -> Iterator[str]:
    """Add a home's tables, with its load and PV as logged, and yield what they rest on."""
    measured, home = findings.measured, findings.building
    assert isinstance(measured, HomeMeasurements) and isinstance(home, HomeTable)
    log, run = measured.log, measured.run
    low_c = np.nanmean(findings.assessment.log.measured_c) - SETPOINT_ABOVE_K
    low_c = round(float(np.clip(low_c, 0, 38)), 1)
    comfort = run.comfort if run else Comfort(low_c=low_c, high_c=round(low_c + _HOME_BAND_K, 1))
    values |= {"home": {}} | ({"tariff": measured.tariff} if measured.tariff else {})
    yield _add_comfort(comfort, run is None, values)
    if np.isfinite(power_w := log.power_w[rows]).mean() > 1 - _MOST_UNKNOWN_HEAT:
        logged_kwh = float(energy_kwh(np.nanmean(power_w))) * len(rows)
        yield _beside_the_log(
            _unit_kwh(values, inputs, findings), logged_kwh, "electricity", "home"
        )
    for table, name, logged_w in (("load", "load_w", log.load_w), ("pv", "pv_w", log.pv_w)):
        if logged_w is not None and getattr(home, table) and np.isfinite(logged_w[rows]).any():
            inputs[name] = _filled_by_the_hour(logged_w[rows])
            values["home"][table] = {"file": _INPUTS} | (
                {"synthetic": True} if measured.synthetic else {}
            )
            if (share := np.isnan(logged_w[rows]).mean()) > 0.01:
                yield f"{share:.0%} of its {name} is not logged, and is as usual at that hour."
    if not home.load:
        yield "The log has no household load, so its bill is the heat pump's alone."
    if home.tank:
        yield "It draws as much hot water as the log shows, at generated times."
    fees = "" if measured.tariff else ", and no fees are added until you set tariff.fee_eur_mwh"
    yield f"Times are in {values['timezone']}{fees}."


def _add_comfort(comfort: Comfort, is_guessed: bool, values: dict[str, Any]) -> str:
    edges = {"low_c": comfort.low_c, "high_c": comfort.high_c}
    values["comfort"] = comfort.model_dump(mode="json", exclude_defaults=True) | edges
    band = f"Its thermostat keeps {comfort.low_c:g} to {comfort.high_c:g} °C"
    if not is_guessed:
        return f"{band}, as in the run."
    return (
        f"{band} day and night, which is a guess. The saving depends on it: "
        "if yours differs, set comfort.low_c and comfort.high_c."
    )


def _beside_the_log(replay_kwh: float, logged_kwh: float, energy: str, kind: str) -> str:
    is_far = abs(replay_kwh - logged_kwh) > MOST_ENERGY_ERROR * logged_kwh
    return f"That takes {replay_kwh:,.1f} kWh of {energy}, and the log has {logged_kwh:,.1f}" + (
        f": the {kind} was run otherwise, so its bill will not be yours." if is_far else "."
    )


def _filled_by_the_hour(power_w: Floats) -> Floats:
    """Fill a power's gaps with its mean at that time of day."""
    usual_w = pd.Series(power_w).groupby(np.arange(len(power_w)) % STEPS_PER_DAY).transform("mean")
    return interpolated(np.where(np.isnan(power_w), usual_w, power_w)).clip(0).round(1)


def _unit_kwh(values: dict[str, Any], inputs: dict[str, Floats], findings: Findings) -> float:
    """Return the electricity that the replay's heat pump will take under its own control."""
    heating = {key: findings.table.get(key) for key in ("zones", "heat_pump", "tank")}
    keys = {key: values[key] for key in ("start", "days", "timezone", "comfort")}
    scenario = parse(Scenario, keys | {"home": heating})
    times_s, prices = scenario.times_s(), {"price_eur_mwh": 0.0, "export_eur_mwh": 0.0}
    clock = {"time_s": times_s, "wall_s": wall_times(times_s, scenario.timezone)}
    steps = Rollout.of(scenario).through(pd.DataFrame(inputs | clock | prices))
    return float(energy_kwh(sum(step["power_w"] for step in steps)))


def _thermostat_kwh(values: dict[str, Any], inputs: dict[str, Floats], room: Room) -> float:
    """Return the heat that the replay's thermostat will take."""
    scenario = parse(
        Scenario, {k: values[k] for k in ("start", "days", "timezone", "room", "comfort")}
    )
    low_c, high_c = scenario.comfort.band().at(wall_times(scenario.times_s(), scenario.timezone))
    rows = {"low_c": low_c, "high_c": high_c, "requested": 0.0, "price_eur_mwh": 0.0}
    direct = room.model_copy(update={"cop": 1.0, "cop_slope_per_k": 0.0} | values["room"])
    scenario = scenario.model_copy(update={"room": direct})
    return float(scores_in([direct], scenario, None, pd.DataFrame(inputs | rows))["energy_kwh"][0])


def _source(key: str, measured: Source) -> dict[str, Any]:
    return {"file": _INPUTS} | ({"synthetic": True} if key in measured.generated else {})


def _thermostat(log: RoomLog, cooling: bool) -> Comfort:
    """Return the band at whose edges the heater switched, or else the one that the room kept."""
    indoor_c, on = interpolated(log.measured_c), np.abs(log.inputs[:, HEAT]) > log.peak_heat_w / 2
    low_c, high_c = np.percentile(indoor_c, [5, 95])
    # An edge lies between the reading at a switch and the one before.
    edges_c = (indoor_c[1:] + indoor_c[:-1]) / 2
    starts_c, stops_c = edges_c[on[1:] & ~on[:-1]], edges_c[on[:-1] & ~on[1:]]
    if log.step_s <= STEP_S and min(len(starts_c), len(stops_c)) >= log.days / 2:
        lower_c, upper_c = (stops_c, starts_c) if cooling else (starts_c, stops_c)
        if np.median(lower_c) < np.median(upper_c):
            low_c, high_c = np.median(lower_c), np.median(upper_c)
    widening_k = max(_NARROWEST_BAND_K - (high_c - low_c), 0) / 2
    return Comfort(
        mode="cooling" if cooling else "heating",
        low_c=round(float(np.clip(low_c - widening_k, 0, 39)), 1),
        high_c=round(float(np.clip(high_c + widening_k, 1, 40)), 1),
    )
