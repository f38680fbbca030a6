"""All that a calibration found, as the twin file holds it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from heatlab.scenarios.calibrate.home_logs import HomeMeasurements
from heatlab.scenarios.calibrate.logs import Measurements
from heatlab.twin.core.time import iso
from heatlab.twin.data.source import counted
from heatlab.twin.estimation.calibration import HORIZONS_H, Assessment
from heatlab.twin.estimation.coordinates import Uncertainty, room_with
from heatlab.twin.estimation.figures import Doubt, Estimated, doubts_of, figures_of
from heatlab.twin.estimation.home_calibration import Daily, fit_home
from heatlab.twin.estimation.preparation import signed, without_spikes
from heatlab.twin.estimation.twin_file import HOURS_AHEAD, Verdict, rated_by_the_lab, rating_assumed
from heatlab.twin.estimation.verdict import checks_of
from heatlab.twin.home.heat_pump import HeatPump
from heatlab.twin.home.zones import Zone
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.room import Room

_CLEARLY_MORE = 1.25
_AT_FULL_OUTPUT = 0.9
_GIVE = {
    "heat_w": "Give the heater's output with --heat-w, or meter it.",
    "cop": "Give --cop (1 for a resistance heater).",
}
_TIMINGS = {
    "sampled": "the heat fits best as samples at instants, so a step gets the mean of its two ends",
    "switched": "the heat fits best as one burst at full output within each row",
    "ending": "the heat fits best as the mean of the step before its time, and is moved there",
    "ending-switched": "the heat fits best as one burst in the row before, and is moved there",
}


@dataclass(frozen=True, eq=False)
class Findings:
    """A fitted room or home, how well it is known, and what was done to the log."""

    measured: Measurements | HomeMeasurements
    assessment: Assessment
    table: dict[str, Any]  # the twin file's [room] or [home]
    building: Room | HomeTable
    uncertainty: Uncertainty
    figures: dict[str, Estimated]
    doubts: list[Doubt]
    notes: list[str]
    verdict: Verdict
    daily_kwh: Daily | None = None  # of a home

    @classmethod
    def of(cls, measured: Measurements | HomeMeasurements, notes: list[str]) -> Self:
        """Calibrate."""
        if isinstance(measured, Measurements):
            return cls._of_a_room(measured, notes)
        found = fit_home(measured.log, measured.known)
        assumed = found.verdict.assumed | measured.assumed
        return cls(
            measured,
            found.assessment,
            found.table,
            found.home,
            found.uncertainty,
            found.figures,
            found.doubts,
            [*notes, *found.notes],
            found.verdict.model_copy(update={"assumed": assumed}),
            found.daily_kwh,
        )

    @classmethod
    def _of_a_room(cls, measured: Measurements, notes: list[str]) -> Self:
        log = without_spikes(measured.log)
        assessment = Assessment.of(log, measured.cooling, knows_timing=measured.is_a_run)
        found, preparation = assessment.fit, assessment.preparation
        # A fit to readings hours apart counts the room's quick moves as the sensor's noise.
        noise_k = (preparation.rough if found.spacing_h else found).sensor_noise_k
        rounding_k = 0 if preparation.on_change and found.spacing_h else preparation.resolution_k
        is_rated = "heat_w" in measured.heater.model_fields_set and not measured.is_a_run
        others = {
            "heat_w": measured.heater.heat_w if is_rated else log.peak_heat_w,
            "sensor_noise_k": np.sqrt(max(noise_k**2 - rounding_k**2 / 12, 0)),
            "sensor_resolution_k": preparation.resolution_k,
        }
        if is_rated and log.peak_heat_w > _CLEARLY_MORE * measured.heater.heat_w:
            notes = [*notes, _underrated(log.peak_heat_w, measured.heater.heat_w)]
        room, doubts = (
            room_with(found.room(measured.heater), others),
            doubts_of(found, assessment.prepared),
        )
        as_logged = signed(log, preparation.cooling)
        checks = checks_of(found, room, as_logged, assessment.errors_k(HOURS_AHEAD), assessment.log)
        assumed = _assumed(measured, room, is_rated)
        guesses = [Doubt(key, assumed[key], _GIVE[key]) for key in measured.guessed]
        return cls(
            measured,
            assessment,
            _room_table(room, found.keys),
            room,
            found.uncertainty,
            figures_of(found),
            [*guesses, *doubts],
            [*notes, *_treatments(measured, assessment)],
            Verdict.of(checks, assumed, (doubt.experiment for doubt in doubts)),
        )

    @property
    def kind(self) -> str:
        return "home" if isinstance(self.building, HomeTable) else "room"

    def fit_table(self) -> dict[str, Any]:
        assessment, measured, log = self.assessment, self.measured, self.assessment.log
        errors_k = {f"{hours}h": assessment.errors_k(hours) for hours in HORIZONS_H}
        ends = assessment.tested.start, assessment.tested.stop
        keys = Room.model_fields | Zone.model_fields | HeatPump.model_fields
        derived = [key for key in self.figures if key not in keys]
        daily = self.daily_kwh
        error = (
            {"held_out_electricity_error": _rounded(daily.error)}
            if daily and daily.logged.any()
            else {}
        )
        return {
            "verdict": self.verdict.model_dump(),
            "structure": assessment.fit.structure,
            **{key: _rounded(self.figures[key].value) for key in derived},
            "mode": "cooling" if assessment.preparation.cooling else "heating",
            "synthetic": measured.synthetic,
            "origin": measured.origin,
            **({"sha256": measured.sha256} if measured.sha256 else {}),
            **({"timezone": log.timezone} if log.timezone else {}),
            **({"credits": measured.credits} if measured.credits else {}),
            "start": iso(log.start_s),
            "days": _rounded(log.days),
            "unidentified": [doubt.key for doubt in self.doubts],
            "held_out": [iso(log.start_s + log.step_s * row) for row in ends],
            **error,
            "interval_90": {
                key: [_rounded(figure.low), _rounded(figure.high)]
                for key, figure in self.figures.items()
            },
            "held_out_error_k": {
                horizon: {model: _rounded(error_k) for model, error_k in errors.items()}
                for horizon, errors in errors_k.items()
                if np.isfinite(errors["twin"])
            },
            "uncertainty": self.uncertainty.model_dump(),
        }


def _room_table(room: Room, fitted: Iterable[str]) -> dict[str, Any]:
    keys = [*fitted, "heat_w", "cop", "cop_slope_per_k", "sensor_noise_k", "sensor_resolution_k"]
    table = {"plant": "etp"} | {key: _rounded(getattr(room, key)) for key in keys}
    schedule = [period.model_dump(exclude={"days"}) for period in room.schedule]
    return table | ({"schedule": schedule} if schedule else {})


def _rounded(value: float) -> float:
    return float(f"{value:.6g}")


def _assumed(measured: Measurements, room: Room, is_rated: bool) -> dict[str, str]:
    """Return a sentence for each key of the room that its euros rest on, and that is a guess."""
    assumed = {key: rating_assumed(key, room, measured.is_metered) for key in measured.guessed}
    log = measured.log
    if measured.is_rated_by_a_lab:
        assumed["cop"] = rated_by_the_lab(room)
    if not (is_rated or measured.is_a_run or "heat_w" in assumed):
        running_w = np.abs(log.heat_w[np.abs(log.heat_w) > 0.1 * room.heat_w])
        if np.median(running_w) < _AT_FULL_OUTPUT * room.heat_w:
            assumed["heat_w"] = (
                "The logged heat varies. The twin's heater is either off or gives "
                f"{room.heat_w:,.0f} W, nearly the most in the log; if yours gives more, "
                "calibrate with --heat-w. If it is a heat pump that heats a floor or radiators, "
                "this twin is wrong: calibrate with --kind home."
            )
    if not log.has_sun:
        assumed["solar_aperture_m2"] = "The log has no irradiance, so the twin gets no sun."
    return assumed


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
    if assessment.tested.stop < len(log):
        notes.append("the heater hardly ran in the last quarter, so an earlier one is held out")
    if preparation.timing in _TIMINGS:
        notes.append(_TIMINGS[preparation.timing])
    if len(gains_w := assessment.fit.daily_gains_w):
        span = f"{gains_w.min():,.0f} to {gains_w.max():,.0f} W"
        notes.append(f"gains of {span} follow the clock in {log.timezone}; see room.schedule")
    if preparation.on_change:
        notes.append("most readings repeat the one before, so the fit uses those that differ")
    return notes
