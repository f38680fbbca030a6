"""A controller of your own for a home that is steered by setpoints.

Try it with: heatlab check-controller examples/sunny_tank.py:SunnyTank
"""

import heatlab


class SunnyTank(heatlab.Controller):
    """Stores spare PV as heat, in the tank and in the floor."""

    def __init__(self, briefing, spare_w=800, hold_minutes=60):
        super().__init__(briefing)
        self.spare_w, self.hold_s = spare_w, hold_minutes * 60
        self.until_s, self.room_c = 0, None

    def replan(self, outlook):
        self.room_c = float(outlook.low_c[0] + outlook.high_c[0]) / 2

    def act(self, observation):
        # These powers are of the step before. At the first they are NaN, which exceeds nothing.
        if observation.pv_w - observation.load_w > self.spare_w:
            # Holding on rides out clouds, and keeps within the day's changes of setpoint.
            self.until_s = observation.time_s + self.hold_s
        if observation.time_s >= self.until_s:
            return {}  # all is left to the heat pump's own controller
        return {"setpoint_c": self.room_c, "tank_setpoint_c": self.briefing.home.tank.high_c}

    def save_state(self):
        return {"until_s": self.until_s, "room_c": self.room_c}

    def load_state(self, state):
        self.until_s, self.room_c = state["until_s"], state["room_c"]
