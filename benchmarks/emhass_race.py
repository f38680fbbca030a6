"""A home's replan against EMHASS's: `python benchmarks/emhass_race.py emhass-venv/bin/python`.

EMHASS needs an environment of its own:

    python -m venv emhass-venv && emhass-venv/bin/pip install emhass==0.18.7

Both plan 36 hours of the reference home with a battery, from the same outlooks. EMHASS has steps of
one length, so it is timed with several. It takes about half a minute.
"""

import argparse
import json
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from support.tables import print_table

from heatlab.controllers.base import Briefing, Outlook
from heatlab.controllers.home.mpc import HomeMpc, HomeMpcSettings
from heatlab.scenarios.run.rollout import inputs_of, roll_out
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.feeds.household import Use

DAYS, REPLANS = 14, 10
MINUTES = (60, 30, 15)  # 60 gives about as many steps as mpc has, and 30 is EMHASS's default


class Timed(HomeMpc):
    """Keeps each outlook that led to a plan, with the processor time from the one to the other."""

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing, HomeMpcSettings())
        self.timed: list[tuple[Outlook, float, int]] = []

    def replan(self, outlook: Outlook) -> None:
        began = time.process_time()
        super().replan(outlook)
        seconds = time.process_time() - began
        if plan := self.plan():
            self.timed.append((outlook, seconds, len(plan.time_s)))


def told_of(scenario: Scenario, outlooks: list[Outlook]) -> dict[str, Any]:
    """Return the home and the outlooks in the terms of `support/emhass_solves.py`."""
    home = scenario.home
    assert home and home.battery and home.tank and home.pv
    load = Use.of_load(home.load, scenario)
    problems = [
        {
            "time_s": each.time_s,
            "outdoor_temperature_forecast": each.outdoor_c,
            "price": each.price_eur_mwh / 1e3,
            "export": each.export_eur_mwh / 1e3,
            "pv_w": home.pv.power_w(each.time_s, each.ghi_w_m2, each.outdoor_c),
            "load_w": load.over(int(each.time_s[0]), len(each.time_s)),
        }
        for each in outlooks
    ]
    figures = {
        "battery_kwh": home.battery.capacity_kwh,
        "battery_w": home.battery.power_w,
        "peak_eur_kw": scenario.tariff.peak_eur_kw_month,
        "building_j_k": home.network().capacities_j_k.sum(),
        "loss_w_k": sum(zone.heat_loss_w_k for zone in home.zones.values()),
        "tank_j_k": home.tank.capacity_j_k,
        "draw_kwh_day": home.tank.draw_kwh_day,
    }
    return {"home": figures, "problems": problems, "minutes": MINUTES}


def main() -> None:
    """Time both, one after the other, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", type=Path, help="a Python that has EMHASS")
    if not (python := parser.parse_args().python).is_file():
        parser.error(f"{python} does not exist")
    inputs = inputs_of("home", {"days": DAYS, "home.battery": True, "controllers": ["mpc"]})
    roll_out(inputs, mpc := Timed(inputs.scenario.briefing()))
    outlooks, seconds, steps = zip(*mpc.timed[-REPLANS:], strict=True)
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "problems.json")
        told = told_of(inputs.scenario, list(outlooks))
        file.write_text(json.dumps(told, default=np.ndarray.tolist))
        script = Path(__file__).parent / "support" / "emhass_solves.py"
        command = [python, "-P", script, file]
        found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    own_s = float(np.median(seconds))
    rows = [["mpc", f"{np.median(steps):.0f}, graded", *[f"{1e3 * own_s:.1f} ms"] * 2]]
    for minutes, each in found["seconds"].items():
        times = (f"{1e3 * each[k]:.0f} ms ({each[k] / own_s:.0f}×)" for k in ("first", "repeated"))
        rows.append([f"EMHASS {found['version']}", f"{each['steps']} of {minutes} min", *times])
    print_table("A replan", ["planner", "steps", "first solve", "repeated"], rows)


if __name__ == "__main__":
    main()
