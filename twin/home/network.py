"""A home: a network of heat capacities, the heater that warms it and the sensor in it.

Node i, of capacity C and temperature T, obeys

    C[i] dT[i]/dt = U[i] (To - T[i]) + sum of H[i, j] (T[j] - T[i]) + A[i] G + s[i] Q

with the outdoor temperature To, the irradiance G, and the heat Q of heater and occupants. A room
has two nodes, air and mass. If its mass loses nothing outdoors, it is the equivalent thermal
parameter (ETP) model of Costanzo et al.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property, reduce
from operator import add, mul
from typing import Any, Self, TypeVar

import numpy as np
from scipy.linalg import expm

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.time import STEP_S

ROOM_KEYS = (
    "air_conductance_w_k",
    "mass_conductance_w_k",
    "air_capacity_j_k",
    "mass_capacity_j_k",
    "solar_aperture_m2",
    "solar_to_air",
    "envelope_conductance_w_k",
)
COP_RATED_AT_C = 7.0  # the outdoor temperature of the EN 14511 heating test
# Midway between the outdoor temperatures at which EN 14511 rates heating (7 °C) and cooling
# (35 °C), so that the one is the other's image.
_MIRROR_C = 21.0
_WEATHER_INPUTS = 2  # outdoor temperature and irradiance


@dataclass(frozen=True, eq=False)
class Network:
    """Arrays over nodes, with a leading axis of homes or without. The sensor reads node 0."""

    capacities_j_k: Floats
    conductances_w_k: Floats  # from node to node: symmetric, with zeros on the diagonal
    losses_w_k: Floats  # to outdoors
    apertures_m2: Floats
    heat_shares: Floats  # with a last axis of heat inputs, if there are several

    @classmethod
    def of_room(
        cls,
        *,
        air_conductance_w_k: float,
        mass_conductance_w_k: float,
        air_capacity_j_k: float,
        mass_capacity_j_k: float,
        solar_aperture_m2: float,
        solar_to_air: float,
        envelope_conductance_w_k: float = 0.0,
    ) -> Self:
        """Return the air and the hidden mass that the `ROOM_KEYS` describe."""
        rows = np.array(
            [
                (air_capacity_j_k, mass_capacity_j_k),
                (0.0, mass_conductance_w_k),
                (mass_conductance_w_k, 0.0),
                (air_conductance_w_k, envelope_conductance_w_k),
                (solar_aperture_m2 * solar_to_air, solar_aperture_m2 * (1 - solar_to_air)),
                (1.0, 0.0),
            ]
        )
        return cls(rows[0], rows[1:3], rows[3], rows[4], rows[5])

    def discretised(self, step_s: float = STEP_S) -> Floats:
        """Return the transition matrix and, beside it, the forcing by To, G and Q.

        It has n rows for each home, and a column for each node and each input. It is exact for
        inputs that hold over the step.
        """
        *homes, n = self.capacities_j_k.shape
        shares = self.heat_shares.reshape(*homes, n, -1)
        size = n + _WEATHER_INPUTS + shares.shape[-1]
        rates = np.zeros((*homes, size, size))
        flows = rates[..., :n, :]
        flows[..., :n] = self.conductances_w_k
        flows[..., n] = self.losses_w_k
        diagonal = rates.reshape(*homes, -1)[..., : n * size : size + 1]
        diagonal -= flows.sum(axis=-1)
        flows[..., n + 1] = self.apertures_m2
        flows[..., n + 2 :] = shares
        flows /= self.capacities_j_k[..., None]
        return np.ascontiguousarray(expm(rates * step_s)[..., :n, :])


@dataclass(frozen=True, eq=False)
class Heater:
    """A heater or cooler that is on or off. Its figures are numbers, or arrays over homes."""

    heat_w: Any
    cop: Any
    cop_slope_per_k: Any = 0.0
    cooling: bool = False

    def power_w(self, outdoor_c: Any) -> Any:
        """Return the electric power while it is on."""
        milder_k = (mirrored_c(outdoor_c) if self.cooling else outdoor_c) - COP_RATED_AT_C
        cop = self.cop + self.cop_slope_per_k * milder_k
        if isinstance(cop, float):  # numpy would slow down each step of a single room
            return self.heat_w / max(cop, min(self.cop, 1.0))
        return self.heat_w / np.maximum(cop, np.minimum(self.cop, 1.0))

    def run(self, on: Any, outdoor_c: Any) -> tuple[Any, Any]:
        """Return a step's heat into the room, and its electric power."""
        heat_w = on * into_room_w(self.heat_w, self.cooling) + 0.0  # never a negative zero
        return heat_w, on * self.power_w(outdoor_c)


@dataclass(frozen=True, eq=False)
class Home:
    """A building and its equipment, or many of them as arrays."""

    network: Network
    heater: Heater

    @classmethod
    def stack(cls, homes: Sequence["Home"]) -> Self:
        """Return homes that have the same nodes, and all heat or all cool, as one."""
        networks, heaters = [home.network for home in homes], [home.heater for home in homes]
        return cls(_stacked(networks), _stacked(heaters, cooling=heaters[0].cooling))

    def advance(
        self, nodes_c: Sequence[Any], outdoor_c: Any, ghi_w_m2: Any, heat_w: Any
    ) -> list[Any]:
        """Return each node's temperature a step later. Each is a number, or an array over homes."""
        values = *nodes_c, outdoor_c, ghi_w_m2, heat_w
        # Summed from the left, so that the bits are those of the two-node `advance`.
        return [reduce(add, map(mul, row, values)) for row in self._rows]

    @cached_property
    def _rows(self) -> list[list[Any]]:
        matrix = self.network.discretised()
        if matrix.ndim == 2:
            return matrix.tolist()  # Python's floats are quicker than numpy's, one by one
        return [list(row) for row in np.ascontiguousarray(np.moveaxis(matrix, 0, -1))]


_PartT = TypeVar("_PartT", Network, Heater)


def _stacked(parts: Sequence[_PartT], **shared: Any) -> _PartT:
    names = (field.name for field in fields(parts[0]))
    arrays: dict[str, Any] = {
        name: np.array([getattr(part, name) for part in parts], float) for name in names
    }
    return type(parts[0])(**(arrays | shared))


def advance(
    matrix: Any, air_c: Any, mass_c: Any, outdoor_c: Any, ghi_w_m2: Any, heat_w: Any
) -> tuple[Any, Any]:
    """Return a room's air and mass a step later: `Home.advance`, unrolled for compiled planners."""
    a, m = matrix[0], matrix[1]
    return (
        a[0] * air_c + a[1] * mass_c + a[2] * outdoor_c + a[3] * ghi_w_m2 + a[4] * heat_w,
        m[0] * air_c + m[1] * mass_c + m[2] * outdoor_c + m[3] * ghi_w_m2 + m[4] * heat_w,
    )


def reading_c(indoor_c: Any, noise_k: Any, resolution_k: float) -> Any:
    """Return what a sensor makes of the true temperature.

    It has six decimals, like the record, so that the backup rule can be replayed from the record.
    """
    noisy_c = indoor_c + noise_k
    if resolution_k > 0:
        noisy_c = np.rint(noisy_c / resolution_k) * resolution_k
    return np.rint(noisy_c * 1e6) / 1e6


def mirrored_c(temperature_c: Any) -> Any:
    """Return a temperature's image, in which cooling obeys the equations of heating."""
    return 2 * _MIRROR_C - temperature_c


def into_room_w(heat_w: Any, cooling: Any) -> Any:
    """Return what a heater's output gives the room: a cooler takes it away."""
    return -heat_w if cooling else heat_w
