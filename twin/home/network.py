"""A building as a network of heat capacities, and the sensor in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import expm

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.time import STEP_S

# A room as a network of two heat capacities, stepped exactly.
#
#     Ca dTa/dt = Ua (To - Ta) + Hm (Tm - Ta) + As Qs + Q
#     Cm dTm/dt = Um (To - Tm) + Hm (Ta - Tm) + (1 - As) Qs
#
# Q is the heat from heater and occupants, Qs the sun's. With Um = 0 this is the equivalent thermal
# parameter (ETP) model of Costanzo et al.


@dataclass(frozen=True, kw_only=True)
class Network:
    """The conductances and capacities of the air and of the hidden mass."""

    air_conductance_w_k: float
    mass_conductance_w_k: float
    air_capacity_j_k: float
    mass_capacity_j_k: float
    solar_aperture_m2: float
    solar_to_air: float
    envelope_conductance_w_k: float = 0.0

    def stepping(self, step_s: float = STEP_S) -> Floats:
        """Return the 2 by 5 matrix that `advance` takes; exact for inputs held over the step."""
        air, mass = self.air_conductance_w_k, self.mass_conductance_w_k
        envelope, sun = self.envelope_conductance_w_k, self.solar_aperture_m2
        rates = np.zeros((5, 5))
        rates[0] = [-air - mass, mass, air, sun * self.solar_to_air, 1.0]
        rates[1] = [mass, -mass - envelope, envelope, sun * (1 - self.solar_to_air), 0.0]
        rates[0] /= self.air_capacity_j_k
        rates[1] /= self.mass_capacity_j_k
        return np.ascontiguousarray(expm(rates * step_s)[:2])


def advance(
    stepping: Any, air_c: Any, mass_c: Any, outdoor_c: Any, ghi_w_m2: Any, heat_w: Any
) -> tuple[Any, Any]:
    """Return air and mass temperature a step later, for scalars, arrays and compiled planners."""
    a, m = stepping[0], stepping[1]
    return (
        a[0] * air_c + a[1] * mass_c + a[2] * outdoor_c + a[3] * ghi_w_m2 + a[4] * heat_w,
        m[0] * air_c + m[1] * mass_c + m[2] * outdoor_c + m[3] * ghi_w_m2 + m[4] * heat_w,
    )


# What a room sensor makes of the true temperature.


def reading_c(indoor_c: Any, noise_k: Any, resolution_k: float) -> Any:
    """Return the measured temperature.

    It has six decimals, like the record, so that the backup rule can be replayed from the record.
    """
    noisy_c = indoor_c + noise_k
    if resolution_k > 0:
        noisy_c = np.rint(noisy_c / resolution_k) * resolution_k
    return np.rint(noisy_c * 1e6) / 1e6


# Cooling is heating in a mirror: with temperatures turned over, the same equations hold.

# Midway between the outdoor temperatures at which EN 14511 rates heating (7 °C) and cooling
# (35 °C), so that the one is the other's image.
_MIRROR_C = 21.0


def mirrored_c(temperature_c: Any) -> Any:
    """Return a temperature's image. The image of that is the temperature again."""
    return 2 * _MIRROR_C - temperature_c


def into_room_w(heat_w: Any, cooling: Any) -> Any:
    """Return what a heater's output gives the room: a cooler takes it away."""
    return -heat_w if cooling else heat_w
