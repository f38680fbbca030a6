"""A house with a tank, for pythonfmu. Like Energym's, it reads the weather from its own table."""

from bisect import bisect
from pathlib import Path

from pythonfmu import Fmi2Causality, Fmi2Slave, Real


class House(Fmi2Slave):
    def __init__(self, **keys):
        super().__init__(**keys)
        self.room, self.top, self.outside = 293.45, 323.15, 273.15
        self.u = self.valve = self.tap = self.sun = self.heat = self.pump = self.counter = 0.0
        self.tapped = self.clock = 0.0
        for name in ("room", "top", "outside", "sun", "heat", "pump", "counter", "tapped", "clock"):
            self.register_variable(Real(name, causality=Fmi2Causality.output))
        for name in ("u", "valve", "tap"):
            self.register_variable(Real(name, causality=Fmi2Causality.input))

    def exit_initialization_mode(self):
        lines = Path(self.resources, "weather.mos").read_text().splitlines()
        self.rows = [list(map(float, line.split())) for line in lines if line[0] not in "#d"]
        self.times_s = [row[0] for row in self.rows]

    def row_at(self, time_s):
        return self.rows[bisect(self.times_s, time_s) - 1]

    def do_step(self, time_s, step_s):
        middle_s, self.clock = time_s + step_s / 2, time_s
        self.outside, self.sun = self.row_at(middle_s)[1] + 273.15, self.row_at(middle_s + 1800)[8]
        self.heat, self.pump = 3 * 2000 * self.u, 0.04 * (self.u > 0)
        self.counter += 2000 * self.u * step_s
        self.tapped = self.tap * 4186 * (self.top - 283.15)
        lost = 120 * (self.room - self.outside)
        self.room += (self.heat * (1 - self.valve) - lost) * step_s / 2e7
        self.top += (self.heat * self.valve - self.tapped) * step_s / (200 * 4186)
        return True
