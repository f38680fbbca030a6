"""For how long each row holds: its own step, or until the next row of an irregular log."""

import math

import numpy as np
import pandas as pd

from heatlab.twin.arrays import Floats
from heatlab.twin.clock import DAY_S, HOUR_S, STEP_S, iso
from heatlab.twin.data.context import Context, duration

ON_CHANGE_S = DAY_S
"""For how long a sensor that reports on change may be silent."""


def reach(
    time_s: Floats, values: Floats, stated_s: Floats | None, context: Context
) -> tuple[Floats, bool]:
    """Return the moment until which each row holds, and whether the rows keep a rhythm."""
    if stated_s is None and len(time_s) > 1:
        until_s = time_s + (time_s[1] - time_s[0])
        if until_s[0] - time_s[0] <= DAY_S and np.array_equal(until_s[:-1], time_s[1:]):
            return until_s, True  # the usual case, quickly
    next_s = np.r_[time_s[1:], math.inf]
    step_s = _own_steps(time_s)
    if stated_s is not None and np.isfinite(stated_s).any():
        fallback_s = np.nanmedian(stated_s) if step_s is None else step_s
        step_s = np.where(np.isfinite(stated_s), stated_s, fallback_s)
    if step_s is not None:
        return np.where(next_s - time_s < step_s + 0.001, next_s, time_s + step_s), True
    usual_s = _usual_s(time_s)
    if np.mean(np.abs(np.diff(time_s) - usual_s) < 0.2 * usual_s) > 0.8:
        patience_s = 1.5 * usual_s  # a rhythm with jitter
    elif (np.diff(values) != 0).all():
        return reach_on_change(time_s, time_s[-1], ON_CHANGE_S, context), False
    else:
        patience_s = usual_s + context.max_gap_s
    return np.where(next_s - time_s > patience_s, time_s + usual_s, next_s), False


def calendar_spans_s(time_s: Floats, are_amounts: bool, *, ends: bool) -> Floats | None:
    """Return the lengths of rows that are local days, or amounts by the week or the month."""
    if len(time_s) < 2 or time_s[-1] - time_s[0] < (DAY_S - HOUR_S) * (len(time_s) - 1):
        return None
    steps_s = np.diff(time_s)
    usual_s = np.sort(steps_s)[(len(steps_s) - 1) // 2]
    is_whole = np.isin(steps_s % DAY_S, (0, HOUR_S, DAY_S - HOUR_S)).all()
    if not is_whole or not (are_amounts or usual_s <= DAY_S + HOUR_S):
        return None
    spans_s = np.where(steps_s < 1.12 * usual_s, steps_s, usual_s)
    outer_s = round(usual_s / DAY_S) * DAY_S
    if 28 * DAY_S <= outer_s <= 31 * DAY_S:
        within_s = time_s[0] - outer_s / 2 if ends else time_s[-1] + outer_s / 2
        outer_s = pd.Timestamp(within_s, unit="s").days_in_month * DAY_S
    return np.r_[outer_s, spans_s] if ends else np.r_[spans_s, outer_s]


def reach_on_change(
    time_s: Floats, log_end_s: float, patience_s: float, context: Context
) -> Floats:
    """Hold each state until the next one or the log's end, unless that tries the patience."""
    usual_s = _usual_s(time_s)
    next_s = np.r_[time_s[1:], log_end_s + min(usual_s, STEP_S)]
    until_s = np.where(next_s - time_s > patience_s, time_s + usual_s, next_s)
    quiet = int(np.argmax(until_s - time_s))
    if (quiet_s := until_s[quiet] - time_s[quiet]) > context.max_gap_s:
        context.note(
            f"the log reports on change, so the state of {iso(time_s[quiet])} "
            f"is held for {duration(quiet_s)}"
        )
    return until_s


def _usual_s(time_s: Floats) -> float:
    return min(float(np.median(np.diff(time_s))), HOUR_S) if len(time_s) > 1 else STEP_S


def _own_steps(time_s: Floats) -> Floats | None:
    """Return the resolution at each of these rising moments, or None if they are irregular.

    A spacing counts as a resolution where it repeats, so that a change from hours to
    quarter-hours is told from missing rows.
    """
    if len(time_s) == 1:
        return np.array([float(STEP_S)])
    spacing_s = np.round(np.diff(time_s), 3)
    starts = np.flatnonzero(np.r_[True, spacing_s[1:] != spacing_s[:-1]])
    lengths = np.diff(np.r_[starts, len(spacing_s)])
    usual_s = np.sort(spacing_s)[(len(spacing_s) - 1) // 2]
    run_s = spacing_s[starts]
    repeats = (lengths >= np.where(run_s == HOUR_S, 2, 3)) & (run_s <= HOUR_S)
    settled = np.repeat(repeats | (run_s == usual_s), lengths)
    if settled.mean() < 0.5 or usual_s > DAY_S + HOUR_S or (usual_s < 1 and not repeats.any()):
        return None
    # Rows off the rhythm are a sign of a log that reports on change.
    latest = np.maximum.accumulate(np.where(settled, np.arange(len(settled)), settled.argmax()))
    step_s = spacing_s[latest]
    if step_s.min() <= 0 or np.mean(spacing_s % step_s.min() != 0) > 0.1:
        return None
    return np.r_[step_s, min(step_s[-1], spacing_s[-1])]
