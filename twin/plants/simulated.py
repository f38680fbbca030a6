"""What stands around any model of a room or a home: sensors, gains, draws and the meter."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from heatlab.twin.core.arrays import Floats, Ints, one_or_each
from heatlab.twin.core.layout import APPLIED, Signals
from heatlab.twin.core.randomness import uniforms
from heatlab.twin.core.time import DAY_S, STEP_S, STEPS_PER_DAY, Span, slot_of
from heatlab.twin.data.inputs import Loaded
from heatlab.twin.feeds.household import Use
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.home.guard import Band, Comfort
from heatlab.twin.home.nameplate import own_setpoints_c, week_by_preheat
from heatlab.twin.home.network import reading_c
from heatlab.twin.home.tariff import TariffTable
from heatlab.twin.home.zones import Zone, weekly_gains_w
from heatlab.twin.plants.base import InstrumentedPlant, State
from heatlab.twin.plants.electric import ElectricSide
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.room import Room

POSSIBLE_C = (-100, 200)  # a model that gives another temperature is at fault

# What the unit is asked, by its own names, and the signal that says it.
ASKED = {
    "tank_setpoint_c": APPLIED + "tank_setpoint_c",
    "sg_ready": APPLIED + "sg_ready",
    "asked_w": APPLIED + "heat_pump_w",
    "asked_tank": APPLIED + "to_tank",
}


class SimulatedRoom(InstrumentedPlant):
    """A modelled building, with the heater, sensor and gains of `[room]`. `PLANTS` names each.

    A subclass writes `_integrate`, which keeps `indoor_c` up to date. So it does with an attribute
    for each signal that it adds to `layout`, and with `metered_w` if the model has a meter.
    """

    indoor_c: Any  # the true temperature now
    metered_w: float | None = None  # the mean over the last step
    _extra_gain_w: float | None = None  # from extra simulators

    def __init__(
        self,
        room: Room,
        span: Span,
        weather: Weather | None = None,
        state: State | None = None,
        cooling: bool = False,
    ) -> None:
        """Start at the span's first step, or go on from what `state` once returned."""
        self._room, self._seed, self._home = room, span.seed, room.home(cooling)
        self._number = span.home_number
        self._gain_w: Any = room.weekly_gain_w().tolist()
        further = self.layout.further
        self._at_start = further.select("measurement", over_step=False).names
        self._over_step = further.select("measurement", over_step=True).names

    @classmethod
    def check(cls, room: Room, span: Span, weather: Loaded) -> None:
        """Raise an InputError, before anything runs, if the plant cannot be made."""

    def measure(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        measured = {"indoor_c": self.indoor_c, "measured_c": self.measured_c(time_s)}
        return self._with(self._at_start, measured)

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        heat_w, rated_w = self._home.heater.run(signals["applied"], signals["outdoor_c"])
        self._extra_gain_w = signals.get("extra_gain_w")
        self.advance(wall_s, signals["outdoor_c"], signals["ghi_w_m2"], heat_w)
        power_w = rated_w if self.metered_w is None else self.metered_w
        return self._with(self._over_step, {"heat_w": heat_w, "power_w": power_w})

    def advance(self, wall_s: int, outdoor_c: float, ghi_w_m2: float, heat_w: float) -> None:
        """Go through a step with the heat of any heater, which is negative when it cools."""
        self._integrate(outdoor_c, ghi_w_m2, heat_w, self.gain_w(wall_s))

    def gain_w(self, wall_s: int) -> Any:
        """Return the internal gains of a step."""
        gain_w = self._gain_w[slot_of(wall_s)]
        return gain_w + self._extra_gain_w if self._extra_gain_w else gain_w

    def measured_c(self, time_s: int) -> Any:
        """Return what the sensor reads now, with the noise of the step at `time_s`."""
        noise_k = self._room.noise_k(self._seed, time_s, self._number)
        read_c = reading_c(self.indoor_c, noise_k, self._room.sensor_resolution_k)
        return read_c if read_c.ndim else float(read_c)

    def _with(self, names: tuple[str, ...], signals: Signals) -> Signals:
        for name in names:
            signals[name] = getattr(self, name)
        return signals

    def _integrate(self, outdoor_c: float, ghi_w_m2: float, heat_w: float, gain_w: float) -> None:
        raise NotImplementedError


class SimulatedHome(InstrumentedPlant):
    """A home of `[home]`, but for its heating. An action that is NaN is left to the unit.

    With the numbers of several `homes`, its signals are arrays. Each has its own load, draws and
    sensor noise. They are copies of `home`, unless `each` has a table for each.
    """

    def __init__(
        self,
        home: HomeTable,
        span: Span,
        comfort: Comfort,
        tariff: TariffTable | None,
        electric: State | None,
        homes: Ints | None = None,
        each: Sequence[HomeTable] = (),
    ) -> None:
        self.layout, self._seed, self._is_one = home.layout(tariff), span.seed, homes is None
        self._homes = np.array([span.home_number]) if homes is None else homes
        self._each = each = each or [home] * len(self._homes)
        self._plate = plate = home.nameplate(comfort, tariff)
        load, pv, most_w = home.load, home.pv, plate.connection_w
        battery, tank = None if home.gives("battery_w") else home.battery, home.tank
        if homes is None:
            self._electric = ElectricSide(load, pv, battery, span, most_w, electric)
        else:
            loads, pvs, batteries = zip(*((h.load, h.pv, h.battery) for h in each), strict=True)
            self._electric = ElectricSide.of_many(
                loads, pvs, batteries, span, homes, most_w, electric
            )
        numbers = span.home_number if homes is None else homes
        kwh_day = [own.tank.draw_kwh_day if own.tank else 0 for own in each]
        self._draws = Use.of_draws(kwh_day, tank.draws, span, numbers) if tank else None
        self._has_pv = pv is not None
        self._zones = list(zip(home.prefixes, home.zones.values(), strict=True))
        zones = [[own.zones[name] for own in each] for name in home.zones]
        self._weeks = list(map(_week, zones, home.bands(comfort).values()))
        self._noises_k = [one_or_each([zone.sensor_noise_k for zone in own]) for own in zones]
        self._read: tuple[int | None, Signals] = None, {}
        self._noise: tuple[int | None, list[Floats]] = None, []

    def _indoor_c(self, zone: int) -> Any:
        raise NotImplementedError

    def _out(self, values: Floats) -> Any:
        """Return a value for each home as a signal, which for one home is a plain number."""
        return values.item() if self._is_one else values.copy()

    def _zone_readings(self, time_s: int) -> Signals:
        """Return each zone's temperature, and its sensor's reading, which the unit also takes."""
        if self._read[0] != time_s:
            read, noises = {}, self._noises(time_s - time_s % DAY_S)
            for z, (prefix, zone) in enumerate(self._zones):
                indoor_c = self._indoor_c(z)
                noise_k = self._noises_k[z] * self._out(noises[z][time_s % DAY_S // STEP_S])
                measured_c = reading_c(indoor_c, noise_k, zone.sensor_resolution_k)
                read[prefix + "indoor_c"] = indoor_c
                read[prefix + "measured_c"] = float(measured_c) if self._is_one else measured_c
            self._read = time_s, read
        return self._read[1]

    def _noises(self, day_s: int) -> list[Floats]:
        """Return each zone's standard normal draws, for each step of a day and each home."""
        if self._noise[0] != day_s:
            purposes = [prefix + "sensor" for prefix, _ in self._zones]
            shares = [uniforms(self._seed, p, day_s, self._homes, STEPS_PER_DAY) for p in purposes]
            self._noise = day_s, [ndtri(each.T.copy()) for each in shares]
        return self._noise[1]


def _week(zones: Sequence[Zone], band: Band) -> list[tuple[Any, ...]]:
    """Return for each step of the week a zone's gains, the unit's own setpoint, and `high_c`."""
    own_c = partial(own_setpoints_c, band.low_c, band.high_c)
    columns = weekly_gains_w(zones), week_by_preheat(own_c, [zone.preheat_h() for zone in zones])
    return list(zip(*columns, band.high_c.tolist(), strict=True))
