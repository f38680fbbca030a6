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
from heatlab.scenarios.calibrate.logs import Measurements
from heatlab.scenarios.run.rollout import scores_in
from heatlab.scenarios.schema.scenario import FORMAT, LONGEST_TITLE, Scenario
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import write_atomically
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY, Span, step_times, wall_times
from heatlab.twin.data.inputs import write_clean
from heatlab.twin.estimation.room_log import HEAT, OUTDOOR, SUN, RoomLog, interpolated
from heatlab.twin.estimation.verdict import MOST_ENERGY_ERROR, heat_kwh
from heatlab.twin.home.guard import Comfort
from heatlab.twin.plants.room import Room

_INPUTS = "inputs.csv"
_CONTROLLERS = ["thermostat", "mpc", "optimum"]
_NARROWEST_BAND_K = 0.5
_START_COST_EUR = 0.01
_MOST_UNKNOWN_HEAT = 0.1  # of the rows, for their energy to be compared
_MARKET = "--set prices.source=energy-charts --set prices.bidding_zone=BE"


@dataclass(frozen=True, eq=False)
class Replay:
    """The scenario's keys but for the twin's file, and its inputs a row a step."""

    start_s: int
    values: dict[str, Any]
    inputs: dict[str, Floats]
    guessed_share: float  # of the weather
    is_band_guessed: bool
    heat_kwh: tuple[float, float] | None  # of its thermostat and of the log, unless that has gaps

    @classmethod
    def of(cls, findings: Findings) -> Self | None:
        """Return the replay of a log, unless it has no dates."""
        measured, assessment = findings.measured, findings.assessment
        log, cooling = assessment.log, assessment.preparation.cooling
        if log.timezone is None:
            return None
        known = np.flatnonzero(np.isfinite(log.outdoor_c + log.ghi_w_m2))
        first_s, last_s = log.times_s[known[[0, -1]]].tolist()
        start_s = -(-first_s // STEP_S) * STEP_S
        steps = (last_s + log.step_s - start_s) // STEP_S
        rows = (step_times(start_s, steps) - log.start_s) // log.step_s
        span = {
            "start": datetime.fromtimestamp(max(start_s, 0), UTC),
            "days": steps / STEPS_PER_DAY,
        }
        try:
            parse(Span, span)
        except InputError:
            return None
        inputs = {"outdoor_c": log.inputs[rows, OUTDOOR], "ghi_w_m2": log.inputs[rows, SUN]}
        comfort = measured.run.comfort if measured.run else _thermostat(log, cooling)
        values = {
            "format": FORMAT,
            "title": f"Replay of {measured.origin}"[:LONGEST_TITLE],
            **span,
            "timezone": log.timezone,
            "controllers": _CONTROLLERS,
            "room": {"initial_c": round(float(interpolated(log.measured_c)[0].clip(-30, 50)), 1)},
            "comfort": comfort.model_dump(mode="json", exclude_defaults=True)
            | {"low_c": comfort.low_c, "high_c": comfort.high_c},
            "weather": _source("weather", measured),
            "objective": {"start_cost_eur": _START_COST_EUR},
        }
        prices = measured.prices_eur_mwh
        if prices is not None and np.isfinite(prices).mean() > 0.5:
            inputs["price_eur_mwh"] = interpolated(prices)[rows]
            values["prices"] = _source("prices", measured)
            if measured.run:  # imbalance prices must not become known a day ahead
                values["prices"]["known"] = measured.run.prices.known_if(measured.is_imbalance)
        energies_kwh, known_w = None, log.heat_w[rows][~log.doubted[rows]]
        if (known_share := len(known_w) / len(rows)) > 1 - _MOST_UNKNOWN_HEAT:
            logged_kwh = heat_kwh(known_w, STEP_S) / known_share
            energies_kwh = _thermostat_kwh(values, inputs, findings.room), logged_kwh
        guessed_share = float(np.isnan(log.outdoor_c[rows]).mean())
        return cls(start_s, values, inputs, guessed_share, measured.run is None, energies_kwh)

    def write(self, folder: Path, twin: Path) -> None:
        """Write the scenario and its inputs in a new folder."""
        folder.mkdir()
        write_clean(folder / _INPUTS, self.start_s, self.inputs)
        room = {"file": Path(os.path.relpath(twin, folder)).as_posix()} | self.values["room"]
        notes = "".join(f"# {line}\n" for line in self._guesses())
        text = notes + tomli_w.dumps(self.values | {"room": room})
        write_atomically(folder / "scenario.toml", text.encode(errors="replace"))

    def advice(self, folder: Path) -> list[str]:
        """Return the command that runs it, and what to check before trusting its answer."""
        has_prices = "prices" in self.values
        market = "Put your market in place of BE, or give --set prices.file=FILE instead."
        return [
            "What would other controllers have saved on these days?",
            f"  heatlab run {shlex.quote(str(folder))}" + ("" if has_prices else f" {_MARKET}"),
            *([] if has_prices else [market]),
            *self._guesses(),
        ]

    def _guesses(self) -> Iterator[str]:
        band = "Its thermostat keeps {low_c:g} to {high_c:g} °C".format(**self.values["comfort"])
        if self.is_band_guessed:
            yield (
                f"{band} day and night, which is a guess. The saving depends on it: "
                "if yours differs, set comfort.low_c and comfort.high_c."
            )
        else:
            yield f"{band}, as in the run."
        if self.heat_kwh:
            replay_kwh, logged_kwh = self.heat_kwh
            is_far = abs(replay_kwh - logged_kwh) > MOST_ENERGY_ERROR * logged_kwh
            yield f"That takes {replay_kwh:,.1f} kWh of heat, and the log has {logged_kwh:,.1f}" + (
                ": the room was run otherwise, so its bill will not be yours." if is_far else "."
            )
        yield (
            f"Times are in {self.values['timezone']}, a start of the heater counts as "
            f"{_START_COST_EUR:g} EUR, and no fees are added until you set tariff.fee_eur_mwh."
        )
        if self.guessed_share > 0.01:
            yield f"{self.guessed_share:.0%} of its weather is interpolated across gaps."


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


def _source(key: str, measured: Measurements) -> dict[str, Any]:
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
