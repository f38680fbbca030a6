"""The grey box: a thermal network, with the noise that its Kalman filter allows for.

Planners, the follower, the expectation and calibration all fit this one model. They differ in their
priors, and in the coordinates that they search. Calibration's are in `fit`, and have watts. Those
here are *relative* to the air's heat capacity: a log of on and off cannot tell a strong heater in a
large room from a weak one in a small room, and a plan need not know.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.time import HOUR_S, STEP_S, STEPS_PER_DAY
from heatlab.twin.estimation.filter import BestFit, Filtered, filtered, most_probable
from heatlab.twin.estimation.room_log import HEAT, RoomLog
from heatlab.twin.home.network import Network

_YOUNG_ROWS = 3 * STEPS_PER_DAY
_MOST_ITERATIONS = 30


@dataclass(frozen=True, eq=False)
class GreyBox:
    """A network of any number of nodes, in steps of a log's length."""

    matrix: Floats  # from the nodes and a log's `inputs` to the nodes a step later
    disturbances: Floats  # the variance that a step adds to each node, over the sensor's
    sensor_noise_k: float
    unknown_k: float = 1.0  # how far a hidden node may be from the air after a gap
    full_heat: float = 1.0  # in the log's unit: how far off a guess of the heat may be
    hourly_gains: Floats | None = None  # heat by the hour of the day, in the log's unit
    per_gain_k: Floats | None = None  # what a unit of them adds to each node, if not what heat adds
    wanders: bool = False  # whether the last state is no node, but gains that come and go

    @staticmethod
    def matrix_of(
        network: Network,
        step_s: int = STEP_S,
        *,
        watts: float = 1.0,
        slope_per_k: float = 0.0,
        gains: float = 0.0,
    ) -> Floats:
        """Return the `matrix` of a network that gets `watts` for each unit of a log's heat.

        That changes by `slope_per_k` of itself with the outdoor temperature. Steady `gains` are in
        the log's unit, and come in by the network's last heat input.
        """
        stepped = network.discretised(step_s)
        first = len(stepped) + HEAT
        heating = stepped[:, [first, first, -1]] * watts * np.array([1, slope_per_k, gains])
        return np.concatenate([stepped[:, :first], heating], axis=1)

    def with_wandering_gains(self, kept: float, variance: float) -> Self:
        """Return it with gains that nobody logs, of which a share is `kept` after each step.

        Their state is what they add to the air in a step, and has this `variance`.
        """
        assert self.per_gain_k is not None
        nodes = len(self.matrix)
        matrix = np.zeros((nodes + 1, self.matrix.shape[1] + 1))
        matrix[:nodes, :nodes], matrix[:nodes, nodes + 1 :] = self.transition, self.forcing
        matrix[:nodes, nodes], matrix[nodes, nodes] = self.per_gain_k / self.per_gain_k[0], kept
        return replace(
            self,
            matrix=matrix,
            disturbances=np.append(self.disturbances, variance * (1 - kept**2)),
            per_gain_k=np.append(self.per_gain_k, 0),
            wanders=True,
        )

    @property
    def transition(self) -> Floats:
        """The transition matrix."""
        return self.matrix[:, : len(self.matrix)]

    @property
    def forcing(self) -> Floats:
        """What a unit of each input adds to each node in a step."""
        return self.matrix[:, len(self.matrix) :]

    def forcing_k(self, log: RoomLog) -> Floats:
        """Return what each row's weather, heat and gains add to each node."""
        forcing_k = log.inputs @ self.forcing.T
        if self.hourly_gains is not None:
            per_gain_k = self.forcing[:, HEAT] if self.per_gain_k is None else self.per_gain_k
            hourly_k = np.outer(self.hourly_gains, per_gain_k)
            forcing_k += hourly_k.take(log.hour_of_day, axis=0)
        return forcing_k

    def filter(self, log: RoomLog) -> Filtered:
        """Return the estimated temperatures along a log."""
        return self.filter_each([log])[0]

    def filter_each(self, logs: Sequence[RoomLog]) -> list[Filtered]:
        """Likewise, along logs that differ only in their readings."""
        log, per_k2 = logs[0], self.sensor_noise_k**-2
        transition, forcing_k = self.transition, self.forcing_k(log)
        doubts = log.doubted * ((self.forcing[0, HEAT] * self.full_heat) ** 2 * per_k2)
        noise = self.disturbances, self.unknown_k**2 * per_k2, doubts, self.wanders
        return [
            filtered(transition, forcing_k, one.measured_c, log.follows, *noise) for one in logs
        ]


@dataclass(frozen=True, eq=False)
class Priors:
    """Normal priors. A search moves *parameters*, which count spreads from their centres."""

    centres: Floats
    spreads: Floats
    most_spreads: float = 5.0

    @classmethod
    def of(cls, pairs: Iterable[tuple[float, float]], most_spreads: float = 5.0) -> Self:
        """Return the priors with these centres and spreads."""
        centres, spreads = np.array(list(pairs)).T
        return cls(centres, spreads, most_spreads)

    def values(self, parameters: Floats) -> Floats:
        """Return the coordinates that parameters stand for."""
        return self.centres + self.spreads * parameters.clip(-self.most_spreads, self.most_spreads)

    def parameters(self, values: Floats) -> Floats:
        """Return the parameters that stand for coordinates."""
        return (values - self.centres) / self.spreads


def best_parameters(
    log: RoomLog,
    grey_box_at: Callable[[Floats, float], GreyBox],
    start: Floats,
    noise_k: float,
    most_iterations: int,
) -> BestFit:
    """Search from `start`. `grey_box_at` takes parameters, and the sensor's noise."""

    def innovations(parameters: Floats) -> tuple[Floats, Floats]:
        return grey_box_at(parameters, noise_k).filter(log)[1:3]

    tolerance = 0.2 / len(log)  # a tenth of a unit of log-likelihood
    return most_probable(innovations, start, noise_k, tolerance, most_iterations)


# The spreads span flats and halls alike: they only hold what the log says nothing of, such as the
# sun in the first night.
RELATIVE = Priors.of(
    [
        (np.log(0.1), 2.0),  # log of the air's loss, per hour
        (np.log(1.0), 2.0),  # log of the air's exchange with the mass, per hour
        (np.log(10.0), 2.0),  # log of the mass's capacity over the air's
        (np.log(0.1), 2.0),  # log of the mass's loss over the air's
        (np.log(2.0), 2.0),  # log of the sun's gain, K/h per kW/m²
        (0.0, 2.0),  # logit of the sun's part that heats the air
        (np.log(3.0), 2.0),  # log of the heater's output, K/h
        (0.0, 0.02),  # change of that output per kelvin outdoors
        (0.0, 0.1),  # other gains over that output
        (np.log(0.1), 2.0),  # log of the air's disturbance over the sensor's noise
        (np.log(0.03), 2.0),  # log of the mass's disturbance over the sensor's noise
    ]
)


def relative_grey_box(parameters: Floats, sensor_noise_k: float) -> GreyBox:
    """Return the room at parameters of `RELATIVE`. Its log's heat is a share of the full output."""
    values = RELATIVE.values(parameters)
    loss, exchange, capacity, envelope, sun, odds, heat = np.exp(values[:7])
    network = Network.of_room(
        air_conductance_w_k=loss,
        mass_conductance_w_k=exchange,
        air_capacity_j_k=HOUR_S,  # so that a watt is a kelvin an hour
        mass_capacity_j_k=HOUR_S * capacity,
        solar_aperture_m2=sun / 1e3,
        solar_to_air=odds / (1 + odds),
        envelope_conductance_w_k=loss * envelope,
    )
    matrix = GreyBox.matrix_of(network, watts=heat, slope_per_k=values[7], gains=values[8])
    return GreyBox(matrix, np.exp(2 * values[9:]), sensor_noise_k)


@dataclass(frozen=True, eq=False)
class RelativeFit:
    """A fit in relative coordinates. Its fields are stored as they are named."""

    parameters: Floats
    sensor_noise_k: float = 0.1

    @classmethod
    def of(cls, log: RoomLog, earlier: Self | None = None) -> Self:
        """Return the most probable room. An earlier fit makes it quick."""

        def refined(start: RelativeFit) -> BestFit:
            near = start.parameters, start.sensor_noise_k
            return best_parameters(log, relative_grey_box, *near, _MOST_ITERATIONS)

        starts = [] if earlier is None else [earlier]
        if earlier is None or len(log) < _YOUNG_ROWS:  # a few hours can mislead a fit
            starts.append(cls(*refined(cls(np.zeros(len(RELATIVE.centres))))[:2]))
        return cls(*min(map(refined, starts), key=lambda found: found.misfit)[:2])

    def grey_box(self) -> GreyBox:
        """Return the fitted room."""
        return relative_grey_box(self.parameters, self.sensor_noise_k)
