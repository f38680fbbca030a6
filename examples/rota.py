"""A coordinator of your own for a fleet of homes: the warmest ones wait while the feeder is full.

Try it with: heatlab check-controller examples/rota.py:Rota
"""

import numpy as np

import heatlab


class Rota(heatlab.Coordinator):
    """Pauses heat pumps, from the warmest home down, to keep a limit or to meet a request."""

    def __init__(self, briefing, margin=0.9):
        super().__init__(briefing)
        self.margin = margin
        self.memory = {"draw_w": 0, "waits": False, "outlook": None, "offers": {}}

    def replan(self, outlook):
        memory = self.memory
        memory["outlook"] = {"start_s": outlook.time_s[0], "limit_w": outlook.limit_w}
        # It expects the load to stay as it is, and offers what the heat pumps take of it.
        for request in outlook.requests:
            if request.announced_s == outlook.time_s[0]:
                less_w = min(request.less_w, memory["draw_w"].sum())
                offer = [request.start_s, request.end_s, memory["usual_w"], less_w]
                memory["offers"][str(request.number)] = offer

    def promises(self):
        return {int(number): offer[2:] for number, offer in self.memory["offers"].items()}

    def act(self, observation):
        memory, now_s = self.memory, observation.time_s
        # A home that waits would take what it last took. Powers are NaN at the first step.
        memory["draw_w"] = np.where(memory["waits"], memory["draw_w"], observation.power_w)
        others_w = np.nansum(observation.grid_w - observation.power_w)
        memory["usual_w"] = others_w + memory["draw_w"].sum()
        if memory["outlook"] is None:
            return {}
        if now_s % 1800 == 0:  # a home's setpoint may change 48 times a day
            step = (now_s - memory["outlook"]["start_s"]) // 300
            most_w = self.margin * memory["outlook"]["limit_w"][step]
            for start_s, end_s, expected_w, less_w in memory["offers"].values():
                most_w = min(most_w, expected_w - less_w) if start_s <= now_s < end_s else most_w
            coldest_first = np.argsort(observation.measured_c)
            memory["waits"] = np.empty(len(coldest_first), bool)
            memory["waits"][coldest_first] = (
                others_w + memory["draw_w"][coldest_first].cumsum() > most_w
            )
        # NaN leaves a home to its own control. Its guard ends a wait before it gets cold.
        return {"setpoint_c": np.where(memory["waits"], 16.0, np.nan)}

    def save_state(self):
        return self.memory

    def load_state(self, state):
        self.memory = state
