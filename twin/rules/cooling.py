"""Cooling is heating in a mirror: with temperatures turned over, the same equations hold."""

from typing import Any

# Midway between the outdoor temperatures at which EN 14511 rates heating (7 °C) and cooling
# (35 °C), so that the one is the other's image.
_MIRROR_C = 21.0


def mirrored_c(temperature_c: Any) -> Any:
    """Return a temperature's image. The image of that is the temperature again."""
    return 2 * _MIRROR_C - temperature_c


def into_room_w(heat_w: Any, cooling: Any) -> Any:
    """Return what a heater's output gives the room: a cooler takes it away."""
    return -heat_w if cooling else heat_w
