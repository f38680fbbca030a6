"""A live lab over weeks: `python benchmarks/live.py [PART]...`.

The parts are same, relay, free-starts, split-unit, soak, soak-without-timers and false-alarms. With
no argument all run, for about an hour. They need the servers of `.ci/services`.
"""

import os
import sys
import tempfile
from collections import Counter
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd
from support.real_data import REPORTED_WINTERS, reference_case, require_data
from support.tables import print_table

import heatlab
from heatlab.controllers.optimum import best_schedule
from heatlab.scenarios.api import run_lab
from heatlab.scenarios.live.loop import Lab
from heatlab.scenarios.run.inputs import Inputs
from heatlab.scenarios.run.scores import own_scores, saving_percent, savings_share
from heatlab.scenarios.run.world import simulated_feeds
from heatlab.scenarios.schema.files import find, load_scenario
from heatlab.twin.core.time import STEPS_PER_DAY
from heatlab.twin.emulator.lab import EmulatedLab
from heatlab.twin.home.tariff import energy_cost_eur, is_start
from heatlab.twin.live.operator import switch
from heatlab.twin.records.folder import read_events

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "support"))
from home_assistant_server import HomeAssistant
from lab_bench import FAST
from lab_soak import LONG_OUTAGES, RELAYS_WITHOUT_TIMERS, TIMED_RELAYS, Soak, seeded_plan
from mosquitto_server import Mosquitto

Keys = dict[str, Any]
WEEK = 7 * STEPS_PER_DAY
CONTROL = {"live.mode": "control"}
# Leakier and heavier than the default room, with a smaller heater and gains that nobody is told.
OTHER_ROOM = {
    "air_conductance_w_k": 70,
    "envelope_conductance_w_k": 60,
    "mass_conductance_w_k": 1200,
    "air_capacity_j_k": 1.5e6,
    "mass_capacity_j_k": 2e7,
    "solar_aperture_m2": 3,
    "heat_w": 5000,
    "cop": 3.5,
    "internal_gain_w": 150,
}
SOAK_FAULTS = dict.fromkeys(LONG_OUTAGES, 1) | {
    "home assistant kill": 5,
    "broker kill": 30,
    "database kill": 20,
    "process kill": 10,
    "process kill, damaged row": 5,
    "process SIGTERM": 5,
    "controller kill": 6,
    "stop": 18,
    "stop, then SIGTERM": 4,
    "stop, then kill, damaged mode": 4,
    "dead-sensor": 24,
    "frozen-sensor": 12,
    "absurd-sensor": 12,
    "zero-sensor": 16,
    "stuck-low-sensor": 10,
    "stuck-high-sensor": 10,
    "fallen-sensor": 8,
    "sinking-sensor": 3,
    "rising-sensor": 3,
    "ignored-commands": 40,
    "late prices": 12,
    "clock ahead": 8,
    "clock years ahead": 6,
    "clock back": 7,
    "suspend": 20,
}


def real_case(winter: str, month: int, days: int) -> Keys:
    """Return the keys of a real winter, with starts that cost what the examples say."""
    return reference_case(winter, month) | {"days": days, "objective.start_cost_eur": 0.01}


def same(scratch: Path) -> None:
    """Compare a lab on each protocol with the plain simulation."""
    keys, rows = real_case("2023-24", 12, 4) | {"controllers": ["mabrl"]}, []
    run = heatlab.run("rehearsal", keys | {"safety": None}, out=scratch / "run", progress=False)
    simulated = run.steps("mabrl")
    with (
        Mosquitto(scratch) as broker,
        HomeAssistant(scratch) as home,
        mock.patch.dict(os.environ, home.environment),
    ):
        for link in ("modbus", "mqtt", "home-assistant"):
            emulator = {"links": {"mqtt": broker.link, "home-assistant": home.link}}
            emulator |= {"sensor_link": link, "heaters": {"heater": {"link": link}}}
            changes = keys | FAST | CONTROL | {"live.emulator": emulator}
            lab = run_lab("rehearsal", changes, scratch / "labs" / link).steps("mabrl")
            differing = [(lab[c] != simulated[c]).sum() for c in ("requested", "applied")]
            apart_k = (lab["indoor_c"] - simulated["indoor_c"]).abs().max()
            rows.append([link, len(lab), *differing, f"{apart_k:.6f}"])
    header = ["protocol", "steps", "other requests", "other actions", "largest difference, K"]
    print_table("The lab against the simulation", header, rows)


def switchover(kind: str, start_eur: float, scratch: Path) -> None:
    """Score the first week in control, after a week in shadow, on the emulator's true room."""
    cases = [real_case(winter, month, 14) for winter in REPORTED_WINTERS for month in (12, 2)]
    cases = [case | {"objective.start_cost_eur": start_eur} for case in cases]
    weeks = pd.DataFrame([_first_week(scratch / str(n), c, kind) for n, c in enumerate(cases)])
    total, mean, rows = weeks.sum(), weeks.mean(), []
    if kind == "relay":  # optimum knows no split unit
        columns = ["thermostat objective_eur", "mabrl objective_eur", "optimum"]
        each = weeks[columns].apply(lambda week: savings_share(*week), axis=1)
        rows.append(["savings share", f"{savings_share(*total[columns]):.2f}", ""])
        rows.append(["in single weeks", f"{each.min():.2f} to {each.max():.2f}", ""])
    for key in ("cost_eur", "objective_eur"):
        saved = saving_percent(total[f"thermostat {key}"], total[f"mabrl {key}"])
        rows.append([f"{key}, saved", f"{saved:.1f}%", ""])
    for key in ("cost_eur", "mean_indoor_c", "too_cold_kh", "too_warm_kh", "starts_per_day"):
        rows.append([key, f"{mean[f'mabrl {key}']:.2f}", f"{mean[f'thermostat {key}']:.2f}"])
    title = f"A first week with a {kind}, at {start_eur:g} EUR a start, over {len(cases)} dates"
    print_table(title, ["figure", "mabrl", "own thermostat"], rows)


def _first_week(out: Path, keys: Keys, kind: str) -> dict[str, float]:
    """All branches have the same first week, so they begin the second in the same room."""
    keys = keys | FAST | {"room": OTHER_ROOM, "twin.follow": False}
    keys["live.emulator.heaters.heater.kind"] = kind
    s, next_step = load_scenario(find("rehearsal"), keys), Lab.next_step
    week = s.model_copy(update={"start": s.start + timedelta(7), "days": 7})

    def switching(lab: Lab) -> None:
        if lab.keeper.next_s == week.start_s:
            switch(out, "control")
        next_step(lab)

    with mock.patch.object(Lab, "next_step", switching):
        steps = run_lab("rehearsal", keys, out).steps("mabrl").reset_index()[WEEK:]
    assert s.live and s.live.emulator
    with EmulatedLab(s.live.emulator, s.room, s.comfort, s, simulated_feeds(s).weather_at) as alone:
        for step in range(2 * WEEK):
            if step == WEEK:
                state = alone.state()
            alone.step()
    truth = pd.DataFrame(list(alone.history)[WEEK:], steps.index)
    on = truth["on"].map(lambda heaters: int(heaters["heater"]))
    cost_eur = energy_cost_eur(truth["power_w"], steps["price_eur_mwh"])
    starts = is_start(on, on.shift(fill_value=int(alone.history[WEEK - 1].on["heater"])))
    own = steps.assign(applied=on, cost_eur=cost_eur, **truth[["indoor_c", "power_w"]])
    own["objective_eur"] = cost_eur + s.objective.start_cost_eur * starts
    assert abs(own["indoor_c"].iloc[0] - steps["indoor_c"].iloc[0]) < 1e-5
    branches = {"mabrl": own_scores(steps), "thermostat": own_scores(own)}
    found = {f"{name} {k}": v for name, scores in branches.items() for k, v in scores.items()}
    if kind == "relay":
        start = (
            *map(state["room"].get, ("air_c", "mass_c")),
            state["heaters"]["heater"]["rule_mode"],
        )
        found["optimum"] = best_schedule(Inputs.load(week).problem(start))[1]
    print({key: round(v, 3) for key, v in found.items() if "eur" in key or key == "optimum"})
    return found


def soak(heaters: Keys, scratch: Path) -> None:
    """Run 30 days with seeded faults, on all four servers."""
    steps, seed = 30 * STEPS_PER_DAY, 1
    with Soak(scratch, days=31, controller="mabrl", seed=seed, heaters=heaters) as soaking:
        found = soaking.run(steps, seeded_plan(SOAK_FAULTS, steps, seed))
    title = f"A soak of 30 days with {found.faults.total()} faults"
    print_table(title, ["finding", "value"], found._asdict().items())


def false_alarms(scratch: Path) -> None:
    """Count the fallbacks with no fault, and a sensor that reports steps of 0.5 K on change."""
    coarse = {"room.sensor_resolution_k": 0.5, "room.sensor_noise_k": 0.0, "twin.follow": False}
    rows, months = [], (("2016-17", 11), ("2020-21", 1), ("2021-22", 3))
    for name, room in (("default room", {}), ("other room", OTHER_ROOM)):
        keys = {"room": room, "controllers": ["mabrl"]} | coarse
        runs = [
            heatlab.run(
                "rehearsal", keys | real_case(w, m, 30), out=scratch / name / w, progress=False
            )
            for w, m in months
        ]
        rows.append([f"simulation, {name}", len(runs), *_fallbacks(runs)])
    with Mosquitto(scratch) as broker:
        emulator = {"links": {"mqtt": broker.link}, "sensor_link": "mqtt", "report_on_change": True}
        keys = real_case("2023-24", 2, 30) | coarse | FAST | CONTROL | {"live.emulator": emulator}
        rows.append(["lab on MQTT", 1, *_fallbacks([run_lab("rehearsal", keys, scratch / "lab")])])
    print_table("False fallbacks", ["run", "months", "fallbacks", "kinds"], rows)


def _fallbacks(runs: list[heatlab.Run]) -> tuple[int, dict[str, int]]:
    events = [each for run in runs for each in read_events(run.path / "mabrl" / "events.jsonl")]
    ordinary = ("start", "control", "exit")
    begun = (event["kind"] for event in events if not event["kind"].endswith("-ended"))
    kinds = Counter(kind for kind in begun if kind not in ordinary)
    return kinds.total(), dict(kinds)


PARTS = {
    "same": same,
    "relay": partial(switchover, "relay", 0.01),
    "free-starts": partial(switchover, "relay", 0),
    "split-unit": partial(switchover, "heat-pump", 0.01),
    "soak": partial(soak, TIMED_RELAYS),
    "soak-without-timers": partial(soak, RELAYS_WITHOUT_TIMERS),
    "false-alarms": false_alarms,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        if not part.startswith("soak"):
            require_data()
        with tempfile.TemporaryDirectory() as scratch, mock.patch.object(heatlab.Run, "report"):
            PARTS[part](Path(scratch))
