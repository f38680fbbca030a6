"""A hot-water tank in layers of equal volume, from the bottom up, with a coil in its lower part.

A draw takes water from the top and lets cold water in below. Warm water that lies under colder
water mixes with it. The functions change `layers_c` in place, and compile.
"""

from collections.abc import Iterator
from typing import Self

from pydantic import Field, model_validator

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import STEP_S

LAYERS, MIDDLE = 5, 2
WATER_J_L_K = 4186.0
COLD_C, TAP_C, AMBIENT_C = 10.0, 40.0, 20.0
LEGIONELLA_C, LEGIONELLA_EARLY_H = 60.0, 48.0
FULL_WITHIN_K = 0.3  # of `high_c`, in the middle
_OWN_ABOVE_K, _HYSTERESIS_SHARE = 8.0, 0.75
_LABEL_TEST_K = 45.0
_LEAST_COIL_W_K = 20


class TankLabel(Settings):
    """What a tank's label and its settings say."""

    litres: float = Field(default=200, ge=20, le=5000)
    """Its volume."""
    low_c: float = Field(default=45, ge=30, le=75)
    """The guard keeps the top of the tank above this."""
    high_c: float = Field(default=58, ge=30, le=80)
    """Only the legionella cycle heats it above this."""
    loss_w_k: float | None = Field(default=None, ge=0, le=100)
    """Its heat loss to a room at 20 °C. The default just earns class B on the EU's label."""
    coil_w_k: float = Field(default=1000, ge=_LEAST_COIL_W_K, le=1e6)
    """Heat exchange between the supply water and the tank's lower part."""

    @model_validator(mode="after")
    def _low_is_below_high(self) -> Self:
        if self.low_c >= self.high_c:
            raise ValueError(f"low_c ({self.low_c:g}) must be below high_c ({self.high_c:g})")
        return self

    def slips(self) -> Iterator[tuple[str, str]]:
        if (self.loss_w_k or 0) > 20 * self._class_b_w_k:
            yield "loss_w_k", f"no tank loses this; divide the label's watts by {_LABEL_TEST_K:g} K"

    @property
    def capacity_j_k(self) -> float:
        return self.litres * WATER_J_L_K

    @property
    def standing_loss_w_k(self) -> float:
        """`loss_w_k`, or its default."""
        return self._class_b_w_k if self.loss_w_k is None else self.loss_w_k

    @property
    def own_setpoint_c(self) -> float:
        """Where the unit's own thermostat ends a reheat. It reads the middle of the tank."""
        return min(self.low_c + _OWN_ABOVE_K, self.high_c)

    @property
    def hysteresis_k(self) -> float:
        """How far below any setpoint a reheat starts."""
        return _HYSTERESIS_SHARE * (self.own_setpoint_c - self.low_c)

    @property
    def _class_b_w_k(self) -> float:
        return (12 + 5.93 * self.litres**0.4) / _LABEL_TEST_K  # Regulation (EU) 812/2013


def draw(layers_c: Floats, layer_j_k: float, wanted_w: float) -> float:
    """Give a step's hot water, mixed down to 40 °C at the tap, and return the heat that it had."""
    left_j, given_j = wanted_w * STEP_S, 0.0
    while left_j > 1e-6:
        whole_j = layer_j_k * (max(layers_c[-1], TAP_C) - COLD_C)  # what a layer stands for
        share = min(left_j / whole_j, 1.0)
        left_j -= share * whole_j
        given_j += share * layer_j_k * (layers_c[-1] - COLD_C)
        for n in range(LAYERS - 1, 0, -1):
            layers_c[n] += share * (layers_c[n - 1] - layers_c[n])
        layers_c[0] += share * (COLD_C - layers_c[0])
    return given_j / STEP_S


def cool(layers_c: Floats, kept: float) -> None:
    """Lose a step's heat to the room, of which a share `kept` of the difference remains."""
    for n in range(LAYERS):
        layers_c[n] = AMBIENT_C + kept * (layers_c[n] - AMBIENT_C)


def heat(layers_c: Floats, layer_j_k: float, heat_w: float) -> None:
    """Heat the bottom for a step. It mixes with each layer that it gets warmer than."""
    total_c, mixed = layers_c[0] + heat_w * STEP_S / layer_j_k, 1
    while mixed < LAYERS and total_c / mixed > layers_c[mixed]:
        total_c += layers_c[mixed]
        mixed += 1
    for n in range(mixed):
        layers_c[n] = total_c / mixed


def room_for_w(layers_c: Floats, layer_j_k: float, target_c: float) -> float:
    """Return the heat that brings every layer up to a temperature within a step."""
    lack_k = 0.0
    for n in range(LAYERS):
        lack_k += max(target_c - layers_c[n], 0.0)
    return lack_k * layer_j_k / STEP_S


def around_coil_c(layers_c: Floats) -> float:
    """Return the mean temperature of the water around the coil."""
    return (layers_c[0] + layers_c[1] + layers_c[MIDDLE]) / 3
