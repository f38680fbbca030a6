"""A fitted room, and the Kalman filter that goes with it."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from heatlab.twin.arrays import Floats
from heatlab.twin.calibration.coordinates import AXES, heat_loss_w_k, keys_at, room_with
from heatlab.twin.calibration.room_log import RoomLog
from heatlab.twin.calibration.uncertainty import Uncertainty
from heatlab.twin.clock import STEP_S
from heatlab.twin.estimation.kalman import Filtered, filtered
from heatlab.twin.plant.network import Network
from heatlab.twin.plant.room import GainPeriod, Room

DISTURBANCES = ("log_air_disturbance", "log_mass_disturbance")  # in 5 minutes, over the sensor's
PERIOD_H = 2
DAILY_GAINS = tuple(f"log_gain_from_{hour}" for hour in range(0, 24, PERIOD_H))
Gains = Literal["none", "constant", "daily"]
GAIN_AXES: dict[Gains, tuple[str, ...]] = {
    "none": (),
    "constant": ("gain_w",),
    "daily": DAILY_GAINS,
}
_MOST_GAIN_W = 1e6
_UNKNOWN_MASS_K = 3.0


@dataclass(frozen=True, eq=False)
class Fit:
    """A room, with the noise of its sensor and the size of what else disturbs it."""

    structure: str
    point: dict[str, float]
    gains: Gains = "none"
    sensor_noise_k: float = 0.1
    misfit: float = np.inf  # the negative log posterior, but for a constant
    spacing_h: float = 0  # between the readings that it was fitted to; 0 for all
    covariance: list[list[float]] | None = None  # over the axes of the room

    @property
    def keys(self) -> dict[str, Any]:
        return keys_at(self.structure, self.point)

    @property
    def daily_gains_w(self) -> Floats:
        """The gains in each period of the day; empty unless they follow the clock."""
        return np.exp([self.point[axis] for axis in DAILY_GAINS if axis in self.point])

    @property
    def heat_loss_w_k(self) -> float:
        return float(heat_loss_w_k(self.keys))

    @property
    def uncertainty(self) -> Uncertainty:
        assert self.covariance is not None
        return Uncertainty(axes=[a for a in self.point if a in AXES], covariance=self.covariance)

    def room(self, base: Room) -> Room:
        """Return `base` with this network and these gains."""
        schedule = [
            GainPeriod(
                start=f"{number * PERIOD_H:02}:00",
                end=f"{(number + 1) * PERIOD_H:02}:00",
                internal_gain_w=min(round(gain_w), _MOST_GAIN_W),
            )
            for number, gain_w in enumerate(self.daily_gains_w.tolist())
        ]
        return room_with(base, self.keys).model_copy(update={"schedule": schedule})

    def stepping(self, step_s: int = STEP_S) -> Floats:
        """Return the matrix from air, mass and a log's `drivers` to air and mass a step later."""
        keys = self.keys
        gain_w = keys.pop("internal_gain_w")
        network = Network(**keys).stepping(step_s)
        return np.column_stack([network, network[:, 4] * gain_w])

    def pushes_k(self, stepping: Floats, log: RoomLog) -> Floats:
        """Return what each row's weather, heat and gains add to air and mass."""
        pushes_k = log.drivers @ stepping[:, 2:].T
        if self.gains == "daily":
            hourly_k = np.outer(self.daily_gains_w.repeat(PERIOD_H), stepping[:, 4])
            pushes_k += hourly_k.take(log.hour_of_day, axis=0)
        return pushes_k

    def filter(self, log: RoomLog) -> Filtered:
        """Return the estimated temperatures along a log."""
        return self.filters([log])[0]

    def filters(self, logs: list[RoomLog]) -> list[Filtered]:
        """Likewise, along logs that differ only in their readings."""
        log = logs[0]
        stepping, per_k2 = self.stepping(log.step_s), self.sensor_noise_k**-2
        transition, pushes_k = stepping[:, :2], self.pushes_k(stepping, log)
        doubts = log.doubted * ((stepping[0, 4] * log.peak_heat_w) ** 2 * per_k2)
        noise = disturbances(self.point, log), _UNKNOWN_MASS_K**2 * per_k2, doubts
        return [filtered(transition, pushes_k, one.measured_c, log.follows, *noise) for one in logs]


def disturbances(point: dict[str, float], log: RoomLog) -> Floats:
    """Return the variances that a step adds to air and mass, as multiples of the sensor's."""
    return np.exp([2 * point.get(axis, -np.inf) for axis in DISTURBANCES]) * log.step_s / STEP_S
