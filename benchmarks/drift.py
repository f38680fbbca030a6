"""How soon the following twin flags a fault, and how often it flags none.

    python benchmarks/drift.py [--tuning] [--seeds 2]

Each case is 60 days of a sound room, in which every flag is a false alarm. On some days a copy of
room and twin goes on for a day with a fault. The rooms are synthetic; the weather is real.
"""

import argparse
import copy
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from support.foreign_room import ForeignRoom
from support.real_data import (
    DATA,
    MONTHS,
    REPORTED_WINTERS,
    TUNING_WINTERS,
    reference_case,
    require_data,
)
from support.tables import print_table
from threadpoolctl import threadpool_limits

from heatlab.twin.core.randomness import generator
from heatlab.twin.core.time import (
    DAY_S,
    STEP_H,
    STEP_S,
    STEPS_PER_DAY,
    STEPS_PER_HOUR,
    Span,
    wall_times,
    weekday_of,
)
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.estimation.drift import Follower
from heatlab.twin.feeds.series import window
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.home.guard import BackupRule
from heatlab.twin.plants.native import EtpRoom
from heatlab.twin.plants.room import Room
from heatlab.twin.plants.simulated import SimulatedRoom
from heatlab.twin.records.estimates import DRIFT

FAULT_DAYS = (8, 20, 32, 44, 56)
LEARNING_DAYS = 4  # in which the twin flags nothing, so they do not count as quiet
WINDOW_W_K = 50  # about 150 m³ of air an hour
FAULTS = {"open window": (WINDOW_W_K, 1.0), "weak heater": (0, 2 / 3)}
RULE = BackupRule()


@dataclass(frozen=True)
class Kind:
    """A kind of room."""

    plant: type[SimulatedRoom]
    room: Room
    air_j_k: float
    visits: bool = False


COARSE = Room(sensor_noise_k=0.1, sensor_resolution_k=0.5)
KINDS = {
    "reference room": Kind(EtpRoom, Room(), 2.5e6),
    "with people": Kind(EtpRoom, Room(), 2.5e6, visits=True),
    "with people, coarse sensor": Kind(EtpRoom, COARSE, 2.5e6, visits=True),
    "other equations": Kind(ForeignRoom, Room(), 1.8e6),
    "other equations, coarse sensor": Kind(ForeignRoom, COARSE, 1.8e6),
}


@dataclass
class Loop:
    """A room, its twin and its backup rule. A deep copy goes on from the same step."""

    plant: SimulatedRoom
    twin: Follower
    step: int = 0
    on: bool = False

    def go(
        self, series: list[Any], kind: Kind, steps: int, window_w_k: float = 0, power: float = 1
    ) -> Iterator[tuple[bool, float | None]]:
        """Yield for each step whether a drift is flagged in it, and the prediction error."""
        for time_s, wall_s, outdoor_c, ghi_w_m2, people_w, wish in series[self.step :][:steps]:
            measured_c = self.plant.measured_c(time_s)
            estimate, event = self.twin.step(time_s, (measured_c, outdoor_c, ghi_w_m2, self.on))
            self.on, _ = RULE.step(int(self.on), wish, measured_c, 20, 23)
            extra_w = people_w - window_w_k * (self.plant.indoor_c - outdoor_c)
            self.plant.advance(wall_s, outdoor_c, ghi_w_m2, self.on * kind.room.heat_w * power)
            self.plant.indoor_c += extra_w * STEP_S / kind.air_j_k
            self.step += 1
            yield bool(event and event[0] == DRIFT), estimate.error_k


def people_w(span: Span, wall_s: Any) -> Any:
    """Return 100 W, 300 W more in office hours, and each day 200 to 1000 W for 1 to 4 hours."""
    hours, weekdays = wall_s % DAY_S / 3600, weekday_of(wall_s // DAY_S)
    gains_w = 100.0 + 300 * ((weekdays < 5) & (hours >= 8) & (hours < 17))
    rng = generator(span.seed, "visits")
    for first in range(0, span.steps, STEPS_PER_DAY):
        begin = first + rng.integers(8 * STEPS_PER_HOUR, 21 * STEPS_PER_HOUR)
        gains_w[begin : begin + rng.integers(12, 49)] += rng.uniform(200, 1000)
    return gains_w


def case(winter: str, seed: int, kind: Kind) -> dict[str, Any]:
    """Follow one room. With an odd seed a thermostat rules; else there are wishes for heat too."""
    keys = reference_case(winter, MONTHS[seed % len(MONTHS)])
    span = Span(start=keys["start"], days=keys["days"], seed=keys["seed"] + 1000 * seed)
    weather = Weather(file=DATA / "winters" / f"be-{winter}.csv").load(span)
    wall_s, rng = wall_times(span.times_s(), span.timezone), generator(span.seed, "faults")
    columns = (
        span.times_s(),
        wall_s,
        *(window(weather, name, span.start_s, span.steps) for name in WEATHER),
        people_w(span, wall_s) * kind.visits,
        rng.random(span.steps) < (0 if seed % 2 else 0.03),
    )
    series = list(zip(*(column.tolist() for column in columns), strict=True))
    loop, sound, sound_s = Loop(kind.plant(kind.room, span), Follower()), [], 0.0
    delays_h: dict[str, list[float]] = {fault: [] for fault in FAULTS}
    for step in [*(d * STEPS_PER_DAY + rng.integers(STEPS_PER_DAY) for d in FAULT_DAYS), None]:
        began_s = time.process_time()
        sound += loop.go(series, kind, (step or span.steps) - loop.step)
        sound_s += time.process_time() - began_s
        for fault, sizes in FAULTS.items() if step else ():
            flags = enumerate(copy.deepcopy(loop).go(series, kind, STEPS_PER_DAY, *sizes))
            delays_h[fault].append(next((n * STEP_H for n, (flag, _) in flags if flag), np.inf))
    flags, errors_k = np.array(sound[LEARNING_DAYS * STEPS_PER_DAY :], float).T
    return delays_h | {
        "alarms": sum(flag for flag, _ in sound),
        "months": len(flags) / STEPS_PER_DAY / 30,
        "error_k": np.sqrt(np.nanmean(errors_k**2)),
        "day_ms": 1e3 * sound_s / span.days,
    }


def row(name: str, cases: pd.DataFrame) -> list[str]:
    """Spell the cases of one kind of room."""
    cells = [name, f"{cases['alarms'].sum()} in {cases['months'].sum():.0f} months"]
    for fault in FAULTS:
        delays_h = np.concatenate(cases[fault].tolist())
        median_h, late_h = np.percentile(delays_h, [50, 90], method="higher")
        found = f"{np.isfinite(delays_h).sum()} of {len(delays_h)}"
        cells.append(f"{median_h:.1f} / {late_h:.1f} h; {found}".replace("inf", "over 24"))
    return [*cells, f"{cases['error_k'].mean():.2f} K", f"{cases['day_ms'].median():.0f} ms"]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="use the winters that are tuned on")
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    require_data()
    winters = TUNING_WINTERS if options.tuning else REPORTED_WINTERS
    pairs = [(winter, seed) for winter in winters for seed in range(1, options.seeds + 1)]
    with threadpool_limits(1):
        print_table(
            "Delay (median / 90th percentile; flagged within a day) and false alarms",
            ["room", "false alarms", *FAULTS, "error at 1 h", "time a day"],
            (
                row(name, pd.DataFrame(case(*p, kind) for p in pairs))
                for name, kind in KINDS.items()
            ),
        )


if __name__ == "__main__":
    main()
