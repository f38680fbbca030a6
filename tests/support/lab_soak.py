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
from lab_bench import HOME, Bench
from mosquitto_server import Mosquitto

from heatlab.scenarios.schema.scenario import name_of
from heatlab.twin.core.time import DAY_S, HOUR_S, STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR, iso
from heatlab.twin.feeds.faults import SENSOR_FAULTS
from heatlab.twin.live.operator import mode_path, switch

LONG_OUTAGES = ("home assistant down, heater on", "home assistant down, heater off")
_SKEWS_S = {"clock ahead": HOUR_S, "clock back": -HOUR_S, "clock years ahead": 4000 * DAY_S}
# These leave the room with a sound sensor, working heaters and a running lab.
HARMLESS = ("database kill", "controller kill", "late prices", *_SKEWS_S)
_IN_THE_WAY_OF_A_STOP = {"broker", "home", "modbus", "ignored-commands", "process", "suspend"}
_FILES_IN_A_STEP = 12  # roughly, that a lab opens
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
        changes = {"controllers": [controller], "seed": seed, "influxdb.url": self._influx.url}
        self.bench = self.enter_context(self._new_bench(folder, changes, links, int(days) + 1))
        self._until = {}  # the step at which each fault that holds is repaired
        self._faults, self._impaired = Counter(), set()
        self._due_s, self._before_kills, self._memory_mb = [], [], {}
        self._damaged, self._out_of_control = set(), set()  # rows, and steps
        self._stop_holds, self._steps_on_in_a_stop = False, 0

    def _new_bench(self, folder, changes, links, days):
        emulation = {"links": links, "sensor_link": "broker", "heaters": self._heaters}
        changes["twin.follow"] = changes["controllers"] != ["thermostat"]
        return Bench(folder, changes, emulation, days)

    def _defies_a_stop(self):
        return any(self.bench.room.history[-1].on.values())

    def run(self, steps, plan, is_repeatable=False):
        """Run with faults, each (step, kind, steps). One that is not possible yet waits.

        A kill comes after a seeded time, or in a repeatable run after a seeded number of files.
        """
        bench, waiting, self._is_repeatable = self.bench, sorted(plan), is_repeatable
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
        self._steps_on_in_a_stop += self._stop_holds and self._defies_a_stop()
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
        elif self._is_repeatable:
            bench.kill_after(self._random.randrange(_FILES_IN_A_STEP))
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
        return self.bench.out / name_of(self.bench.scenario.controllers[0]) / "steps.csv"

    def _record(self):
        """Return the rows, and those that are lost, doubled, changed or not in InfluxDB."""
        bench = self.bench
        files = self._steps_file(), *bench.out.glob("live/aside-*-steps.csv")
        lines = {line for file in files for line in file.read_bytes().splitlines(keepends=True)}
        lines |= self._damaged
        times_s = bench.rows()["time"].dt.as_unit("s").astype("int64").to_numpy()
        written = {line.partition(b",")[0].decode() for line in lines}
        kept = [line for each in self._before_kills for line in each if line.endswith(b"\n")]
        return (
            len(times_s),
            len(self._due() - written),
            int((np.diff(times_s) < STEP_S).sum()),
            len(set(kept) - lines),
            self._not_in_influxdb(set(times_s.tolist())),
        )

    def _events(self):
        return Counter(kind for kind in self.bench.kinds() if not kind.endswith("-ended"))

    def _findings(self):
        true_c = [truth.indoor_c for truth in self.bench.room.history]
        return Findings(
            self._faults,
            *self._record(),
            *self._shortest_spells(),
            self._steps_on_in_a_stop,
            min(true_c),
            max(true_c),
            *self._excursions(),
            self._memory_mb,
            self._events(),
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


class HomeFindings(NamedTuple):
    faults: Counter
    rows: int
    lost_rows: int
    doubled_rows: int
    changed_rows: int
    rows_not_in_influxdb: int
    lowest_c: float
    highest_c: float
    lowest_tank_c: float
    legionella_cycles: int
    longest_without_one_days: float
    steps_blocked_in_a_cycle: int
    most_writes_in_a_day: dict  # that reached flash, those of the fail-safes included
    steered_steps: int
    steps_steered_in_a_stop: int  # once it could be delivered
    longest_held_unattended_steps: int  # while the lab's process was dead
    is_as_found_at_the_end: bool
    events: Counter


RESTLESS = """import heatlab

class Restless(heatlab.Controller):
    def act(self, seen):
        turn = seen.time_s // 600 % 2
        return {"setpoint_c": 20.5 + turn, "tank_setpoint_c": 55, "battery_w": 200 + turn * 50}
"""


class HomeSoak(Soak):
    """A home whose sensors are on MQTT, and whose controls are where `control_links` has them.

    A fault's kind may end in the place that it strikes, as "dead-sensor of tank" does.
    """

    def __init__(self, folder, days, controller, seed, changes, emulation):
        self._changes, self._emulation = changes, emulation
        self._unattended = self._longest_unattended = 0
        super().__init__(folder, days, controller, seed)

    def _new_bench(self, folder, changes, links, days):
        emulation = {"links": links, "sensor_link": "broker"} | self._emulation
        bench = Bench(folder, changes | self._changes, emulation, days, HOME)
        own = {"setpoint_c": 20.3, "tank_setpoint_c": 53, "sg_ready": 2}
        self._found = {name: own.get(name, np.nan) for name in bench.room.devices().controls}
        return bench

    def _is_steered(self, truth):
        shown = np.array([truth[f"applied_{name}"] for name in self._found])
        return not (np.isnan(shown) | np.isclose(shown, list(self._found.values()))).all()

    def _defies_a_stop(self):
        return self._is_steered(self.bench.room.history[-1])

    def _step(self):
        super()._step()
        can_act = not {"broker", "home", "ignored-commands"} & set(map(_family, self._until))
        is_left = self.bench.process is None and can_act and self._defies_a_stop()
        self._unattended = (self._unattended + 1) * is_left
        self._longest_unattended = max(self._longest_unattended, self._unattended)

    def _change(self, kind, begins):
        fault, _, place = kind.partition(" of ")
        if place:
            (self.bench.room.inject if begins else self.bench.room.repair)(fault, place)
        elif kind == "modbus down":
            (self.bench.room.inject if begins else self.bench.room.repair)("link-down", "modbus")
        elif kind == "power cut":
            if begins:
                self.bench.room.power_cut()
        else:
            super()._change(kind, begins)

    def _findings(self):
        bench, record = self.bench, self._record()
        assert bench.terminate() == 0, (bench.folder / "lab.log").read_text()[-3000:]
        bench.advance(1)
        truth = bench.truth()
        # The countdown starts again once the whole tank has been hot.
        cycles = np.flatnonzero(truth["legionella_due_h"].diff() > 0)
        is_blocked = truth.get("applied_sg_ready", 2) == 1
        return HomeFindings(
            self._faults,
            *record,
            truth["indoor_c"].min(),
            truth["indoor_c"].max(),
            truth["tank_c"].min(),
            len(cycles),
            np.diff([0, *cycles, len(truth)]).max() / STEPS_PER_DAY,
            int(((truth["legionella_due_h"] <= 0) & is_blocked).sum()),
            bench.most_writes_in_a_day(),
            sum(map(self._is_steered, bench.room.history)),
            self._steps_on_in_a_stop,
            self._longest_unattended,
            not self._defies_a_stop(),
            self._events(),
        )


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
    if " of " in kind:
        return kind.split()[-1]
    return "sensor" if kind in SENSOR_FAULTS else kind.replace(",", "").split()[0]


def _memory_mb(process_id):
    pages = int(Path(f"/proc/{process_id}/statm").read_text().split()[1])
    return round(pages * os.sysconf("SC_PAGE_SIZE") / 1e6)
