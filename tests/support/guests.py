"""Mosaik simulators to plug into scenarios. As a program, it serves `Plain`."""

import os
import random
import time as clock

import mosaik_api_v3

CALLS = []


class Plain(mosaik_api_v3.Simulator):
    """Gives `y` as a formula of its input `x`, of the seconds `t`, and of the `total` of x."""

    def __init__(self):
        model = {"public": True, "params": ["y", "every", "first"], "attrs": ["x", "y"]}
        super().__init__({"models": {"Plain": model}})
        self.total = 0

    def init(self, sid, time_resolution=1.0, type="time-based", saves=False, forgets=False):
        self.tick_s, self.forgets = time_resolution, forgets
        self.meta |= {"type": type, "extra_methods": ["save_state", "load_state"] * saves}
        if type == "hybrid":
            self.meta["models"]["Plain"]["trigger"] = ["x"]
        return self.meta

    def create(self, num, model, y="x", every=300):
        self.formula, self.every = compile(y, "formula", "eval"), every
        return [{"eid": "one", "type": model}]

    def step(self, time, inputs, max_advance):
        x = sum(inputs.get("one", {}).get("x", {}).values())
        self.total += x
        CALLS.append((time, x, max_advance))
        names = {"x": x, "t": time * self.tick_s, "total": self.total}
        self.y = eval(self.formula, names | {"os": os, "random": random, "clock": clock})
        return time + self.every if self.every else None

    def get_data(self, outputs):
        return {"one": {"y": self.y}}

    def save_state(self):
        return {"total": self.total}

    def load_state(self, state):
        self.total = 0 if self.forgets else state["total"]


def table(y="x", reads=None, gives=("y_k",), every=300, **keys):
    """Return a `[simulator.NAME]` table for it."""
    start = {} if "cmd" in keys else {"python": "guests:Plain"}
    wires = {"inputs": {"x": reads} if reads else {}, "outputs": dict.fromkeys(gives, "y")}
    return start | {"params": {"y": y, "every": every}} | wires | keys


COMMAND = f"%(python)s {__file__} %(addr)s"

if __name__ == "__main__":
    mosaik_api_v3.start_simulation(Plain(), configure_logging=False)
