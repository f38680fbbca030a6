"""An electric car as a mosaik simulator, and a controller that charges it when that is cheap.

    heatlab check-simulator examples/car.toml
    heatlab run examples/car.toml

The car is at home from 18:00 to 07:00, and is full when it leaves. Its trips are synthetic.
"""

import mosaik_api_v3

import heatlab

ARRIVES_H, LEAVES_H, MOST_W, STEP_H = 18, 7, 7400, 5 / 60


class Car(mosaik_api_v3.Simulator):
    def __init__(self):
        attrs = ["hour", "P_set", "P", "lack"]
        model = {"public": True, "params": ["trip_kwh"], "attrs": attrs}
        super().__init__({"models": {"Car": model}, "extra_methods": ["save_state", "load_state"]})
        self.lack_kwh = self.power_w = 0.0

    def create(self, num, model, trip_kwh=10):
        self.trip_kwh = trip_kwh
        return [{"eid": "car", "type": model}]

    def step(self, time, inputs, max_advance):
        given = {attr: sum(sent.values()) for attr, sent in inputs["car"].items()}
        hour = given["hour"]
        if hour == ARRIVES_H:
            self.lack_kwh += self.trip_kwh
        # It takes what it is told, and at least what fills it in time.
        later_h = (LEAVES_H - hour) % 24 - STEP_H
        wanted_w = max(given["P_set"], (1000 * self.lack_kwh - MOST_W * later_h) / STEP_H)
        is_home = not LEAVES_H <= hour < ARRIVES_H
        self.power_w = is_home * min(wanted_w, MOST_W, 1000 * self.lack_kwh / STEP_H)
        self.lack_kwh = max(self.lack_kwh - self.power_w * STEP_H / 1000, 0)
        return time + 300

    def get_data(self, outputs):
        return {"car": {"P": self.power_w, "lack": self.lack_kwh}}

    def save_state(self):
        return {"lack_kwh": self.lack_kwh}

    def load_state(self, state):
        self.lack_kwh = state["lack_kwh"]


class CheapCharging(heatlab.Controller):
    """Charges gently in the cheapest hours of the night, and leaves the heating alone."""

    outlook = None

    def replan(self, outlook):
        self.outlook = outlook

    def act(self, observation):
        if self.outlook is None or not observation.car_lack_kwh > 0:
            return {"car_w": 0}
        left = 3 * ((4 * LEAVES_H - observation.quarter) % 96) or 1  # steps until it leaves
        prices = self.outlook.price_eur_mwh[self.outlook.index(observation.time_s) :][:left]
        needed = observation.car_lack_kwh / (2.3 * STEP_H)
        return {"car_w": 2300 if (prices < prices[0]).sum() < needed + 3 else 0}


if __name__ == "__main__":  # so that it can also run in a process of its own
    mosaik_api_v3.start_simulation(Car())
