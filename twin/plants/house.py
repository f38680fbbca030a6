"""What stands around the heating of any simulated home: sensors, draws and the electric side."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.layout import APPLIED, Signals
from heatlab.twin.core.randomness import uniforms
from heatlab.twin.core.time import DAY_S, STEP_S, STEPS_PER_DAY, Span
from heatlab.twin.feeds.household import Use
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.nameplate import own_setpoints_c
from heatlab.twin.home.network import reading_c
from heatlab.twin.home.tariff import TariffTable
from heatlab.twin.plants.electric import ElectricSide
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.native import Plant, State

# In the order of `unit.ASKED`.
ACTIONS = [APPLIED + name for name in ("tank_setpoint_c", "sg_ready", "heat_pump_w", "to_tank")]


class House(Plant):
    """A home of `[home]`, but for its heating. An action that is NaN is left to the unit.

    With the numbers of several `homes`, it is that many copies whose signals are arrays. Each
    has its own load, draws and sensor noise. A single home is number 0.
    """

    def __init__(
        self,
        home: HomeTable,
        span: Span,
        comfort: Comfort,
        tariff: TariffTable | None,
        electric: State | None,
        homes: Ints | None = None,
    ) -> None:
        self.layout, self._seed, self._is_one = home.layout(tariff), span.seed, homes is None
        self._homes = np.zeros(1, np.int64) if homes is None else homes
        self._plate = plate = home.nameplate(comfort, tariff)
        load, pv, most_w, count = home.load, home.pv, plate.connection_w, len(self._homes)
        battery, tank = None if home.gives("battery_w") else home.battery, home.tank
        if homes is None:
            self._electric = ElectricSide(load, pv, battery, span, most_w, electric)
        else:
            self._electric = ElectricSide.of_many(
                [load] * count, [pv] * count, [battery] * count, span, homes, most_w, electric
            )
        numbers = 0 if homes is None else homes
        self._draws = Use.of_draws(tank.draw_kwh_day, tank.draws, span, numbers) if tank else None
        self._has_pv = pv is not None
        self._zones = list(zip(home.prefixes, home.zones.values(), strict=True))
        self._weeks = [
            np.column_stack(
                (zone.weekly_gain_w(), own_setpoints_c(b.low_c, b.high_c, hours), b.high_c)
            ).tolist()
            for (_, zone), b, hours in zip(
                self._zones, home.bands(comfort).values(), plate.preheat_h, strict=True
            )
        ]
        self._read: tuple[int | None, Signals] = None, {}
        self._noise: tuple[int | None, list[Floats]] = None, []

    def _indoor_c(self, zone: int) -> Any:
        raise NotImplementedError

    def _out(self, values: Floats) -> Any:
        return values.item() if self._is_one else values.copy()

    def _zone_readings(self, time_s: int) -> Signals:
        """Return each zone's temperature, and its sensor's reading, which the unit also takes."""
        if self._read[0] != time_s:
            read, noises = {}, self._noises(time_s - time_s % DAY_S)
            for z, (prefix, zone) in enumerate(self._zones):
                indoor_c = self._indoor_c(z)
                noise_k = zone.sensor_noise_k * self._out(noises[z][:, time_s % DAY_S // STEP_S])
                measured_c = reading_c(indoor_c, noise_k, zone.sensor_resolution_k)
                read[prefix + "indoor_c"] = indoor_c
                read[prefix + "measured_c"] = float(measured_c) if self._is_one else measured_c
            self._read = time_s, read
        return self._read[1]

    def _noises(self, day_s: int) -> list[Floats]:
        """Return each zone's standard normal draws, for each home and each step of a day."""
        if self._noise[0] != day_s:
            purposes = [prefix + "sensor" for prefix, _ in self._zones]
            shares = [uniforms(self._seed, p, day_s, self._homes, STEPS_PER_DAY) for p in purposes]
            self._noise = day_s, list(ndtri(shares))
        return self._noise[1]
