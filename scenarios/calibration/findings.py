"""All that a calibration found, as the twin file holds it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from heatlab.scenarios.calibration.measurements import Measurements
from heatlab.twin.calibration.assessing import HORIZONS_H, Assessment
from heatlab.twin.calibration.coordinates import room_with
from heatlab.twin.calibration.figures import Doubt, Figure, doubts_of, figures_of
from heatlab.twin.calibration.preparing import without_spikes
from heatlab.twin.clock import iso
from heatlab.twin.data.context import counted
from heatlab.twin.plant.room import Room

_ALL_SCALE = "Conductances, capacities and gains are in proportion to it; "
_ALL_SCALE += "time constants, predictions and savings in percent are not affected"
_CLEARLY_MORE = 1.25
_TIMINGS = {
    "sampled": "the heat fits best as samples at instants, so a step gets the mean of its two ends",
    "switched": "the heat fits best as one burst at full output within each row",
    "ending": "the heat fits best as the mean of the step before its time, and is moved there",
}


@dataclass(frozen=True, eq=False)
class Findings:
    """A fitted room, how well it is known, and what was done to the log."""

    measured: Measurements
    assessment: Assessment
    room: Room
    figures: dict[str, Figure]
    doubts: list[Doubt]
    notes: list[str]

    @classmethod
    def of(cls, measured: Measurements, notes: list[str]) -> Self:
        """Calibrate."""
        log = without_spikes(measured.log)
        assessment = Assessment.of(log, measured.cooling, knows_timing=measured.is_a_run)
        found, preparation = assessment.fit, assessment.preparation
        # A fit to readings hours apart counts the room's quick moves as the sensor's noise.
        noise_k = (preparation.rough if found.spacing_h else found).sensor_noise_k
        rounding_k = 0 if preparation.on_change else preparation.resolution_k
        is_rated = "heat_w" in measured.heater.model_fields_set and not measured.is_a_run
        others = {
            "heat_w": measured.heater.heat_w if is_rated else log.peak_heat_w,
            "sensor_noise_k": np.sqrt(max(noise_k**2 - rounding_k**2 / 12, 0)),
            "sensor_resolution_k": preparation.resolution_k,
        }
        if is_rated and log.peak_heat_w > _CLEARLY_MORE * measured.heater.heat_w:
            notes = [*notes, _underrated(log.peak_heat_w, measured.heater.heat_w)]
        return cls(
            measured,
            assessment,
            room_with(found.room(measured.heater), others),
            figures_of(found),
            [*_guesses(measured), *doubts_of(found, assessment.prepared)],
            [*notes, *_treatments(measured, assessment)],
        )

    def room_table(self) -> dict[str, Any]:
        keys = [*self.assessment.fit.keys, "heat_w", "cop", "cop_slope_per_k"]
        keys += ["sensor_noise_k", "sensor_resolution_k"]
        table = {"plant": "etp"} | {key: _rounded(getattr(self.room, key)) for key in keys}
        schedule = [period.model_dump(exclude={"days"}) for period in self.room.schedule]
        return table | ({"schedule": schedule} if schedule else {})

    def fit_table(self) -> dict[str, Any]:
        assessment, measured, log = self.assessment, self.measured, self.assessment.log
        errors_k = {f"{hours}h": assessment.errors_k(hours) for hours in HORIZONS_H}
        derived = [key for key in self.figures if key not in Room.model_fields]
        return {
            "structure": assessment.fit.structure,
            **{key: _rounded(self.figures[key].value) for key in derived},
            "mode": "cooling" if assessment.preparation.cooling else "heating",
            "synthetic": measured.synthetic,
            "origin": measured.origin,
            **({"sha256": measured.sha256} if measured.sha256 else {}),
            **({"timezone": log.timezone} if log.timezone else {}),
            "start": iso(log.start_s),
            "days": _rounded(log.days),
            "unidentified": [doubt.key for doubt in self.doubts],
            "interval_90": {
                key: [_rounded(figure.low), _rounded(figure.high)]
                for key, figure in self.figures.items()
            },
            "held_out_error_k": {
                horizon: {model: _rounded(error_k) for model, error_k in errors.items()}
                for horizon, errors in errors_k.items()
                if np.isfinite(errors["twin"])
            },
            "uncertainty": assessment.fit.uncertainty.model_dump(),
        }


def _rounded(value: float) -> float:
    return float(f"{value:.6g}")


def _guesses(measured: Measurements) -> list[Doubt]:
    heater = measured.heater
    if measured.assumed == "heat_w":
        cause = f"the log has only on and off, so {heater.heat_w:g} W is assumed. {_ALL_SCALE}"
        return [Doubt("heat_w", cause, "Give the heater's output with --heat-w, or meter it.")]
    if measured.assumed == "cop":
        cause = f"the log has only electric power, so a COP of {heater.cop:g} is assumed. "
        advice = "Give --cop (1 for a resistance heater), or log two days with such a heater."
        return [Doubt("cop", cause + _ALL_SCALE, advice)]
    if "cop" in heater.model_fields_set or measured.run:
        return []
    cause = (
        f"the log has no electric power, so {heater.cop:g} is assumed. Only the bill depends on it"
    )
    return [Doubt("cop", cause, "Give --cop (1 for a resistance heater), or meter the heater.")]


def _underrated(logged_w: float, rated_w: float) -> str:
    return (
        f"the log's heat reaches {logged_w:,.0f} W, but the twin's heater gives only the "
        f"{rated_w:,.0f} W of --heat-w; leave that flag out to go by the log"
    )


def _treatments(measured: Measurements, assessment: Assessment) -> list[str]:
    preparation, log, notes = assessment.preparation, assessment.log, []
    if spikes := int(np.isnan(log.measured_c).sum() - np.isnan(measured.log.measured_c).sum()):
        notes.append(f"{counted(spikes, 'lone spike')} in the indoor temperature left out")
    if unknown := int(np.isnan(log.heat_w + log.outdoor_c + log.ghi_w_m2).sum()):
        notes.append(f"heat or weather is unknown in {counted(unknown, 'row')} of {len(log):,}")
    if preparation.cooling and measured.cooling is None:
        notes.append("the room cools while the unit is on; if it is a heater, give --mode heating")
    if preparation.timing in _TIMINGS:
        notes.append(_TIMINGS[preparation.timing])
    if len(gains_w := assessment.fit.daily_gains_w):
        span = f"{gains_w.min():,.0f} to {gains_w.max():,.0f} W"
        notes.append(f"gains of {span} follow the clock in {log.timezone}; see room.schedule")
    if preparation.on_change:
        notes.append("most readings repeat the one before, so the fit uses those that differ")
    return notes
