"""An emulated room or home outside heatlab, which a lab reaches as it would real hardware.

The bench owns the clock, so the room goes on while the lab's process is dead. Run as a program,
this is such a process: `lab_bench.py SCENARIO FOLDER`.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import tomli_w

from heatlab.scenarios.api import run_lab
from heatlab.scenarios.live.outside import emulated
from heatlab.scenarios.run.world import simulated_feeds
from heatlab.scenarios.schema.files import BUNDLED, changed
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.files import write_atomically
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import DAY_S, HOUR_S, STEP_S, STEPS_PER_DAY, iso
from heatlab.twin.core.toml import read_values
from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.emulator.settings import Emulation
from heatlab.twin.feeds.prices import known_until_s
from heatlab.twin.feeds.series import generate
from heatlab.twin.live.clocks import Clock
from heatlab.twin.live.operator import switch
from heatlab.twin.records.folder import RunFolder, read_events

SCENARIO = {
    "start": "2024-12-02T00:00:00Z",
    "controllers": ["thermostat"],
    "comfort": {"min_on_minutes": 10, "min_off_minutes": 10},
    "objective": {"start_cost_eur": 0.01},
    "safety": {"hard_low_c": 12, "hard_high_c": 28},
    "twin": {"follow": False},
}
HOME = read_values(BUNDLED / "home-rehearsal.toml") | {"controllers": ["thermostat"]}
HOME = {key: values for key, values in HOME.items() if key not in ("days", "live")}
LIVE = {"mode": "control", "controller_timeout_s": 120, "status": {"enabled": False}}
FAST = {"live.speed": 1e9, "live.status.enabled": False, "live.controller_timeout_s": 120}


class BenchClock(Clock):
    """`tick` ends a step. It and `times` give the true time, the clock's error and time asleep."""

    poll_s = STEP_S

    def __init__(self, times, tick, lockstep=True):
        self._now_s, self._skew_s, self._asleep_s = times
        self._tick, self.lockstep = tick, lockstep

    def wall_s(self):
        return self._now_s + self._skew_s

    def steady_s(self):
        return self._now_s - self._asleep_s

    def asleep_s(self):
        return self._asleep_s

    def nap(self, longest_s):
        if self._now_s % STEP_S + longest_s < STEP_S:
            self._now_s += longest_s
        else:
            self._now_s, self._skew_s, self._asleep_s = self._tick()


class StandingClock(Clock):
    """The time of a room that only moves on when a test steps it, while real time goes by."""

    poll_s, lockstep = STEP_S, True

    def __init__(self, now_s):
        self.room_s = self._now_s = now_s
        self.napping_in_s = None

    def wall_s(self):
        return self._now_s

    steady_s = wall_s

    def nap(self, longest_s):
        self.napping_in_s = self._now_s
        time.sleep(0.01)
        self._now_s = self.room_s


class Bench(ExitStack):
    """Use as `with Bench(tmp_path, changes, emulation) as bench`. `changes` are dotted keys."""

    def __init__(self, folder, changes=None, emulation=None, days=4, base=SCENARIO):
        super().__init__()
        self.folder, self.out = folder, folder / "lab"
        self.enter_context(mock.patch.dict(os.environ, HEATLAB_STATE=str(folder / "state")))
        self.file = folder / "lab.toml"
        own = {k: v for k, v in (changes or {}).items() if not k.startswith("live.")}
        self.scenario = s = parse(Scenario, changed(base | {"days": days + 1}, own))
        emulation = parse(Emulation, emulation or {})
        self.room = self.enter_context(emulated(s, emulation, simulated_feeds(s)))
        self.skew_s = self.asleep_s = 0
        self.withholds_prices = False
        self.script = {}  # what to do when a step begins, by its number
        self._published_s = self._child = self.step_in_hand_s = None
        self._write("weather.csv", ("outdoor_c", "ghi_w_m2"), s.end_s + 3 * DAY_S)
        self._publish_prices()
        devices = self.room.devices().model_dump(mode="json", exclude_none=True)
        files = {key: {"file": f"{key}.csv", "synthetic": True} for key in ("prices", "weather")}
        values = changed(base | files | {"live": LIVE | devices}, changes or {})
        self.file.write_text(tomli_w.dumps(values))
        self.callback(self.kill)

    @property
    def step(self):
        return (self.room.time_s - self.scenario.start_s) // STEP_S

    def tick(self):
        """Let the room run a step."""
        self.room.step()
        self.script.pop(self.step, lambda: None)()
        self._publish_prices()
        return self._times()

    def switch(self, mode):
        """Set the mode as `heatlab switch` does, but do not wait for the lab's answer."""
        switch(self.out, mode)

    def suspend(self, steps):
        """Let the room run on while the lab's machine sleeps."""
        for _ in range(steps):
            self.room.step()
        self.asleep_s += steps * STEP_S

    def run(self, until_step, changes=None, lockstep=True, exiting=None):
        """Run the lab in this process."""
        clock = BenchClock(self._times(), self.tick, lockstep)
        changes = {"days": until_step / STEPS_PER_DAY} | (changes or {})
        return run_lab(self.file, changes, self.out, clock, exiting)

    def run_another(self, out):
        """Start a second lab on the same heaters, in this process and by the real clock."""
        return run_lab(self.file, {}, out)

    @contextmanager
    def running(self):
        """Run the lab in a thread. Give a function that ends some steps, and waits for the lab."""
        clock, exiting = StandingClock(self.room.time_s), threading.Event()

        def advance(steps):
            for number in range(steps + 1):
                if number:
                    clock.room_s = self.tick()[0]
                while clock.napping_in_s != self.room.time_s:
                    assert not lab.done(), lab.result()
                    time.sleep(0.005)

        with ThreadPoolExecutor() as pool:
            lab = pool.submit(run_lab, self.file, {}, self.out, clock, exiting)
            try:
                advance(0)
                yield advance
            finally:
                exiting.set()
            lab.result()

    def start(self):
        """Start the lab as a process, and return once it waits for its first step to end."""
        with (self.folder / "lab.log").open("ab") as log:
            self._child = subprocess.Popen(
                [sys.executable, __file__, self.file, self.out],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                bufsize=1,
            )
        self.release(self._times())
        self.await_the_lab()

    @property
    def process(self):
        return self._child

    def release(self, times=None):
        """End the step in hand, and let the lab's process work on the next."""
        times = times or self.tick()
        self.step_in_hand_s = times[0] + times[1]  # by the lab's clock
        print(json.dumps(times), file=self._child.stdin)

    def await_the_lab(self):
        assert self._child.stdout.readline(), (self.folder / "lab.log").read_text()[-3000:]

    def advance(self, steps):
        """Run steps, with the lab's process if there is one."""
        for _ in range(steps):
            if self._child is None:
                self.tick()
            else:
                self.release()
                self.await_the_lab()

    def kill(self):
        """End the lab's process as `kill -9` does."""
        if self._child is not None:
            self._child.kill()
            self._child.communicate()
            self._child = None

    def kill_after(self, files):
        """End the step in hand, and kill the lab once it has opened so many files in its work."""
        print("dies after", files, file=self._child.stdin)
        self.release()
        self._child.stdout.readline()  # it is dead, or its work needed no more files
        self.kill()

    def terminate(self):
        """Send SIGTERM, and return the exit status."""
        self._child.terminate()
        print("signalled", file=self._child.stdin)
        self.release()
        child, self._child = self._child, None
        child.communicate()
        return child.returncode

    def power_once_switched_on_w(self):
        """Switch the heater on without a lab, and read its meter before any time has passed."""
        with Hardware(self.room.devices()) as hardware:
            hardware.allow_commands()
            hardware.command("heater", True)
            self.room.settle()
            return hardware.read().heaters["heater"].power.value

    def rows(self):
        folder = RunFolder(self.out)
        return folder.steps(folder.names()[0])

    def events(self):
        folder = RunFolder(self.out)
        return read_events(folder.events_path(folder.names()[0]))

    def kinds(self):
        return [event["kind"] for event in self.events()]

    def ran(self, heater="heater"):
        """Return what a heater really did in each step."""
        return np.array([truth.on[heater] for truth in self.room.history])

    def truth(self):
        """Return what a home really did in each step."""
        return pd.DataFrame(list(self.room.history))

    def most_writes_in_a_day(self):
        """Return the most writes that reached each of a home's settings in any 24 hours."""
        return {
            name: max(np.searchsorted(times_s, np.add(times_s, DAY_S)) - np.arange(len(times_s)))
            for name, times_s in self.room.flash_writes.items()
            if len(times_s)
        }

    def _times(self):
        return self.room.time_s, self.skew_s, self.asleep_s

    def _publish_prices(self):
        until_s = known_until_s("day-ahead", self.room.time_s, self.scenario.timezone)
        if until_s != self._published_s and not self.withholds_prices:
            self._published_s = until_s
            self._write("prices.csv", ("price_eur_mwh",), until_s)

    def _write(self, name, columns, end_s):
        times_s = np.arange(self.room.time_s // DAY_S * DAY_S - 3 * DAY_S, end_s, HOUR_S)
        values = generate(times_s)
        rows = zip(map(iso, times_s), *(values[c].astype(str) for c in columns), strict=True)
        lines = (",".join(row) + "\n" for row in [("time", *columns), *rows])
        write_atomically(self.folder / name, "".join(lines))


def rehearse(changes, out):
    """Run `heatlab live rehearsal` in this process, and return its `heatlab.Run`."""
    return run_lab("rehearsal", changes, out)


def shortest_spells(on):
    """Return the steps of the shortest whole run, and of the shortest whole pause."""
    edges = np.flatnonzero(np.diff(np.asarray(on, int))) + 1
    lengths, was_on = np.diff(edges), np.asarray(on, bool)[edges[:-1]]
    return lengths[was_on].min(initial=10**9), lengths[~was_on].min(initial=10**9)


def _die_after(files):
    thread, opened = threading.get_ident(), count()

    def hook(event, _):
        if event == "open" and threading.get_ident() == thread and next(opened) == files:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)


def _serve(file, out):
    exiting = threading.Event()

    def tick():
        print(flush=True)
        line = sys.stdin.readline()
        if line == "signalled\n":  # this clock would outrun the signal's way to its handler
            assert exiting.wait(120)
            line = sys.stdin.readline()
        elif line.startswith("dies after"):
            _die_after(int(line.split()[-1]))
            line = sys.stdin.readline()
        return json.loads(line) if line else os._exit(1)

    run_lab(file, {}, Path(out), BenchClock(json.loads(sys.stdin.readline()), tick), exiting)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
