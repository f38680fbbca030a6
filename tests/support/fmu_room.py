"""A room of one node, which pythonfmu turns into an FMI 2.0 unit. It works in kelvin."""

import math

from pythonfmu import Boolean, Fmi2Causality, Fmi2Slave, Fmi2Variability, Integer, Real


class OneNode(Fmi2Slave):
    def __init__(self, **keys):
        super().__init__(**keys)
        self.TZon = 294.15
        self.TOut = self.sun = self.gains = self.rated = self.used = 0.0
        self.running = self.activate = False
        self.fails_at = -1
        discrete = {"variability": Fmi2Variability.discrete}
        fixed = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
        self.register_variable(Real("TZon", causality=Fmi2Causality.output))
        self.register_variable(Real("used", causality=Fmi2Causality.output))
        for name in ("TOut", "sun", "gains"):
            self.register_variable(Real(name, causality=Fmi2Causality.input))
        for name in ("running", "activate"):
            self.register_variable(Boolean(name, causality=Fmi2Causality.input, **discrete))
        self.register_variable(Real("rated", **fixed))
        self.register_variable(Integer("fails_at", **fixed))

    def setup_experiment(self, start_time, stop_time=None, tolerance=None):
        """Insist on whole days, as the units of EnergyPlusToFMU do."""
        if stop_time is None or (stop_time - start_time) % 86_400:
            raise ValueError("no stop time in whole days")
        self.stop_s = stop_time

    def do_step(self, time_s, step_s):
        if time_s + step_s > self.stop_s:
            raise ValueError("past the stop time")
        if time_s == self.fails_at:
            raise ValueError("the pipe froze")
        heat_w = self.rated * (self.running and self.activate) + 5 * self.sun + self.gains
        self.used += self.running * self.rated / 4 * step_s
        steady_k = self.TOut + heat_w / 110
        self.TZon = steady_k + (self.TZon - steady_k) * math.exp(-step_s * 110 / 2.5e6)
        return True
