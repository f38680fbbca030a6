"""A room of your own: a classroom whose ventilation follows its CO2.

Try it with: heatlab run examples/myroom.toml
"""

import heatlab


class MyRoom(heatlab.Plant):
    """Air and walls, an air-source heat pump, and a fan that runs while the air is stale."""

    measures = {"co2_ppm": "ppm"}  # beside indoor_c
    meters = {"fan_w": "W"}  # beside power_w

    def __init__(self, site, pupils=20, loss_w_k=90):
        self.step_s, self.pupils, self.loss_w_k = site.step_s, pupils, loss_w_k
        self.air_c, self.walls_c, self.co2_ppm = 21.0, 21.0, 420.0

    def measure(self):
        return {"indoor_c": self.air_c, "co2_ppm": self.co2_ppm}

    def step(self, inputs):
        present = self.pupils if inputs["weekday"] < 5 and 8 <= inputs["hour"] < 16 else 0
        is_stale = self.co2_ppm > 1000
        fresh_m3_s, fan_w = (0.15, 120) if is_stale else (0.02, 0)
        self.co2_ppm += (5 * present - fresh_m3_s * (self.co2_ppm - 420)) * self.step_s / 300

        lost_w = (self.loss_w_k + 1200 * fresh_m3_s) * (self.air_c - inputs["outdoor_c"])
        to_walls_w = 1500 * (self.air_c - self.walls_c)
        gains_w = inputs["heat_w"] + inputs["internal_gain_w"] + 70 * present
        self.air_c += (gains_w - lost_w - to_walls_w) * self.step_s / 2.5e6
        self.walls_c += (to_walls_w + 4 * inputs["ghi_w_m2"]) * self.step_s / 1.5e7

        cop = max(2.6 + 0.07 * inputs["outdoor_c"], 1)
        return {"power_w": abs(inputs["heat_w"]) / cop + fan_w, "fan_w": fan_w}

    def save_state(self):
        return {"air_c": self.air_c, "walls_c": self.walls_c, "co2_ppm": self.co2_ppm}

    def load_state(self, state):
        self.air_c, self.walls_c, self.co2_ppm = state["air_c"], state["walls_c"], state["co2_ppm"]
