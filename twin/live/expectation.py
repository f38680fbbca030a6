"""The temperature that a room should have, from its heat and its weather alone.

A model that each reading corrects follows a sensor wherever that strays. This one is fitted to the
readings, and then runs in open loop. A cooled room is held as its heated image.
"""

import base64
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.core.time import HOUR_S, STEPS_PER_DAY, STEPS_PER_HOUR, STEPS_PER_WEEK
from heatlab.twin.estimation.filter import on_one_thread, open_loop_c
from heatlab.twin.estimation.grey_box import (
    RELATIVE,
    GreyBox,
    Priors,
    best_parameters,
    relative_grey_box,
)
from heatlab.twin.estimation.room_log import HEAT, Logbook, RoomLog, inputs_of
from heatlab.twin.home.network import Network, mirrored_c

# A row is a step: its believed reading, its weather and power, the change that was expected of
# them, and 1 if the model may be fitted to it. Half precision keeps a lab's state small.
_COLUMNS = ("measured_c", "outdoor_c", "ghi_w_m2", "power_kw", "change_k", "usual")
_ROWS = STEPS_PER_WEEK
_HELD_OUT = 0.15  # the newest part of the log, in which a fault may have begun unseen
_ASSUMED_HOURS, _ASSUMED_SUN_K_PER_W_M2 = 30, 0.03
_LEAST_ANSWER_K = 0.25  # to two hours of heat: a fit that expects less was made to a stuck sensor
_RESTING_K = 0.5
# Prior centres and spreads. Hours of readings say little of days, so these are far narrower than
# a planner's: they take the heater to be sized for its room.
_PRIORS = Priors.of(
    [
        (np.log(_ASSUMED_HOURS), 0.7),  # log of the time constant, in hours
        (np.log(2.0), 1.5),  # log of the air's exchange with the mass, per hour
        (np.log(5.0), 1.0),  # log of the mass's capacity over the air's
        (np.log(0.3), 1.0),  # log of the mass's loss over the air's
        (np.log(1e3 * _ASSUMED_SUN_K_PER_W_M2), 0.5),  # log of the sun's warming, K per kW/m²
        (0.0, 1.5),  # logit of the sun's part that heats the air
        (0.0, 0.35),  # log of the warming at full output, over the one assumed
        (0.0, 0.007),  # change of that output per kelvin outdoors
        (0.02, 0.03),  # other gains over that output
        (np.log(0.1), 2.0),  # log of the air's disturbance over the sensor's noise
        (np.log(0.03), 2.0),  # log of the mass's disturbance over the sensor's noise
    ],
    most_spreads=8,
)
_MOST_ITERATIONS = 20
_MOST_SLACK_K = 1.5  # once it is seasoned: more would let a drift pass a hard limit
_COOLED_K = 2.5
_YOUNG_PACE = 2.0  # a room may cool this many times faster or slower than a young fit has it
_UNKNOWN_K = 50.0
_YOUNG_DOUBT, _DOUBT = 0.5, 0.15  # of the heat's effect, while no reading shows it


class Expectation:
    """Until it is fitted, it assumes a room that full output holds `full_output_k` above outdoors.

    `state` is from `save_state`, or empty.
    """

    def __init__(self, full_output_k: float, cooling: bool, state: Mapping[str, Any]) -> None:
        self._full_output_k, self._sign = full_output_k, -1 if cooling else 1
        packed = np.frombuffer(base64.b64decode(state.get("log", "")), "<f2")
        self._rows = Logbook(_COLUMNS, _ROWS, "<f2")
        self._rows.load(packed.reshape(-1, len(_COLUMNS)))
        self._take(state.get("fit"))
        self._nodes_c = np.array(state.get("nodes_c") or [np.nan, np.nan])
        self._slack_k = np.array(state.get("slack_k", [_UNKNOWN_K, _UNKNOWN_K]))
        self._gap_k = np.array(state.get("gap_k", [0.0, 0.0]))  # by which it may have cooled unseen
        self._full_kw: float = state.get("full_kw", 0.0)
        self._steps_to_fit: int = state.get("steps_to_fit", STEPS_PER_HOUR)

    def save_state(self) -> dict[str, Any]:
        """Return JSON values."""
        return {
            "log": base64.b64encode(self._rows.table().tobytes()).decode(),
            "full_output_k": self._full_output_k,
            "fit": self._fit,
            "nodes_c": self._nodes_c.tolist() if self._has_begun else None,
            "slack_k": self._slack_k.tolist(),
            "gap_k": self._gap_k.tolist(),
            "full_kw": self._full_kw,
            "steps_to_fit": self._steps_to_fit,
        }

    @property
    def indoor_c(self) -> float:
        """What the room should be now."""
        return self._imaged(float(self._nodes_c[0]))

    @property
    def slack_k(self) -> float:
        """How far off that may have got since the last believed reading."""
        return min(float(self._slack_k[0]), _MOST_SLACK_K if self.is_seasoned else np.inf)

    @property
    def days(self) -> float:
        """How long a log it was fitted to."""
        return self._fit["days"] if self._fit else 0.0

    @property
    def is_seasoned(self) -> bool:
        """Whether it was fitted to a day of readings. Until then it is young."""
        return self.days >= 1

    @property
    def usual_k(self) -> float:
        """How far it strayed from the readings of that log."""
        return self._fit["usual_k"] if self._fit else 0.0

    @property
    def full_w(self) -> float:
        """The most power that the heaters have drawn in a step."""
        return 1e3 * self._full_kw

    @property
    def resolution_k(self) -> float:
        """The smallest step between two of the readings; 0 if they are all the same."""
        readings_c = self._rows["measured_c"][np.isfinite(self._rows["measured_c"])]
        return float(min(np.diff(np.unique(readings_c)), default=0))

    def begin_at(self, indoor_c: float) -> None:
        """Give it a first temperature, if it has none."""
        if not self._has_begun:
            self._nodes_c[:] = self._imaged(indoor_c)

    def shift(self, by_k: float) -> None:
        """Move the whole room."""
        self._nodes_c += self._sign * by_k

    def recent(self, steps: int) -> tuple[Floats, Floats]:
        """Return the readings of the last steps, newest first, and what it now holds them to be."""
        readings_c, changes_k = (
            self._rows[column][: -steps - 1 : -1].astype(float)
            for column in ("measured_c", "change_k")
        )
        return self._imaged(readings_c), self._imaged(self._nodes_c[0] - np.cumsum(changes_k))

    def disbelieve(self, steps: int) -> None:
        """Drop the readings of the last steps."""
        first = max(len(self._rows) - steps, 0)
        self._rows["measured_c"][first:], self._rows["usual"][first:] = np.nan, 0

    def fit_soon(self) -> None:
        """Fit it again as soon as the newest readings are no longer held out."""
        self._steps_to_fit = min(self._steps_to_fit, STEPS_PER_HOUR)

    def advance(
        self,
        reading_c: float | None,
        weather: tuple[float, float],
        power_w: float,
        *,
        is_known: bool,
        is_usual: bool,
        is_held: bool,
    ) -> None:
        """Run a step from its believed reading, if any. Unless `is_known`, its heat is a guess."""
        outdoor_c, sun = self._imaged(weather[0]), self._sign * weather[1]
        power_kw, before_c = min(power_w / 1e3, 6e4), self._nodes_c[0]
        self._full_kw = max(self._full_kw, power_kw)
        share = power_kw / ((self._fit["full_kw"] if self._fit else self._full_kw) or 1)
        if is_known or not is_held:
            self._nodes_c = self._matrix @ [*self._nodes_c, *inputs_of(outdoor_c, sun, share)]
        self._gap_k = self._matrix[:, :2] @ self._gap_k
        doubt = 0.0 if is_known else 1.0
        if is_known and is_usual and reading_c is None:
            doubt = share * (_DOUBT if self.is_seasoned else _YOUNG_DOUBT)
        self._slacken(doubt)
        is_learned = is_known and is_usual and reading_c is not None
        reading_c = np.nan if reading_c is None else self._imaged(reading_c)
        change_k = self._nodes_c[0] - before_c
        self._rows.append(reading_c, outdoor_c, sun, power_kw, change_k, is_learned)
        self._steps_to_fit -= is_learned
        if self._steps_to_fit <= 0:
            learned = int(self._rows["usual"].astype(int).sum())
            self._steps_to_fit = min(max(learned // 2, STEPS_PER_HOUR), STEPS_PER_DAY)
            with suppress(ValueError), np.errstate(all="ignore"):  # the last fit then stays
                self._refit()

    def miss(self, steps: int, may_cool: bool) -> None:
        """Let steps pass of which nothing is known. The room is taken to be as it was.

        It may have cooled instead, or the clock was wrong and no time has passed: so a gap gives
        no slack that a reading could move it by.
        """
        if not steps or not len(self._rows):
            return
        self._rows["usual"][-1] = 0  # the next reading does not follow from it
        steps = min(steps, _ROWS)
        if self.is_seasoned:
            for _ in range(steps):
                self._slacken(1.0)
        if may_cool:
            unheated = inputs_of(float(self._rows["outdoor_c"][-1]), 0.0, 0.0)
            cooled_c = self._nodes_c + self._gap_k
            for _ in range(steps):
                cooled_c = self._matrix @ [*cooled_c, *unheated]
            self._gap_k = cooled_c - self._nodes_c

    def cooling_k(self, reading_c: float) -> float:
        """Return by how much the room changed in a gap, if this first reading after it is right."""
        return float(self._sign * self._cooled_share(reading_c) * self._gap_k[0])

    def end_gap(self, reading_c: float | None, error_k: float) -> None:
        """Take in the first reading after steps without one, or None if it is not believed.

        `error_k` is by how much the last believed reading was off. Only a young expectation is
        moved by its slack: a drift would pass through that of a seasoned one.
        """
        if reading_c is not None:
            if share := self._cooled_share(reading_c):
                self._nodes_c += share * self._gap_k
                self._rows["change_k"][-1] += share * self._gap_k[0]
            if self.slack_k and not self.is_seasoned:
                unexplained_k = self._sign * (reading_c - self.indoor_c - error_k)
                self._nodes_c += self._slack_k * np.clip(unexplained_k / self.slack_k, -1, 1)
                self._slack_k[:] = 0
        self._gap_k = np.zeros(2)

    def _cooled_share(self, reading_c: float) -> float:
        """Return how much of a gap's cooling a reading shows: 0 if it shows something else."""
        if not self._gap_k[0]:
            return 0.0
        change_k = self._imaged(reading_c) - self._nodes_c[0]
        share = float(change_k / self._gap_k[0])
        if not self.is_seasoned and 1 / _YOUNG_PACE < share < _YOUNG_PACE:
            return share
        return float(abs(change_k - self._gap_k[0]) < min(abs(change_k), _COOLED_K))

    def _slacken(self, share: float) -> None:
        self._slack_k = self._matrix[:, :2] @ self._slack_k + self._matrix[:, 2 + HEAT] * share

    @property
    def _has_begun(self) -> bool:
        return bool(np.isfinite(self._nodes_c).all())

    def _imaged(self, temperature_c: Any) -> Any:
        return temperature_c if self._sign > 0 else mirrored_c(temperature_c)

    def _take(self, fitted: dict[str, Any] | None) -> None:
        self._fit = fitted
        self._matrix = np.array(fitted["transition"]) if fitted else _assumed(self._full_output_k)

    @on_one_thread()
    def _refit(self) -> None:
        measured_c, outdoor_c, ghi_w_m2, power_kw, _, usual = self._rows.table().astype(float).T
        usual = usual > 0
        used = usual & (np.cumsum(usual) <= (1 - _HELD_OUT) * usual.sum())
        # Nor is it fitted to a reading that has come to rest, and may yet turn out stuck.
        is_resting = spreads_k(smoothed_c(measured_c[usual][::-1])) <= _RESTING_K
        used[np.flatnonzero(usual)[::-1][: is_resting.sum() + 2]] = False
        least = max(STEPS_PER_HOUR / 2, 0.8 * self.days * STEPS_PER_DAY)  # after days of faults
        if used.sum() < least or not (full_kw := power_kw[used].max()):
            return
        whole = RoomLog(
            measured_c=measured_c, outdoor_c=outdoor_c, ghi_w_m2=ghi_w_m2, heat_w=power_kw / full_kw
        )
        log, noise_k = whole.only(used), self._fit["noise_k"] if self._fit else 0.1
        start = np.zeros(len(_PRIORS.centres))
        if self._fit and self.days > 1:  # a few hours can mislead a fit, and the next from there
            start = np.array(self._fit["parameters"])
        found = best_parameters(log, self._grey_box_at, start, noise_k, _MOST_ITERATIONS)
        room = self._grey_box_at(found.parameters, found.noise_k)
        heated_k = np.tile(room.forcing[:, HEAT], (2 * STEPS_PER_HOUR + 1, 1))
        answer_k = open_loop_c(room.transition, heated_k, np.zeros(1), np.ones(len(heated_k), bool))
        if not answer_k[-1, 0] > _LEAST_ANSWER_K:
            return
        if self._fit and self.is_seasoned:  # faults that passed unseen must not spoil a good fit
            earlier = self._grey_box_at(np.array(self._fit["parameters"]), noise_k)
            as_earlier = replace(whole, heat_w=power_kw / self._fit["full_kw"])
            if _typical_error_k(room, whole, usual) > _typical_error_k(earlier, as_earlier, usual):
                return
        blind_c = open_loop_c(room.transition, room.forcing_k(log), log.measured_c, log.follows)
        errors_k = log.measured_c - blind_c[:, 0]
        air_c, mass_c = room.filter(whole.only(usual)).states_c[-1]
        if np.isfinite([*errors_k, air_c, mass_c, *room.matrix.flat]).all():
            self._nodes_c[1] = self._nodes_c[0] + mass_c - air_c
            self._take(
                {
                    "parameters": found.parameters.tolist(),
                    "noise_k": room.sensor_noise_k,
                    "transition": room.matrix.tolist(),
                    "full_kw": float(full_kw),
                    "days": max(float(used.sum() / STEPS_PER_DAY), min(self.days, 1.0)),
                    "usual_k": float(np.percentile(np.abs(errors_k), 95)),
                }
            )

    def _grey_box_at(self, parameters: Floats, noise_k: float) -> GreyBox:
        """Turn its own coordinates, which are of the steady state, into relative ones."""
        values = _PRIORS.values(parameters)
        loss = np.logaddexp(0, values[2]) - values[0]  # of air and mass together, per hour
        values[0] = loss - np.logaddexp(0, values[3])
        values[[4, 6]] += loss, loss + np.log(self._full_output_k)
        return relative_grey_box(RELATIVE.parameters(values), noise_k)


def _typical_error_k(room: GreyBox, log: RoomLog, usual: Bools) -> float:
    """Return the median error of a room that runs through a whole log without its readings."""
    first = int(np.argmax(usual))
    follows, measured_c = np.ones(len(usual) - first, bool), log.measured_c[first:]
    blind_c = open_loop_c(room.transition, room.forcing_k(log)[first:], measured_c, follows)
    return float(np.median(np.abs(measured_c - blind_c[:, 0])[usual[first:]]))


def smoothed_c(readings_c: Floats) -> Floats:
    """Return the means of three readings in a row."""
    return np.convolve(readings_c, np.ones(3) / 3, "valid")


def spreads_k(values_c: Floats) -> Floats:
    """Return the range of the first value, of the first two, and so on."""
    return np.maximum.accumulate(values_c) - np.minimum.accumulate(values_c)


def _assumed(full_output_k: float) -> Floats:
    """Return the grey box's matrix for a room of one node, which loses a watt a kelvin."""
    air = Network.of_room(
        air_conductance_w_k=1,
        mass_conductance_w_k=0,
        air_capacity_j_k=_ASSUMED_HOURS * HOUR_S,
        mass_capacity_j_k=1,
        solar_aperture_m2=_ASSUMED_SUN_K_PER_W_M2,
        solar_to_air=1,
    ).discretised()[0]
    return np.array([[*air[:4], air[4] * full_output_k, 0, 0]] * 2)
