"""How far a room strays when its sensor fails, and how often a sound one is disbelieved.

    python benchmarks/sensors.py [--tuning]

The safety logic runs a relay that has no thermostat of its own, which is the harder case. The rooms
are synthetic; the weather is real. Each fault begins at several ages of the lab, in a copy of a
sound run, and lasts two days.
"""

import argparse
import copy
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from drift import people_w
from support.foreign_room import ForeignRoom
from support.real_data import MONTHS, REPORTED_WINTERS, TUNING_WINTERS, reference_case, require_data
from support.tables import print_table
from threadpoolctl import threadpool_limits

from heatlab.twin.core.randomness import generator
from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR, Span, wall_times
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.feeds.faults import SENSOR_FAULTS
from heatlab.twin.feeds.series import window
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.home.guard import Comfort
from heatlab.twin.live.heaters import Limits
from heatlab.twin.live.plant import FaultyDevices
from heatlab.twin.live.safety import Safety
from heatlab.twin.live.supervisor import Supervisor
from heatlab.twin.plants.native import EtpRoom
from heatlab.twin.plants.room import Room
from heatlab.twin.plants.simulated import SimulatedRoom

DAYS, FAULT_STEPS = 30, 2 * STEPS_PER_DAY
AGES_H = (0, 1, 8, 36, 100, 400)
FAULTS = [kind for kind in SENSOR_FAULTS if kind != "absurd-sensor"]  # which acts as a dead one
SAFETY, COMFORT = (
    Safety(hard_low_c=12, hard_high_c=28),
    Comfort(min_on_minutes=10, min_off_minutes=10),
)
COARSE: dict[str, Any] = {"sensor_noise_k": 0.1, "sensor_resolution_k": 0.5}
LIGHT: dict[str, Any] = {"air_capacity_j_k": 1.2e6, "mass_capacity_j_k": 6e6}
SLOW: dict[str, Any] = {"air_capacity_j_k": 2e7, "mass_capacity_j_k": 3e7, "heat_w": 4500}
ROOMS = {  # each with its plant, and whether it has people
    "reference": (Room(), EtpRoom, False),
    "people, coarse sensor": (Room(**COARSE), EtpRoom, True),
    "other equations": (Room(), ForeignRoom, False),
    "light, large heater": (Room(**LIGHT, heat_w=8000), EtpRoom, False),
    "slow, coarse sensor": (Room(**SLOW, **COARSE), EtpRoom, True),
    "small heater": (Room(heat_w=2600), EtpRoom, False),
}


@dataclass
class Events:
    """Counts the sensor's troubles."""

    alarms: int = 0

    def __call__(self, time_s: float, kind: str, message: str) -> None:
        self.alarms += kind == "sensor"


@dataclass
class Loop:
    """A room under the safety logic. A deep copy goes on from the same step."""

    room: Room
    plant: SimulatedRoom
    step: int = 0
    events: Events = field(default_factory=Events)
    relay: FaultyDevices = field(default_factory=FaultyDevices)

    def __post_init__(self) -> None:
        limits = {"heater": Limits(600, 600, renews=True)}
        self.supervisor = Supervisor(SAFETY, COMFORT, limits, self.events)
        self.supervisor.bank.rest()

    def go(self, series: list[Any], steps: int, fault: Any = None) -> list[float]:
        """Return the true temperatures."""
        supervisor, relay, plant, true_c = self.supervisor, self.relay, self.plant, []
        faults = {fault: series[self.step][0]} if fault else {}
        for time_s, wall_s, outdoor_c, ghi_w_m2, gain_w, wish in series[self.step :][:steps]:
            reading = relay.reading(time_s, plant.measured_c(time_s), outdoor_c, faults)
            supervisor.sense(time_s, wall_s, reading, (outdoor_c, ghi_w_m2))
            supervisor.decide("control", wish)
            seen = relay.run(time_s, supervisor.commands(time_s).get("heater"), faults)
            heat_w = relay.on * self.room.heat_w
            supervisor.end_step(time_s + STEP_S, {"heater": seen}, relay.on, heat_w / 3)
            plant.advance(wall_s, outdoor_c, ghi_w_m2, heat_w + gain_w)
            true_c.append(plant.indoor_c)
        self.step += steps
        return true_c


def case(winter: str, number: int, name: str, days: int = DAYS) -> tuple[int, dict[Any, Any]]:
    """Return a sound run's alarms, and the lowest and highest temperature by fault and age."""
    (room, plant, has_people), keys = ROOMS[name], reference_case(winter, MONTHS[number % 3])
    span = Span(start=keys["start"], days=days, seed=keys["seed"])
    weather = Weather(file=keys["weather.file"]).load(span)
    wall_s = wall_times(span.times_s(), span.timezone)
    columns = (
        span.times_s(),
        wall_s,
        *(window(weather, each, span.start_s, span.steps) for each in WEATHER),
        people_w(span, wall_s) * has_people,
        generator(span.seed, "faults").random(span.steps) < 0.03 * (number % 2),
    )
    series = list(zip(*(column.tolist() for column in columns), strict=True))
    loop, extremes_c = Loop(room, plant(room, span)), {}
    for age_h in AGES_H:
        loop.go(series, age_h * STEPS_PER_HOUR - loop.step)
        for fault in FAULTS:
            true_c = copy.deepcopy(loop).go(series, FAULT_STEPS, fault)
            extremes_c[fault, age_h] = min(true_c), max(true_c)
    loop.go(series, span.steps - loop.step)
    return loop.events.alarms, extremes_c


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="use the winters that are tuned on")
    winters = TUNING_WINTERS if parser.parse_args().tuning else REPORTED_WINTERS
    require_data()
    rows, by_fault = [], defaultdict(list)
    for name in ROOMS:
        with threadpool_limits(1):
            cases = [case(winter, number, name) for number, winter in enumerate(winters)]
        for _, extremes_c in cases:
            for key, pair in extremes_c.items():
                by_fault[key].append(pair)
        ages = ([h for h in AGES_H if (h >= 24) == is_old] for is_old in (False, True))
        spans = [_range([c[f, h] for _, c in cases for f in FAULTS for h in hs]) for hs in ages]
        rows.append([name, f"{sum(n for n, _ in cases)} in {len(cases)} months", *spans])
    print_table("By room", ["room", "false alarms", "fault in the first day", "later"], rows)
    rows = [[fault, *(_range(by_fault[fault, h]) for h in AGES_H)] for fault in FAULTS]
    print_table("By fault, and the age of the lab", ["fault", *(f"{h} h" for h in AGES_H)], rows)


def _range(pairs_c: list[tuple[float, float]]) -> str:
    """Spell the extremes, and how many cases passed a hard limit by over 1 K."""
    low_c, high_c = np.array(pairs_c).T
    passed = ((low_c < SAFETY.hard_low_c - 1) | (high_c > SAFETY.hard_high_c + 1)).sum()
    return f"{low_c.min():.1f} to {high_c.max():.1f} °C; {passed} of {len(low_c)}"


if __name__ == "__main__":
    main()
