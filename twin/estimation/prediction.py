"""Predicting the indoor temperature hours ahead, given the weather and the heat that came.

A twin's rival is ARX, a linear autoregressive model with inputs: the black box that it must match.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.linalg import companion
from scipy.signal import lfilter

from heatlab.twin.core.arrays import Floats
from heatlab.twin.estimation.filter import open_loop_c
from heatlab.twin.estimation.fit import Fit
from heatlab.twin.estimation.room_log import CONSTANT, HEAT, OUTDOOR, SUN, RoomLog

ORDERS = (1, 2, 3, 4, 6, 8, 12, 24)


def predicted_c(found: Fit, log: RoomLog, steps: int) -> Floats:
    """Return each row's temperature as predicted `steps` rows before, or NaN across a long gap."""
    grey_box, throughout = found.grey_box(log), np.ones(len(log), bool)
    # The room is linear: a prediction is any blind run, plus what is left of that run's error.
    run_c = open_loop_c(grey_box.transition, grey_box.forcing_k(log), np.zeros(1), throughout)
    left = np.linalg.matrix_power(grey_box.transition, steps)[0]
    return run_c[:, 0] + from_before((grey_box.filter(log).states_c - run_c) @ left, log, steps)


def rms(errors_k: Floats) -> float:
    """Return the root mean square of the errors that are known, or NaN."""
    known_k = errors_k[np.isfinite(errors_k)]
    return float(np.sqrt(np.mean(known_k**2))) if len(known_k) else np.nan


def from_before(values: Floats, log: RoomLog, steps: int) -> Floats:
    """Return for each row the value of `steps` rows before, unless a long gap lies between."""
    stretch, shifted = np.cumsum(~log.follows), np.full(len(log), np.nan)
    shifted[steps:] = np.where(stretch[steps:] == stretch[:-steps], values[:-steps], np.nan)
    return shifted


@dataclass(frozen=True, eq=False)
class Arx:
    """The next temperature, from the last `order` temperatures and inputs, and a constant."""

    order: int
    weights: Floats

    @classmethod
    def fit(cls, log: RoomLog, order: int) -> Self:
        """Return the least-squares fit."""
        terms = np.column_stack([_lags(latest_c(log), order), _inputs(log, order)])[:-1]
        read = np.flatnonzero(np.isfinite(log.measured_c))
        age = (
            np.arange(len(log)) - pd.Series(read, read).reindex(range(len(log))).ffill().to_numpy()
        )
        # Readings may be sparser than rows, but a row after a gap would teach nonsense.
        sound = (age < np.percentile(np.diff(read), 90)) & ~log.doubted & log.follows
        rows = _lags(sound, order)[:-1].all(axis=1) & log.scored[1:]
        rows[: order - 1] = False
        terms = terms[rows]
        sizes = np.abs(terms).max(axis=0, initial=1e-9)
        weights = np.linalg.lstsq(terms / sizes, log.measured_c[1:][rows], rcond=1e-10)[0]
        return cls(order, weights / sizes)

    def predicted_c(self, log: RoomLog, steps: int) -> Floats:
        """Return each row's temperature as predicted `steps` rows before."""
        own, others = np.split(self.weights, [self.order])
        feedback = np.r_[1, -own]
        response = lfilter([1], feedback, np.eye(1, steps)[0])
        driven_c = lfilter(np.r_[0, response], [1], _inputs(log, self.order) @ others)
        left = np.linalg.matrix_power(companion(feedback), steps)[0]
        return driven_c + from_before(_lags(latest_c(log), self.order) @ left, log, steps)


def latest_c(log: RoomLog) -> Floats:
    """Return the newest reading at each row."""
    return np.asarray(pd.Series(log.measured_c).ffill(), np.float64)


def _inputs(log: RoomLog, order: int) -> Floats:
    lagged = [_lags(log.inputs[:, column], order) for column in (OUTDOOR, SUN, HEAT)]
    return np.column_stack([*lagged, log.inputs[:, CONSTANT]])


def _lags(values: np.ndarray, order: int) -> Floats:
    """Return each value beside those before it, newest first. The first stands for earlier ones."""
    padded = np.r_[np.full(order - 1, values[0]), values]
    return np.lib.stride_tricks.sliding_window_view(padded, order)[:, ::-1]
