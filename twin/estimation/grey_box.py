"""A two-node room fitted to a log, by the Kalman filter's likelihood.

A log of on and off cannot tell a strong heater in a large room from a weak one in a small room,
and a plan need not know. So all figures are relative to the air's heat capacity.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.core.time import HOUR_S, STEPS_PER_DAY
from heatlab.twin.estimation.filter import Filtered, filtered, most_probable
from heatlab.twin.home.network import COP_RATED_AT_C, Network

# Each parameter's prior centre and spread. The spreads span flats and halls alike: they only
# hold what the log says nothing of, such as the sun in the first night.
_PRIORS = {
    "log of the air's loss, per hour": (np.log(0.1), 2.0),
    "log of the air's exchange with the mass, per hour": (np.log(1.0), 2.0),
    "log of the mass's capacity over the air's": (np.log(10.0), 2.0),
    "log of the mass's loss over the air's": (np.log(0.1), 2.0),
    "log of the sun's gain, K/h per kW/m²": (np.log(2.0), 2.0),
    "logit of the sun's part that heats the air": (0.0, 2.0),
    "log of the heater's output, K/h": (np.log(3.0), 2.0),
    "change of that output per kelvin outdoors": (0.0, 0.02),
    "other gains over that output": (0.0, 0.1),
    "log of the air's disturbance over the sensor's noise": (np.log(0.1), 2.0),
    "log of the mass's disturbance over the sensor's noise": (np.log(0.03), 2.0),
}
_CENTRES, _SPREADS = np.array(list(_PRIORS.values())).T
_MOST_SPREADS = 5.0
_YOUNG_ROWS = 3 * STEPS_PER_DAY
_MOST_ITERATIONS = 30


def drivers(outdoor_c: Any, ghi_w_m2: Any, on: Any) -> list[Any]:
    """Return what acts on a room in a step, in the order of a stepping matrix's later columns."""
    return [outdoor_c, ghi_w_m2, on, on * (outdoor_c - COP_RATED_AT_C), 0 * outdoor_c + 1]


@dataclass(frozen=True, eq=False)
class Log:
    """Readings, each with what then acted on the room until the next."""

    measured_c: Floats
    drivers: Floats  # a row a reading
    follows: Bools  # false after a gap


@dataclass(frozen=True, eq=False)
class GreyBox:
    """A fitted room."""

    parameters: Floats  # in spreads from the priors' centres
    sensor_noise_k: float = 0.1

    @classmethod
    def of(cls, values: Floats, sensor_noise_k: float) -> "GreyBox":
        """Return the room whose parameters have these values, in the terms of the priors."""
        return cls((values - _CENTRES) / _SPREADS, sensor_noise_k)

    @property
    def _values(self) -> Floats:
        return _CENTRES + _SPREADS * np.clip(self.parameters, -_MOST_SPREADS, _MOST_SPREADS)

    def stepping(self) -> Floats:
        """Return the matrix from air, mass and the `drivers` to air and mass a step later."""
        loss, exchange, capacity, envelope, sun, odds, heat = np.exp(self._values[:7])
        heat_slope, other_gains = self._values[7:9]
        network = Network.of_room(
            air_conductance_w_k=loss,
            mass_conductance_w_k=exchange,
            air_capacity_j_k=HOUR_S,  # so that a watt is a kelvin an hour
            mass_capacity_j_k=HOUR_S * capacity,
            solar_aperture_m2=sun / 1e3,
            solar_to_air=odds / (1 + odds),
            envelope_conductance_w_k=loss * envelope,
        ).discretised()
        heating = np.outer(network[:, 4] * heat, [1, heat_slope, other_gains])
        return np.hstack([network[:, :4], heating])

    def filter(self, log: Log) -> Filtered:
        """Return the estimated temperatures along a log."""
        stepping, disturbances = self.stepping(), np.exp(2 * self._values[9:])
        pushes_k = log.drivers @ stepping[:, 2:].T
        one_kelvin = self.sensor_noise_k**-2
        return filtered(
            stepping[:, :2], pushes_k, log.measured_c, log.follows, disturbances, one_kelvin
        )


def fit(log: Log, earlier: GreyBox | None = None) -> GreyBox:
    """Return the most probable room. An earlier fit makes it quick."""
    starts = [] if earlier is None else [earlier]
    if earlier is None or len(log.measured_c) < _YOUNG_ROWS:  # a few hours can mislead a fit
        starts.append(_refined(log, GreyBox(np.zeros(len(_PRIORS))))[1])
    return min((_refined(log, start) for start in starts), key=lambda found: found[0])[1]


def _refined(log: Log, start: GreyBox) -> tuple[float, GreyBox]:
    """Return the negative log posterior, and the room that minimises it."""

    def surprises(parameters: Floats) -> tuple[Floats, Floats]:
        _, surprises_k, variances, _ = GreyBox(parameters, start.sensor_noise_k).filter(log)
        return surprises_k, variances

    tolerance = 0.2 / len(log.measured_c)  # a tenth of a unit of log-likelihood
    found = most_probable(
        surprises, start.parameters, start.sensor_noise_k, tolerance, _MOST_ITERATIONS
    )
    return found.misfit, GreyBox(found.parameters, found.noise_k)
