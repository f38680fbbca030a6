"""When within its row the heat came, which a logger's one figure a row leaves open."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from heatlab.twin.calibration.room_log import RoomLog
from heatlab.twin.clock import STEP_S

_OFF_SHARE = 0.03


def _late(share: float, log: RoomLog) -> RoomLog:
    """Take a share of each step's heat from the next row."""
    next_w = np.r_[log.heat_w[1:], log.heat_w[-1]]
    return replace(log, heat_w=(1 - share) * log.heat_w + share * next_w)


def _switched(log: RoomLog) -> RoomLog:
    """Return 5-minute rows, in which a long row's heat is one burst beside its busier neighbour."""
    parts = log.step_s // STEP_S
    shares = (np.abs(log.heat_w) / log.peak_heat_w).clip(1e-9, 1)[:, None]
    around = np.pad(np.nan_to_num(shares[:, 0]), 1, "edge")
    starts = (1 - shares) * (1 + np.sign((around[2:] - around[:-2]).round(2)))[:, None] / 2
    delivered = ((np.linspace(0, 1, parts + 1) - starts) / shares).clip(0, 1)
    measured_c = np.full(len(log) * parts, np.nan)
    measured_c[::parts] = log.measured_c
    return replace(
        log,
        step_s=STEP_S,
        measured_c=measured_c,
        outdoor_c=log.outdoor_c.repeat(parts),
        ghi_w_m2=log.ghi_w_m2.repeat(parts),
        heat_w=(np.diff(delivered) * parts * log.heat_w[:, None]).ravel(),
    )


TIMINGS: dict[str, Callable[[RoomLog], RoomLog]] = {
    "held": lambda log: log,
    "sampled": partial(_late, 0.5),
    "ending": partial(_late, 1.0),
    "switched": _switched,
    "ending-switched": lambda log: _switched(_late(1.0, log)),
}
# For each that makes more rows, the timing that moves the heat as far as whole rows can.
IN_OWN_ROWS = {"switched": "held", "ending-switched": "ending"}


def possible_timings(log: RoomLog) -> list[str]:
    """Return the timings that a log may have, the usual one first."""
    shares = np.abs(log.heat_w) / log.peak_heat_w
    is_cycling = (shares < _OFF_SHARE).any() and (np.abs(shares - 0.5) < 0.5 - _OFF_SHARE).any()
    can_switch = is_cycling and log.step_s > STEP_S and log.step_s % STEP_S == 0
    return [name for name in TIMINGS if name not in IN_OWN_ROWS or can_switch]
