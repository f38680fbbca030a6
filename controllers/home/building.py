"""Identification of a building from ordinary running: a grey box, its filter and its fit.

The box has three nodes: the first zone's air, its mass, and the emitter. A fourth state is what
the box leaves out, as kelvins added to the outdoor temperature. Under a thermostat the room hardly
moves, so the data alone cannot settle every parameter. Each kind of emitter is therefore a prior,
and the kind whose fit explains the readings best is taken.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import expit

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.time import DAY_S, HOUR_S, QUARTER_S
from heatlab.twin.home.compiled import compiled, inlined
from heatlab.twin.home.network import Network

AIR, MASS, EMITTER, OFFSET = range(4)
OFFSET_FADES_S = 12 * HOUR_S

# Conductance to the air and from the water, in heat losses of the building; time constant [h].
EMITTERS = {"floor": (4.0, 3.0, 5.0), "radiators": (1.2, 5.0, 1.0), "air": (4.0, 2.0, 0.1)}
EMITTERS["light"] = EMITTERS["radiators"]  # in a building that has next to no mass of its own
_HARMONICS = 2  # of the gains over the day
# The spread of each parameter's prior, in the order of `_prior`.
_SPREADS = np.array([0.7, 1, 0.9, 1, 0.9, 0.6, 0.7, 0.7, 1, 1.5] + [0.3] * 2 + [2.5])
_SPREADS = np.append(_SPREADS, [0.4] * 2 * _HARMONICS)
_NOISES, _GAINS = slice(10, 12), slice(12, None)
_OFFSET_SPREAD_K = 0.7
_DRIFT_K = (0.01, 0.003, 0.02)  # of each node in a quarter-hour
_SUPPLY_NOISE_K = 0.7
_OUTLIER = 3.0  # standard deviations, beyond which an innovation counts less
_NUDGE = 1e-4
_JUDGED_QUARTERS, _MUCH_BETTER = 24, 0.8
_LIGHT_H = 16.0  # with this store, and 14 K below the room, it dips by 0.2 K
_MOST_WATER = 30.0  # heat losses: no real emitter takes heat from its water more readily


@dataclass(frozen=True, kw_only=True)
class BuildingLog:
    """Quarter-hours in a row. Temperatures are those at the end; NaN is not measured."""

    measured_c: Floats
    supply_c: Floats  # only where the unit heated the zones throughout
    outdoor_c: Floats
    ghi_w_m2: Floats
    heat_w: Floats
    wall_s: Floats
    noise_k: float  # of `measured_c`

    @cached_property
    def table(self) -> Floats:
        """A row a quarter-hour, as the filter takes it."""
        columns = self.outdoor_c, self.ghi_w_m2, self.heat_w, self.measured_c, self.supply_c
        return np.column_stack(columns)

    @cached_property
    def daily(self) -> Floats:
        """The terms of a daily pattern, a row each."""
        return _daily_terms(self.wall_s)


@dataclass(frozen=True, eq=False)
class Building:
    """A fitted grey box, or a stack of them if `parameters` has a leading axis."""

    emitter: str
    parameters: Floats
    reads_supply: bool = True  # as the emitter's temperature plus the water's lead

    @classmethod
    def usual(cls, emitter: str, rated_heat_w: float, reads_supply: bool = True) -> Self:
        """Return the prior's building, for a heat pump of this size."""
        return cls(emitter, _prior(emitter, rated_heat_w), reads_supply)

    @cached_property
    def loss_w_k(self) -> Any:
        """The heat loss to outdoors."""
        return np.exp(self.parameters[..., 0])

    @cached_property
    def emitter_w_k(self) -> Any:
        """The conductance from the emitter to the air."""
        return self.loss_w_k * np.exp(self.parameters[..., 5])

    @cached_property
    def water_w_k(self) -> Any:
        """The conductance from the supply water to the emitter."""
        return self.loss_w_k * np.exp(self.parameters[..., 6])

    @cached_property
    def _sensing(self) -> Floats:
        """The filter's two noises over their usual sizes, and the supply's lead [K/W] or NaN."""
        lead_k_w = (1 if self.reads_supply else np.nan) / self.water_w_k
        return np.array([*np.exp(self.parameters[..., _NOISES]).T, lead_k_w]).T.copy()

    @property
    def resistance_k_w(self) -> float:
        """From the supply water to the air, in steady state."""
        return float(1 / self.water_w_k + 1 / self.emitter_w_k)

    @cached_property
    def network(self) -> Network:
        """Its nodes, in the order `AIR`, `MASS`, `EMITTER`."""
        p, loss = self.parameters.T, self.loss_w_k
        nil = 0 * loss
        to_mass, to_emitter = loss * np.exp(p[4]), self.emitter_w_k
        by_air, sun_to_air, aperture = expit(p[1]), expit(p[9]), loss * np.exp(p[8])
        stored = loss * np.exp(p[2]), loss * np.exp(p[3]), to_emitter * np.exp(p[7])
        links = [[nil, to_mass, to_emitter], [to_mass, nil, nil], [to_emitter, nil, nil]]
        return Network(
            HOUR_S * np.array(stored).T,
            np.array(links).T,
            np.array([loss * by_air, loss * (1 - by_air), nil]).T,
            np.array([aperture * sun_to_air, aperture * (1 - sun_to_air), nil]).T,
            np.array([nil, nil, nil + 1]).T,
        )

    @cached_property
    def quarter(self) -> Floats:
        """`Network.discretised` for a quarter-hour."""
        return self.network.discretised(QUARTER_S)

    @cached_property
    def by_quarters(self) -> Floats:
        """The same for none, one and up to eight quarter-hours."""
        square = np.eye(6)
        square[:3] = self.quarter
        return np.array([np.linalg.matrix_power(square, n)[:3] for n in range(9)])

    @cached_property
    def storage(self) -> tuple[float, float, float]:
        """The kWh that warm the air by 1 K, for good and at the top of a pulse, and its lag [h]."""
        nodes_k, air_k = self.quarter[:, 5] * 1e3 * HOUR_S / QUARTER_S, []
        for _ in range(32):
            air_k.append(nodes_k[AIR])
            nodes_k = self.quarter[:, :OFFSET] @ nodes_k
        whole_kwh_k = float(self.network.capacities_j_k.sum()) / HOUR_S / 1e3
        return whole_kwh_k, 1 / float(max(air_k)), float(np.argmax(air_k) + 1) * QUARTER_S / HOUR_S

    @property
    def store_h(self) -> float:
        """The heat that a pulse stores for each kelvin, in hours of the heat loss."""
        return float(1e3 * self.storage[1] / self.loss_w_k)

    @property
    def is_light(self) -> bool:
        """Whether a quarter of an hour without heat cools the room by more than a plan's margin."""
        return self.store_h < _LIGHT_H

    def response_k(self, quarters: Ints, heat_w: Floats) -> Floats:
        """Return how much warmer this heat leaves each node, at the end of each interval."""
        return _response(self.by_quarters, quarters, heat_w)

    def gains_k(self, wall_s: Any) -> Floats:
        """Return the usual internal gains at these times, as kelvins of outdoor temperature."""
        return self.parameters[..., _GAINS] @ _daily_terms(wall_s)

    def need_w(self, indoor_c: Floats, felt_c: Floats, ghi_w_m2: Floats) -> Floats:
        """Return the heat that holds a temperature for good. `felt_c` is outdoors, with gains."""
        return self.loss_w_k * (indoor_c - felt_c) - self.network.apertures_m2.sum() * ghi_w_m2

    def states(self, log: BuildingLog) -> Floats:
        """Return the filter's four states at the end of each quarter-hour."""
        return self._filtered(log)[0]

    def errors_k(self, log: BuildingLog, quarters: int) -> Floats:
        """Return the readings less their predictions, made so many quarter-hours before."""
        states, count = self.states(log)[:-quarters], len(log.heat_w) - quarters
        nodes, offset_k = states[:, :OFFSET], states[:, OFFSET]
        inputs = log.table[:, :3].copy()
        inputs[:, 0] += self.gains_k(log.wall_s)
        forcing = inputs @ self.quarter[:, 3:].T
        for ahead in range(1, quarters + 1):
            nodes = nodes @ self.quarter[:, :3].T + forcing[ahead : ahead + count]
            nodes += offset_k[:, None] * self.quarter[:, 3]
            offset_k = offset_k * np.exp(-QUARTER_S / OFFSET_FADES_S)
        return log.measured_c[quarters:] - nodes[:, AIR]

    def linearised(self, log: BuildingLog) -> tuple[Floats, Floats, Floats]:
        """Return the filter's scaled innovations, their slopes, and those of their log variance.

        The slopes have a row for each parameter, which is counted in spreads of its prior.
        """
        nudges = np.vstack([np.zeros(len(_SPREADS)), _NUDGE * np.diag(_SPREADS)])
        stack = replace(self, parameters=self.parameters + nudges)
        gains_k = stack.parameters[:, _GAINS] @ log.daily
        runs = [
            _filter(*each, log.table, log.noise_k)[1:]
            for each in zip(stack.quarter, stack._sensing, gains_k, strict=True)
        ]
        innovations, spreads = (np.array(part) for part in zip(*runs, strict=True))
        slopes = (innovations[1:] - innovations[0]) / _NUDGE
        return innovations[0], slopes, (spreads[1:] - spreads[0]) / _NUDGE

    def input_slopes(self, log: BuildingLog, column: int, changes: Floats) -> Floats:
        """Return how each row of `changes` to a column of the log's table moves the innovations."""
        table, own = log.table.copy(), (self.quarter, self._sensing)
        runs = []
        for change in (0.0, *changes):
            table[:, column] = log.table[:, column] + change
            runs.append(_filter(*own, np.zeros(len(table)), table, log.noise_k)[1])
        return np.array(runs[1:]) - runs[0]

    def refitted(self, log: BuildingLog, rated_heat_w: float, rounds: int) -> tuple[Self, float]:
        """Return it after some Gauss-Newton steps, and minus twice its log posterior."""
        prior, best = _prior(self.emitter, rated_heat_w), self
        cost = best._cost(log, prior)
        for _ in range(rounds):
            innovations, slopes, spread_slopes = best.linearised(log)
            weighted = slopes * trust(innovations)
            gradient = weighted @ innovations + (best.parameters - prior) / _SPREADS
            gradient += spread_slopes / 2
            curvature = weighted @ slopes.T + np.eye(len(prior))
            curvature[_NOISES, _NOISES] += np.diag(np.abs(spread_slopes * _SPREADS)[_NOISES] / 2)
            step = np.linalg.solve(curvature, -gradient)
            step *= _SPREADS / max(np.abs(step).max(), 1)
            for share in (1, 0.3, 0.1):
                tried = replace(self, parameters=best.parameters + share * step)
                if (gain := cost - tried._cost(log, prior)) > 0:
                    best, cost = tried, cost - gain
                    break
            if not gain > 0.5:
                break
        return best, cost

    def _filtered(self, log: BuildingLog) -> tuple[Floats, Floats, float]:
        gains_k = self.parameters[_GAINS] @ log.daily
        return _filter(self.quarter, self._sensing, gains_k, log.table, log.noise_k)

    def _cost(self, log: BuildingLog, prior: Floats) -> float:
        _, innovations, spread = self._filtered(log)
        sizes = np.abs(innovations)
        inliers = np.minimum(sizes, _OUTLIER)
        distances = (self.parameters - prior) / _SPREADS
        return float(inliers @ (2 * sizes - inliers) + spread + distances @ distances)


def identify(log: BuildingLog, rated_heat_w: float, known: Building | None) -> Building:
    """Fit every kind of emitter, and return the likeliest. A `known` one starts its own kind.

    A buffer, a mixing valve or a pump that varies its flow part the supply from the emitter. So the
    supply is ignored if it hardly rises with the heat, or if the room is predicted much better so.
    """

    def likeliest(reads_supply: bool) -> tuple[Building, float]:
        starts = {each: Building.usual(each, rated_heat_w, reads_supply) for each in EMITTERS}
        if known is not None and known.reads_supply == reads_supply:
            starts[known.emitter] = known
        fits = [start.refitted(log, rated_heat_w, rounds=8) for start in starts.values()]
        best = min(fits, key=lambda fit: fit[1])[0]
        errors_k = best.errors_k(log, _JUDGED_QUARTERS)[_JUDGED_QUARTERS:]
        errors_k = errors_k[np.isfinite(errors_k)]
        return best, float(np.sqrt(errors_k @ errors_k / max(len(errors_k), 1)))

    best, error_k = likeliest(reads_supply=True)
    has_no_lead = best.water_w_k > _MOST_WATER * best.loss_w_k
    if has_no_lead or (error_k > log.noise_k and np.isfinite(log.supply_c).any()):
        other, other_k = likeliest(reads_supply=False)
        return other if has_no_lead or other_k < _MUCH_BETTER * error_k else best
    return best


def trust(innovations: Floats) -> Floats:
    """Return the weight of each scaled innovation in a fit: less than one for an outlier."""
    return 1 / np.maximum(np.abs(innovations) / _OUTLIER, 1)


def _prior(emitter: str, rated_heat_w: float) -> Floats:
    to_air, from_water, emitter_h = EMITTERS[emitter]
    by_air, air_h, mass_h, to_mass = (2, 0.4, 5, 0.5) if emitter == "light" else (0, 5, 45, 7)
    return np.array(
        [
            np.log(rated_heat_w / 35),  # the heat loss [W/K], of which the rest are multiples
            by_air,  # logit of the air's share of it
            np.log(air_h),  # the air's capacity
            np.log(mass_h),
            np.log(to_mass),  # the conductance between them
            np.log(to_air),
            np.log(from_water),
            np.log(emitter_h),
            np.log(0.02),  # the solar aperture [m² K/W]
            0.5,  # logit of the air's share of the sun
            # The filter's noises, as logs of their usual sizes. Were they fixed, a fit would bend
            # the box to make them look right.
            0.0,  # the nodes' drift
            0.0,  # the offset's spread
            2.5,  # the mean internal gain [K]
            *np.zeros(2 * _HARMONICS),
        ]
    )


def _daily_terms(wall_s: Any) -> Floats:
    angles = np.outer(np.arange(1, _HARMONICS + 1), wall_s % DAY_S * (2 * np.pi / DAY_S))
    return np.vstack([np.ones(len(wall_s)), np.cos(angles), np.sin(angles)])


@compiled
def _response(matrices: Floats, quarters: Ints, heat_w: Floats) -> Floats:
    nodes_k = np.zeros((len(quarters) + 1, OFFSET))
    for k in range(len(quarters)):
        for i in range(OFFSET):
            nodes_k[k + 1, i] = matrices[quarters[k], i, 5] * heat_w[k]
            for j in range(OFFSET):
                nodes_k[k + 1, i] += matrices[quarters[k], i, j] * nodes_k[k, j]
    return nodes_k[1:]


@inlined
def _predict(a: Floats, x: Floats, p: Floats, work: Floats) -> None:
    """Move the state and its covariance by the transition matrix. Loops beat BLAS at this size."""
    for i in range(4):
        work[i, 4] = a[i, 0] * x[0] + a[i, 1] * x[1] + a[i, 2] * x[2] + a[i, 3] * x[3]
        for j in range(4):
            work[i, j] = a[i, 0] * p[0, j] + a[i, 1] * p[1, j]
            work[i, j] += a[i, 2] * p[2, j] + a[i, 3] * p[3, j]
    for i in range(4):
        x[i] = work[i, 4]
        for j in range(i + 1):
            part = work[i, 0] * a[j, 0] + work[i, 1] * a[j, 1]
            p[i, j] = p[j, i] = part + work[i, 2] * a[j, 2] + work[i, 3] * a[j, 3]


@inlined
def _correct(x: Floats, p: Floats, node: int, error: float, variance: float, work: Floats) -> None:
    for i in range(4):
        work[i, 4] = p[i, node]
    for i in range(4):
        gain = work[i, 4] / variance
        x[i] += gain * error
        for j in range(4):
            p[i, j] -= gain * work[j, 4]


@inlined
def _begin(x: Floats, p: Floats, measured_c: float) -> None:
    x[AIR], x[MASS], x[EMITTER], x[OFFSET] = measured_c, measured_c, measured_c + 4, 0
    p[:] = 0
    p[AIR, AIR], p[MASS, MASS], p[EMITTER, EMITTER] = 1, 2, 50
    p[OFFSET, OFFSET] = _OFFSET_SPREAD_K**2


@compiled
def _filter(
    matrix: Floats, sensing: Floats, gains_k: Floats, table: Floats, noise_k: float
) -> tuple[Floats, Floats, float]:
    """Run a Kalman filter. Return its states, scaled innovations and their summed log variance.

    Where an input is unknown it starts again at the next reading.
    """
    states, innovations = np.full((len(table), 4), np.nan), np.zeros(2 * len(table))
    x, a, p, work = np.zeros(4), np.zeros((4, 4)), np.zeros((4, 4)), np.zeros((4, 5))
    for place in range(12):
        a[place // 4, place % 4] = matrix[place // 4, place % 4]
    fading = a[OFFSET, OFFSET] = np.exp(-QUARTER_S / OFFSET_FADES_S)
    running, spread = False, 0.0
    for k in range(len(table)):
        outdoor_c, ghi_w_m2, heat_w = table[k, 0] + gains_k[k], table[k, 1], table[k, 2]
        if np.isnan(outdoor_c + ghi_w_m2 + heat_w) or (np.isnan(table[k, 3]) and not running):
            running = False
            continue
        if running:
            _predict(a, x, p, work)
            for i in range(3):
                x[i] += matrix[i, 3] * outdoor_c + matrix[i, 4] * ghi_w_m2 + matrix[i, 5] * heat_w
                p[i, i] += (sensing[0] * _DRIFT_K[i]) ** 2
            p[OFFSET, OFFSET] += (sensing[1] * _OFFSET_SPREAD_K) ** 2 * (1 - fading**2)
        else:
            running = True
            _begin(x, p, table[k, 3])
        for sensor in range(2):
            node = EMITTER if sensor else AIR
            error = table[k, 3 + sensor] - x[node] - (heat_w * sensing[2] if sensor else 0.0)
            if not np.isnan(error):
                variance = p[node, node] + (_SUPPLY_NOISE_K if sensor else noise_k) ** 2
                innovations[2 * k + sensor] = error / np.sqrt(variance)
                spread += np.log(variance)
                _correct(x, p, node, error, variance, work)
        for i in range(4):
            states[k, i] = x[i]
    return states, innovations, spread
