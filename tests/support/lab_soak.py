"""A lab's process on real servers, with seeded faults. The verdicts rest on the room's truth."""

import os
import random
import signal
import time
from collections import Counter
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from home_assistant_server import HomeAssistant
from influx_server import InfluxServer
from lab_bench import Bench
from mosquitto_server import Mosquitto

from heatlab.twin.core.time import DAY_S, HOUR_S, STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR, iso
from heatlab.twin.feeds.faults import SENSOR_FAULTS
from heatlab.twin.live.operator import mode_path, switch

LONG_OUTAGES = ("home assistant down, heater on", "home assistant down, heater off")
_SKEWS_S = {"clock ahead": HOUR_S, "clock back": -HOUR_S, "clock years ahead": 4000 * DAY_S}
# These leave the room with a sound sensor, working heaters and a running lab.
HARMLESS = ("database kill", "controller kill", "late prices", *_SKEWS_S)
_IN_THE_WAY_OF_A_STOP = {"broker", "home", "ignored-commands", "process", "suspend"}
# With the sensors on MQTT in both
TIMED_RELAYS = {"first": {"link": "home"}, "second": {"link": "modbus"}}
RELAYS_WITHOUT_TIMERS = {
    "first": {"link": "home", "timer_minutes": 0},
    "second": {"link": "broker", "timer_minutes": 0, "thermostat": False},
}


class Findings(NamedTuple):
    faults: Counter
    rows: int
    lost_rows: int
    doubled_rows: int
    changed_rows: int  # that had been on disk before a kill
    rows_not_in_influxdb: int
    shortest_run_steps: int  # of those that heatlab began and ended in control
    shortest_pause_steps: int
    steps_on_in_a_stop: int  # once it could be delivered
    lowest_c: float
    highest_c: float
    worst_k: float  # outside the band, while all worked and the room had been back in the band
    worst_recovering_k: float  # from the end of a fault until then
    longest_recovery_steps: int  # until it was within 1 K
    memory_mb: dict  # of the lab and its controller, by day, since the last kill
    events: Counter


class Soak(ExitStack):
    """The sensors are on MQTT, and the two heaters where `heaters` has them."""

    def __init__(self, folder, days, controller, seed, heaters=TIMED_RELAYS):
        super().__init__()
        self._random, self._heaters = random.Random(seed), heaters
        try:
            self._start(folder, days, controller, seed)
        except BaseException:  # a skip too: the servers that had started must end
            self.close()
            raise

    def _start(self, folder, days, controller, seed):
        self._broker = self.enter_context(Mosquitto(folder))
        self._home = self.enter_context(HomeAssistant(folder))
        self._influx = self.enter_context(InfluxServer(folder))
        self._influx.create_database("heatlab")
        self.enter_context(mock.patch.dict(os.environ, self._home.environment))
        links = {"broker": self._broker.link, "home": self._home.link}
        emulation = {"links": links, "sensor_link": "broker", "heaters": self._heaters}
        changes = {"controllers": [controller], "seed": seed, "influxdb.url": self._influx.url}
        changes["twin.follow"] = controller != "thermostat"
        self.bench = self.enter_context(Bench(folder, changes, emulation, days=int(days) + 1))
        self._until = {}  # the step at which each fault that holds is repaired
        self._faults, self._impaired = Counter(), set()
        self._due_s, self._before_kills, self._memory_mb = [], [], {}
        self._damaged, self._out_of_control = set(), set()  # rows, and steps
        self._stop_holds, self._steps_on_in_a_stop = False, 0

    def run(self, steps, plan):
        """Run with faults, each (step, kind, steps). One that is not possible yet waits."""
        bench, waiting = self.bench, sorted(plan)
        bench.start()
        while bench.step < steps or self._until or waiting:
            for kind in [kind for kind, step in self._until.items() if step <= bench.step]:
                del self._until[kind]
                self._change(kind, False)
            for fault in [each for each in waiting if each[0] <= bench.step]:
                if self._is_possible(fault[1]):
                    waiting.remove(fault)
                    self._faults[fault[1]] += 1
                    self._until[fault[1]] = bench.step + fault[2]
                    self._change(fault[1], True)
            self._step()
        for _ in range(3):
            self._step()
        return self._findings()

    def _step(self):
        bench, began = self.bench, self.bench.step
        if bench.process:
            self._due_s.append((bench.step_in_hand_s, bench.step_in_hand_s > bench.room.time_s))
            if began % STEPS_PER_DAY == STEPS_PER_DAY - 1 and self._controller_id():
                ids = bench.process.pid, self._controller_id()
                self._memory_mb[began // STEPS_PER_DAY + 1] = tuple(map(_memory_mb, ids))
        is_impaired = set(self._until) - set(HARMLESS)
        families = set(map(_family, self._until))
        bench.advance(1)
        if is_impaired:
            self._impaired.update(range(began, bench.step + 1))
        if families & {"stop", "process", "suspend"}:  # a stop or an exit waits for no minimum time
            self._out_of_control.update(range(began, bench.step + 1))
        self._steps_on_in_a_stop += self._stop_holds and any(bench.room.history[-1].on.values())
        self._stop_holds |= "stop" in families and not families & _IN_THE_WAY_OF_A_STOP

    def _is_possible(self, kind):
        families = set(map(_family, self._until))
        if _family(kind) in families:
            return False
        if kind in LONG_OUTAGES:
            ran = self.bench.ran("first")[-2:].tolist()
            return not self._until and ran == [kind == LONG_OUTAGES[0]] * 2
        if _family(kind) in ("process", "stop"):
            return not families & {"suspend", "process", "stop"}
        if kind in ("controller kill", "suspend"):
            return self.bench.process is not None and self._controller_id() is not None
        return True

    def _change(self, kind, begins):
        bench, room = self.bench, self.bench.room
        servers = {"broker": self._broker, "database": self._influx, "home": self._home}
        if server := servers.get(kind.split()[0]):
            room.settle()
            server.kill() if begins else server.start()
        elif kind in (*SENSOR_FAULTS, "ignored-commands"):
            room.inject(kind) if begins else room.repair(kind)
        elif kind.startswith("process"):
            self._end_the_process(kind) if begins else bench.start()
        elif kind.startswith("stop"):
            self._stop(kind, begins)
        elif kind == "late prices":
            bench.withholds_prices = begins
        elif kind.startswith("clock"):
            bench.skew_s = begins * _SKEWS_S[kind]
        elif begins and kind == "controller kill":
            os.kill(self._controller_id(), signal.SIGKILL)
        elif begins:
            bench.script[bench.step + 1] = lambda n=self._until[kind] - bench.step: bench.suspend(n)

    def _stop(self, kind, begins):
        """Stop the lab. With a way to end, its process does so, and starts again in the stop."""
        bench = self.bench
        switch(bench.out, "stop" if begins else "control")
        self._stop_holds = False
        if begins and kind != "stop":
            for _ in range(2):
                self._step()
            self._end_the_process(kind)
            self._until["process"] = bench.step + 5  # longer than a watchdog waits
            self._until[kind] = max(self._until[kind], bench.step + 8)

    def _end_the_process(self, how):
        bench = self.bench
        self._impaired.update((bench.step, bench.step + 1))
        self._out_of_control.update((bench.step, bench.step + 1))
        if "SIGTERM" in how:
            bench.terminate()
        else:
            bench.release()
            time.sleep(self._random.uniform(0, 0.03))  # anywhere in its work on the step
            bench.kill()
        rows = self._steps_file().read_bytes().splitlines(keepends=True)
        self._before_kills.append(rows[:])
        self._memory_mb.clear()
        if "damaged row" in how:
            number = self._random.randrange(1, len(rows) - 1)
            self._damaged.add(rows[number])
            rows[number] = rows[number][:30] + b"\0" + rows[number][31:]
            self._steps_file().write_bytes(b"".join(rows))
        if "damaged mode" in how:
            mode_path(bench.out).write_bytes(b"\0" * 8)

    def _controller_id(self):
        tasks = Path(f"/proc/{self.bench.process.pid}/task")
        for task in tasks.iterdir():
            try:
                for child in (task / "children").read_text().split():
                    if b"controllers.worker" in Path(f"/proc/{child}/cmdline").read_bytes():
                        return int(child)
            except OSError:  # the thread has just ended
                continue
        return None

    def _steps_file(self):
        return self.bench.out / self.bench.scenario.controllers[0] / "steps.csv"

    def _findings(self):
        bench = self.bench
        files = self._steps_file(), *bench.out.glob("live/aside-*-steps.csv")
        lines = {line for file in files for line in file.read_bytes().splitlines(keepends=True)}
        lines |= self._damaged
        times_s = bench.rows()["time"].dt.as_unit("s").astype("int64").to_numpy()
        written = {line.partition(b",")[0].decode() for line in lines}
        kept = [line for each in self._before_kills for line in each if line.endswith(b"\n")]
        true_c = [truth.indoor_c for truth in bench.room.history]
        return Findings(
            self._faults,
            len(times_s),
            len(self._due() - written),
            int((np.diff(times_s) < STEP_S).sum()),
            len(set(kept) - lines),
            self._not_in_influxdb(set(times_s.tolist())),
            *self._shortest_spells(),
            self._steps_on_in_a_stop,
            min(true_c),
            max(true_c),
            *self._excursions(),
            self._memory_mb,
            Counter(kind for kind in bench.kinds() if not kind.endswith("-ended")),
        )

    def _due(self):
        """Return the time of each step that the lab saw, unless its clock repeated that time."""
        due, latest_s = set(), 0
        for time_s, is_ahead in self._due_s:
            if time_s >= latest_s:
                due.add(iso(time_s))
            latest_s = latest_s if is_ahead else max(latest_s, time_s)
        return due

    def _shortest_spells(self):
        shortest = {True: 10**9, False: 10**9}
        for ran in map(self.bench.ran, self._heaters):
            for began, ended in pairwise((np.flatnonzero(np.diff(ran.astype(int))) + 1).tolist()):
                if ended not in self._out_of_control:
                    shortest[ran[began]] = min(shortest[ran[began]], ended - began)
        return shortest[True], shortest[False]

    def _not_in_influxdb(self, times_s):
        deadline = time.monotonic() + 300
        while True:
            points = self._influx.query('SELECT "applied" FROM /.*/', "heatlab")
            missing = len(times_s - {point["time"] for point in points})
            if not missing or time.monotonic() > deadline:
                return missing
            time.sleep(0.5)

    def _excursions(self):
        comfort, worst_k, recovering_k = self.bench.scenario.comfort, 0.0, 0.0
        is_recovering, steps, longest = False, 0, 0
        for step, truth in enumerate(self.bench.room.history):
            outside_k = max(comfort.low_c - truth.indoor_c, truth.indoor_c - comfort.high_c, 0)
            if step in self._impaired:
                is_recovering, steps = True, 0
            elif is_recovering and outside_k:
                steps += outside_k > 1
                recovering_k, longest = max(recovering_k, outside_k), max(longest, steps)
            else:
                is_recovering, worst_k = False, max(worst_k, outside_k)
        return worst_k, recovering_k, longest


def seeded_plan(counts, steps, seed):
    """Return faults at random steps. Processes die in the first half, so a leak can show."""
    draw, plan = random.Random(seed), []
    hours = {"frozen-sensor": 5, "late prices": 20} | dict.fromkeys(_SKEWS_S, 6)
    hours |= dict.fromkeys(("stuck-low-sensor", "stuck-high-sensor", "fallen-sensor"), 12)
    fixed = dict.fromkeys(LONG_OUTAGES, 12) | {"sinking-sensor": 24, "rising-sensor": 24}
    for kind, count in counts.items():
        ends_a_process = kind.startswith(("process", "controller", "stop,"))
        last = steps // 2 if ends_a_process else steps * 18 // 20
        for _ in range(count):
            longest = hours.get(kind, 2) * STEPS_PER_HOUR
            lasts = fixed.get(kind, 0) * STEPS_PER_HOUR or draw.randint(1, longest)
            plan.append((draw.randrange(STEPS_PER_HOUR, last), kind, lasts))
    return plan


def _family(kind):
    """Return what a fault breaks. Only one of a family holds at a time."""
    return "sensor" if kind in SENSOR_FAULTS else kind.replace(",", "").split()[0]


def _memory_mb(process_id):
    pages = int(Path(f"/proc/{process_id}/statm").read_text().split()[1])
    return round(pages * os.sysconf("SC_PAGE_SIZE") / 1e6)
