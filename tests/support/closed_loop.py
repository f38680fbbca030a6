"""The reference room under one controller, without mosaik and on synthetic data."""

from dataclasses import dataclass, replace

import numpy as np

from heatlab import Briefing, Observation, Outlook
from heatlab.twin.core.time import OUTLOOK_STEPS, STEP_S, is_replan_time, quarter_of_day, step_times
from heatlab.twin.feeds.series import generate
from heatlab.twin.home.guard import BackupRule, Comfort
from heatlab.twin.home.network import advance
from heatlab.twin.home.tariff import Objective
from heatlab.twin.plants.room import Room

START_S = 1_733_011_200  # 1 December 2024, 00:00 UTC
BRIEFING = Briefing(seed=1, timezone="UTC", rule=BackupRule(), objective=Objective())
ROOM = Room()


def outlook_at(time_s=START_S, **changes):
    """Return a perfect outlook, with the fields in `changes` replaced."""
    outlook = Outlook.of(
        time_s,
        "UTC",
        Comfort().band(),
        price_is_estimate=np.zeros(OUTLOOK_STEPS, bool),
        extra_eur_mwh=np.zeros(OUTLOOK_STEPS),
        **generate(step_times(time_s, OUTLOOK_STEPS)),
    )
    return replace(outlook, **changes)


@dataclass
class Loop:
    """The room's state. A copy goes on from the same moment."""

    time_s: int = START_S
    air_c: float = ROOM.initial_c
    mass_c: float = ROOM.initial_c
    on: bool = False

    def run(self, controller, steps):
        """Step on, and return the controller's requests."""
        stepping, requests = ROOM.network().discretised(), []
        weather = generate(step_times(self.time_s, steps))
        for outdoor_c, ghi_w_m2 in zip(weather["outdoor_c"], weather["ghi_w_m2"], strict=True):
            seen = Observation(
                time_s=self.time_s,
                quarter=quarter_of_day(self.time_s),
                measured_c=self.air_c + ROOM.noise_k(1, self.time_s),
                outdoor_c=outdoor_c,
                ghi_w_m2=ghi_w_m2,
                was_on=self.on,
                power_w=self.on * ROOM.power_w(outdoor_c),
            )
            requests.append(controller.act(seen))
            if self.time_s == START_S or is_replan_time(self.time_s, "UTC"):
                controller.replan(outlook_at(self.time_s))
            rule = controller.briefing.rule
            self.on, _ = rule.step(int(self.on), requests[-1], seen.measured_c, 20, 23)
            self.air_c, self.mass_c = advance(
                stepping, self.air_c, self.mass_c, outdoor_c, ghi_w_m2, self.on * ROOM.heat_w
            )
            self.time_s += STEP_S
        return requests
