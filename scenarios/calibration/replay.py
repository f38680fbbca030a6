"""A scenario that lives a log's days again in the twin, under other controllers."""

import os
import shlex
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

import numpy as np
import tomli_w

from heatlab.scenarios.calibration.measurements import Measurements
from heatlab.scenarios.schema.scenario import FORMAT, LONGEST_TITLE
from heatlab.twin.arrays import Floats
from heatlab.twin.calibration.assessing import Assessment
from heatlab.twin.calibration.room_log import RoomLog, interpolated
from heatlab.twin.clock import STEP_S, STEPS_PER_DAY, step_times
from heatlab.twin.data.loading import write_clean
from heatlab.twin.errors import InputError
from heatlab.twin.rules.comfort import Comfort
from heatlab.twin.settings import parse
from heatlab.twin.span import Span

_INPUTS = "inputs.csv"
_CONTROLLERS = ["thermostat", "mpc", "optimum"]
_NARROWEST_BAND_K = 0.5
_MARKET = "--set prices.source=energy-charts --set prices.bidding_zone=BE"


@dataclass(frozen=True, eq=False)
class Replay:
    """The scenario's keys but for the twin's file, and its inputs a row a step."""

    start_s: int
    values: dict[str, Any]
    inputs: dict[str, Floats]
    guessed_share: float  # of the weather

    @classmethod
    def of(cls, measured: Measurements, assessment: Assessment) -> Self | None:
        """Return the replay of a log, unless it has no dates."""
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
        inputs = {"outdoor_c": log.drivers[rows, 0], "ghi_w_m2": log.drivers[rows, 1]}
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
            "objective": {"start_cost_eur": 0.01},
        }
        prices = measured.prices_eur_mwh
        if prices is not None and np.isfinite(prices).mean() > 0.5:
            inputs["price_eur_mwh"] = interpolated(prices)[rows]
            values["prices"] = _source("prices", measured)
            if measured.run:  # imbalance prices must not become known a day ahead
                values["prices"]["known"] = measured.run.prices.known_if(measured.is_imbalance)
        return cls(start_s, values, inputs, float(np.isnan(log.outdoor_c[rows]).mean()))

    def write(self, folder: Path, twin: Path) -> None:
        """Write the scenario and its inputs in a new folder."""
        write_clean(folder / _INPUTS, self.start_s, self.inputs)
        room = {"file": Path(os.path.relpath(twin, folder)).as_posix()} | self.values["room"]
        text = tomli_w.dumps(self.values | {"room": room})
        (folder / "scenario.toml").write_text(text, encoding="utf-8", errors="replace")

    def advice(self, folder: Path) -> list[str]:
        """Return the command that runs it, and what to check before trusting its answer."""
        band, has_prices = self.values["comfort"], "prices" in self.values
        lines = [
            "What would other controllers have saved on these days?",
            f"  heatlab run {shlex.quote(str(folder))}" + ("" if has_prices else f" {_MARKET}"),
            f"Its thermostat keeps {band['low_c']:g} to {band['high_c']:g} °C, which is a guess. "
            "The saving depends on it: if yours differs, set comfort.low_c and comfort.high_c.",
        ]
        if not has_prices:
            lines.append("Put your market in place of BE, or give --set prices.file=FILE instead.")
        if self.guessed_share > 0.01:
            lines.append(f"{self.guessed_share:.0%} of its weather is interpolated across gaps.")
        return lines


def _source(key: str, measured: Measurements) -> dict[str, Any]:
    return {"file": _INPUTS} | ({"synthetic": True} if key in measured.generated else {})


def _thermostat(log: RoomLog, cooling: bool) -> Comfort:
    """Return the band at whose edges the heater switched, or else the one that the room kept."""
    indoor_c, on = interpolated(log.measured_c), np.abs(log.drivers[:, 2]) > log.peak_heat_w / 2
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
