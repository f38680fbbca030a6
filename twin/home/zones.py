"""The zones of a home: the building keys that they share with a room, emitters and neighbours.

Zone z has the nodes 3z (air), 3z + 1 (mass) and 3z + 2 (emitter) of the home's network.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from heatlab.twin.core.arrays import Floats, one_or_each
from heatlab.twin.core.settings import Settings, in_kilo
from heatlab.twin.core.time import DAY_S, HOUR_S, STEP_S, STEPS_PER_WEEK, Period, week_of
from heatlab.twin.home.guard import BandEdge, Comfort, ComfortPeriod
from heatlab.twin.home.network import ROOM_KEYS, Network

MOST_ZONES = 16
NODES, AIR, MASS, EMITTER = 3, 0, 1, 2

# The bounds of what can be meant. A test box of a few W/K, with a heater to match, is within them.
_LEAST_GAIN_W, _LEAST_ROOM_W_K = 3, 20
_LEAST_LOSS_W_K, _MOST_LIFT_K, _MOST_STEP_K = 0.5, 2000, 100
_LEAST_MASS_J_K, _LEAST_LAG_S, _MOST_LAG_S = 1e6, 120, 10 * DAY_S
_LEAST_EMITTER_SHARE = 0.05  # of a zone's loss: below it, 1 K indoors takes 20 K of supply
Gain = Annotated[float, Field(ge=0, le=1e6)]


class Emitter(NamedTuple):
    """What stands between the supply water and a zone's air."""

    capacity_j_k: float
    conductance_w_k: float
    water_conductance_w_k: float

    @property
    def resistance_k_w(self) -> float:
        """From the supply water to the air, in steady state."""
        return 1 / self.conductance_w_k + 1 / self.water_conductance_w_k


# For a zone that loses `_SIZED_FOR_W_K`. Other zones get emitters in proportion.
EMITTERS = {
    "floor": Emitter(2.16e7, 1000, 550),
    "radiators": Emitter(9e5, 200, 1100),
    "air": Emitter(1e5, 500, 500),
}
_SIZED_FOR_W_K, _LEAST_SIZED_W_K = 200, 10
_LEAST_PREHEAT_H, _MOST_PREHEAT_H, _LEAST_FLOOR_LAG_H = 4, 9, 5


class GainPeriod(Period):
    """Other internal gains for part of the week."""

    internal_gain_w: Gain
    """Heat from people and appliances during this period."""


class Building(Settings):
    """The air, mass, gains and sensor of a room, or of a zone."""

    air_conductance_w_k: float = Field(default=110, ge=0, le=1e6)
    """Heat loss from the air to outdoors."""
    mass_conductance_w_k: float = Field(default=2000, ge=0, le=1e7)
    """Heat exchange between air and mass; 0 for a room of one node."""
    envelope_conductance_w_k: float = Field(default=0, ge=0, le=1e6)
    """Heat loss from the mass to outdoors, where the mass is the envelope."""
    air_capacity_j_k: float = Field(default=2.5e6, ge=1e3, le=1e12)
    """Heat capacity of the air and all that follows it quickly."""
    mass_capacity_j_k: float = Field(default=1.2e7, ge=1e3, le=1e12)
    """Heat capacity of the floor and walls."""
    solar_aperture_m2: float = Field(default=5, ge=0, le=1e4)
    """Solar gain divided by global horizontal irradiance."""
    solar_to_air: float = Field(default=0.5, ge=0, le=1)
    """The part of the solar gain that heats the air; the mass gets the rest."""
    initial_c: float = Field(default=21, ge=-30, le=50)
    """Air and mass temperature at the start. An FMU has its own."""
    sensor_noise_k: float = Field(default=0.05, ge=0, le=2)
    """Standard deviation of the sensor's error."""
    sensor_resolution_k: float = Field(default=0, ge=0, le=2)
    """Readings are rounded to multiples of this; 0 for no rounding."""
    internal_gain_w: Gain = 0
    """Heat from people and appliances, which no controller is told."""
    schedule: list[GainPeriod] = Field(default=[], max_length=200)
    """Periods of the week with other internal gains."""

    @property
    def outer_w_k(self) -> float:
        """The sum of its conductances to outdoors."""
        return self.air_conductance_w_k + self.envelope_conductance_w_k

    @property
    def heat_loss_w_k(self) -> float:
        """The heat that holds its air 1 K above outdoors, in steady state."""
        inner, outer = self.mass_conductance_w_k, self.envelope_conductance_w_k
        return self.air_conductance_w_k + (inner * outer / (inner + outer) if outer else 0.0)

    def gain_slips(self) -> Iterator[tuple[str, str]]:
        """Yield the gains that look given in kW."""
        if self.outer_w_k > _LEAST_ROOM_W_K:
            gains = {f"schedule[{n}].": each for n, each in enumerate(self.schedule, 1)}
            for place, table in ({"": self} | gains).items():
                if 0 < (gain_w := table.internal_gain_w) < _LEAST_GAIN_W:
                    yield f"{place}internal_gain_w", in_kilo(gain_w, "W", "is less than a lamp's")

    def network_slips(self, heat_w: float) -> Iterator[tuple[str, str]]:
        """Yield the values that look given in kJ or kW/K, beside a heater of this size."""
        if 0 < self.outer_w_k < max(_LEAST_LOSS_W_K, heat_w / _MOST_LIFT_K):
            key = "air_conductance_w_k" if self.air_conductance_w_k else "envelope_conductance_w_k"
            effect = "is less than any room with such a heater loses"
            yield key, in_kilo(getattr(self, key), "W/K", effect)
        if (step_k := heat_w * STEP_S / self.air_capacity_j_k) > _MOST_STEP_K:
            effect = f"lets {heat_w:g} W heat the air by {step_k:,.0f} K in 5 minutes"
            yield "air_capacity_j_k", in_kilo(self.air_capacity_j_k, "J/K", effect)
        if coupling_w_k := self.mass_conductance_w_k:
            lag_s = self.mass_capacity_j_k / coupling_w_k
            if lag_s < _LEAST_LAG_S and self.mass_capacity_j_k < _LEAST_MASS_J_K:
                effect = f"makes floor and walls follow the air within {lag_s:.2g} s"
                yield "mass_capacity_j_k", in_kilo(self.mass_capacity_j_k, "J/K", effect)
            if lag_s > _MOST_LAG_S and coupling_w_k < _LEAST_ROOM_W_K:
                effect = f"makes floor and walls lag the air by {lag_s / DAY_S:,.0f} days"
                yield "mass_conductance_w_k", in_kilo(coupling_w_k, "W/K", effect)

    def network(self) -> Network:
        """Return its air and mass as a thermal network."""
        return Network.of_room(**{key: getattr(self, key) for key in ROOM_KEYS})

    def weekly_gain_w(self) -> Floats:
        """Return the internal gains for each step of the week."""
        return week_of(self.schedule, "internal_gain_w", self.internal_gain_w)


class Zone(Building):
    """A part of a home with one air temperature, a sensor, and an emitter behind a valve."""

    emitter: Literal["floor", "radiators", "air"] = "floor"
    """The kind gives the defaults of the next three keys, sized to the zone's heat loss."""
    emitter_capacity_j_k: float | None = Field(default=None, ge=1e2, le=1e12)
    """Heat capacity of the heated floor, or of the radiators with their water."""
    emitter_conductance_w_k: float | None = Field(default=None, ge=0.1, le=1e7)
    """Heat exchange between the emitter and the air."""
    water_conductance_w_k: float | None = Field(default=None, ge=0.1, le=1e7)
    """Heat exchange between the supply water and the emitter, with the valve open."""
    neighbours_w_k: dict[str, Annotated[float, Field(ge=0, le=1e6)]] = Field(
        default={}, max_length=MOST_ZONES
    )
    """Heat exchange with the air of other zones, such as `{ bedroom = 80 }`. Once is enough."""
    low_c: BandEdge | None = None
    """The lower edge of its own band. Without any band key, it has the band of `[comfort]`."""
    high_c: BandEdge | None = None
    """The upper edge of its own band."""
    band_schedule: list[ComfortPeriod] = Field(default=[], max_length=200)
    """Periods of the week with another band. A zone's own band ignores those of `[comfort]`."""

    def slips(self) -> Iterator[tuple[str, str]]:
        yield from self.gain_slips()
        yield from self.network_slips(0.0)
        sized = self.sized_emitter()
        for key in ("emitter_conductance_w_k", "water_conductance_w_k"):
            if 0 < (value := getattr(self, key) or 0) < _LEAST_EMITTER_SHARE * self.outer_w_k:
                yield key, in_kilo(value, "W/K", "cannot warm this zone with any supply water")
        if self.emitter_capacity_j_k and sized.capacity_j_k < 30 * sized.conductance_w_k:
            effect = "is less than the water in such an emitter holds"
            yield "emitter_capacity_j_k", in_kilo(sized.capacity_j_k, "J/K", effect)
        lag_h = sized.capacity_j_k / sized.conductance_w_k / HOUR_S
        if self.emitter != "floor" and lag_h > _LEAST_FLOOR_LAG_H:
            capacity_j_k, to_air_w_k, water_w_k = self._usual_emitter()
            yield (
                "emitter",
                f"its other keys outrank it, and describe a floor that lags by {lag_h:.0f} hours; "
                f"for {self.emitter}, take emitter_capacity_j_k = {capacity_j_k:g}, "
                f"emitter_conductance_w_k = {to_air_w_k:g} "
                f"and water_conductance_w_k = {water_w_k:g}",
            )
        if self.air_capacity_j_k < _LEAST_LAG_S * self.outer_w_k:
            effect = "lets the air cool to outdoors within minutes"
            yield "air_capacity_j_k", in_kilo(self.air_capacity_j_k, "J/K", effect)

    def sized_emitter(self) -> Emitter:
        """Return the three emitter keys, with the defaults of its kind."""
        given = self.emitter_capacity_j_k, self.emitter_conductance_w_k, self.water_conductance_w_k
        usual = self._usual_emitter()
        return Emitter(*(own or each for own, each in zip(given, usual, strict=True)))

    def _usual_emitter(self) -> Emitter:
        size = max(self.outer_w_k, _LEAST_SIZED_W_K) / _SIZED_FOR_W_K
        return Emitter(*(size * each for each in EMITTERS[self.emitter]))

    def preheat_h(self) -> int:
        """Return how long before its band rises an installer would have the unit start."""
        emitter = self.sized_emitter()
        lag_h = emitter.capacity_j_k / emitter.conductance_w_k / HOUR_S
        return min(_LEAST_PREHEAT_H + math.ceil(lag_h), _MOST_PREHEAT_H)

    def comfort(self, shared: Comfort) -> Comfort:
        """Return its own band, or else the scenario's. An edge that it lacks is the scenario's."""
        edges = {key: c for key in ("low_c", "high_c") if (c := getattr(self, key)) is not None}
        if not edges and not self.band_schedule:
            return shared
        keys: dict[str, Any] = {"low_c": shared.low_c, "high_c": shared.high_c} | edges
        return Comfort(**keys, schedule=self.band_schedule)


def weekly_gains_w(buildings: Sequence[Building]) -> list[Any]:
    """Return each step of the week's gains, of buildings whose periods are at the same times."""
    first, periods = buildings[0], np.zeros(STEPS_PER_WEEK, np.int64)
    for number, period in enumerate(first.schedule, 1):
        periods[period.slots()] = number
    table = [[b.internal_gain_w, *(p.internal_gain_w for p in b.schedule)] for b in buildings]
    gains_w = [one_or_each(column) for column in np.array(table, float).T]
    return [gains_w[number] for number in periods.tolist()]


def between_zones_w_k(zones: Mapping[str, Zone]) -> Floats:
    """Return the conductances from each zone's air to each other's."""
    rows = [[zone.neighbours_w_k.get(name, 0.0) for name in zones] for zone in zones.values()]
    return np.maximum(rows, np.transpose(rows))


def network_of(zones: Mapping[str, Zone]) -> Network:
    """Return the zones as one network. Its heat inputs are each emitter's, then each air's."""
    count = len(zones)
    capacities, losses, apertures = np.zeros((3, NODES * count))
    conductances = np.zeros((NODES * count, NODES * count))
    shares = np.zeros((NODES * count, 2 * count))
    for z, zone in enumerate(zones.values()):
        own, emitter = zone.network(), zone.sized_emitter()
        air, heated = NODES * z + AIR, NODES * z + EMITTER
        pair = slice(air, heated)
        capacities[pair], capacities[heated] = own.capacities_j_k, emitter.capacity_j_k
        losses[pair], apertures[pair] = own.losses_w_k, own.apertures_m2
        conductances[pair, pair] = own.conductances_w_k
        conductances[air, heated] = conductances[heated, air] = emitter.conductance_w_k
        shares[heated, z] = shares[air, count + z] = 1
    conductances[AIR::NODES, AIR::NODES] = between_zones_w_k(zones)
    return Network(capacities, conductances, losses, apertures, shares)
