"""How far the true room may be from a fitted one."""

from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from heatlab.twin.calibration.coordinates import (
    AXES,
    RICHEST,
    Point,
    heat_loss_w_k,
    keys_at,
    point_of,
    room_with,
)
from heatlab.twin.plant.room import Room
from heatlab.twin.randomness import generator
from heatlab.twin.settings import Settings

_FARTHEST = 10  # on a logarithmic axis; a file may give any spread

ROOMS = 200  # that are drawn from a twin for an interval


class Uncertainty(Settings):
    """A normal distribution over some of the axes of `coordinates`."""

    axes: list[str] = Field(min_length=1, max_length=len(AXES))
    covariance: list[list[float]]

    @model_validator(mode="after")
    def _is_a_distribution(self) -> Self:
        if not set(self.axes) <= set(AXES) or len(set(self.axes)) < len(self.axes):
            raise ValueError(f"axes should be different ones of {', '.join(AXES)}")
        size = len(self.axes)
        if [len(row) for row in self.covariance] != [size] * size:
            raise ValueError(f"covariance should have {size} rows of {size} numbers")
        try:
            np.linalg.cholesky(self.covariance)
        except np.linalg.LinAlgError:
            raise ValueError("covariance should be positive definite") from None
        return self

    def points(self, centre: Point, count: int, seed: int) -> dict[str, Any]:
        """Return draws around a point, as an array for each uncertain axis."""
        normal = generator(seed, "plausible rooms").standard_normal((count, len(self.axes)))
        offsets = np.linalg.cholesky(self.covariance) @ normal.T
        return dict(centre) | {
            axis: centre[axis] + (row if axis == "gain_w" else row.clip(-_FARTHEST, _FARTHEST))
            for axis, row in zip(self.axes, offsets, strict=True)
        }

    def rooms(self, room: Room, count: int, seed: int) -> list[Room]:
        """Return plausible rooms around one. What it lacks, such as a mass, they lack too."""
        centre = point_of(room)
        drawn = keys_at(RICHEST, self.points(centre, count, seed))
        if not heat_loss_w_k(dict(room)):
            del drawn["envelope_conductance_w_k"]
        keys = {
            key: np.broadcast_to(values, count)
            for key, values in drawn.items()
            if getattr(room, key) and np.ndim(values)
        }
        return [room_with(room, {key: keys[key][i] for key in keys}) for i in range(count)]
