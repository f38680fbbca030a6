"""An FMI co-simulation unit, with its variables mapped to the room's."""

import math
from typing import Any

from heatlab.twin.clock import DAY_S, STEP_S, STEPS_PER_DAY
from heatlab.twin.data.loading import Loaded
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.errors import InputError
from heatlab.twin.feeds.series import window
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.plant.base import State
from heatlab.twin.plant.fmu import engine
from heatlab.twin.plant.fmu.description import Description
from heatlab.twin.plant.foreign.plant import ForeignPlant
from heatlab.twin.plant.room import Room
from heatlab.twin.span import Span

_ZERO_C_K = 273.15


class FmuPlant(ForeignPlant):
    """It starts as the unit and its constants say, not at `initial_c`."""

    def __init__(
        self, room: Room, span: Span, weather: Weather | None = None, state: State | None = None
    ) -> None:
        mapping, table = _mapping(room), room.fmu
        assert table is not None
        self._keys, self._in_kelvin = list(table.inputs()), table.indoor_k is not None
        series = (weather or Weather()).load(span)
        outdoor_c, ghi_w_m2 = (window(series, name, span.start_s, 1).item() for name in WEATHER)
        order = {
            "file": str(table.file),
            "start_time_s": table.start_time_s,
            # Units from EnergyPlusToFMU need a stop time, whole days after the start.
            "stop_time_s": table.start_time_s + math.ceil(span.steps / STEPS_PER_DAY) * DAY_S,
            "step_s": STEP_S,
            "first_values": self._values(outdoor_c, ghi_w_m2, 0.0, 0.0),
        }
        super().__init__(room, span, engine.__name__, "the FMU", table.timeout_s)
        self._read(self._start(order | mapping))

    @classmethod
    def check(cls, room: Room, span: Span, weather: Loaded) -> None:
        _mapping(room)

    def _integrate(self, outdoor_c: float, ghi_w_m2: float, heat_w: float, gain_w: float) -> None:
        self._read(self._step(*self._values(outdoor_c, ghi_w_m2, heat_w, gain_w)))

    def _values(
        self, outdoor_c: float, ghi_w_m2: float, heat_w: float, gain_w: float
    ) -> list[float]:
        values = {
            "on": int(heat_w != 0),
            "heat_w": heat_w,
            "outdoor_c": outdoor_c,
            "outdoor_k": outdoor_c + _ZERO_C_K,
            "ghi_w_m2": ghi_w_m2,
            "internal_gain_w": gain_w,
        }
        return [values[key] for key in self._keys]

    def _read(self, indoor: float) -> None:
        hint = "; is the unit of room.fmu.indoor_{} right?".format("k" if self._in_kelvin else "c")
        self._take(indoor - _ZERO_C_K if self._in_kelvin else indoor, hint)


def _mapping(room: Room) -> dict[str, Any]:
    """Return the variables as the engine takes them, or raise an InputError."""
    if room.fmu is None:
        raise InputError('room.fmu.file: this key is needed for room.plant = "fmu"')
    unit = Description(room.fmu)
    mapping = {"indoor": unit.indoor(), "inputs": unit.inputs(), "constants": unit.constants()}
    if room.fmu.internal_gain_w is None and room.weekly_gain_w().any():
        raise InputError("room.fmu.internal_gain_w: the room has internal gains; name their input")
    return mapping
