"""A home of your own: a heated floor and a hot-water tank, on a heat pump that takes power.

Try it with: heatlab run examples/myhome.toml
"""

import heatlab


class MyHome(heatlab.Plant):
    """It has no control of its own, so heatlab adds a heating curve and a tank thermostat."""

    takes = "power"
    meters = {"heat_w": "W", "tank_heat_w": "W", "supply_c": "°C"}  # beside power_w

    def __init__(self, site, loss_w_k=180, pump_w=40):
        self.step_s, self.loss_w_k, self.pump_w = site.step_s, loss_w_k, pump_w
        self.now_c = {"air": 20.3, "floor": 23.0, "tank": 52.0}

    def measure(self):
        return {"indoor_c": self.now_c["air"], "tank_c": self.now_c["tank"]}

    def step(self, inputs):
        air_c, floor_c, tank_c = self.now_c["air"], self.now_c["floor"], self.now_c["tank"]
        power_w, to_tank = inputs["heat_pump_w"], inputs["to_tank"]

        # The harder it runs, the hotter its water has to be, and the lower is its COP.
        supply_c = (tank_c if to_tank else floor_c) + power_w / 170
        cop = 0.45 * (supply_c + 278) / max(supply_c - inputs["outdoor_c"] + 12, 15)
        heat_w, tank_heat_w = (0, cop * power_w) if to_tank else (cop * power_w, 0)

        from_floor_w = 1000 * (floor_c - air_c)
        gains_w = 400 + 5 * inputs["ghi_w_m2"]
        lost_w = self.loss_w_k * (air_c - inputs["outdoor_c"])
        tank_lost_w = inputs["draw_w"] + 1.5 * (tank_c - 20)
        self.now_c["air"] += (from_floor_w + gains_w - lost_w) * self.step_s / 2e7
        self.now_c["floor"] += (heat_w - from_floor_w) * self.step_s / 2e7
        self.now_c["tank"] += (tank_heat_w - tank_lost_w) * self.step_s / (300 * 4186)
        return {
            "power_w": power_w + self.pump_w * (power_w > 0),
            "heat_w": heat_w,
            "tank_heat_w": tank_heat_w,
            "supply_c": supply_c,
        }

    def save_state(self):
        return self.now_c

    def load_state(self, state):
        self.now_c = state
