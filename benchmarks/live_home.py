"""A home's lab over weeks: `python benchmarks/live_home.py [PART]...`.

The parts are same, switchover, switchover-on-modbus, soak, soak-restless and soak-sg-ready. With no
argument all run. `same` and the soaks need the servers of `.ci/services`.
"""

import math
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd
from support.real_data import REPORTED_WINTERS, reference_case, require_data
from support.tables import print_table

import heatlab
from heatlab.scenarios.api import run_lab
from heatlab.scenarios.live.loop import Lab
from heatlab.scenarios.live.savings import estimate_home
from heatlab.scenarios.run.rollout import Episode, foreseen_state, inputs_of
from heatlab.scenarios.run.scores import Interval, compared_scores, in_control, savings_share
from heatlab.scenarios.run.world import simulated_feeds
from heatlab.scenarios.whatif.home_twin import HomeTwin
from heatlab.twin.core.time import DAY_S, STEPS_PER_DAY
from heatlab.twin.live.operator import switch
from heatlab.twin.live.plant import home_with_faults
from heatlab.twin.records.checkpoints import Checkpoint

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "support"))
from home_assistant_server import HomeAssistant
from lab_bench import FAST
from lab_soak import RESTLESS, HomeSoak, seeded_plan
from mosquitto_server import Mosquitto

Keys = dict[str, Any]
RowsOf = Callable[[Keys, int, Path], pd.DataFrame]
REHEARSAL, WEEK = "home-rehearsal", 7 * STEPS_PER_DAY
SOAK_FAULTS = {
    "home assistant kill": 5,
    "broker kill": 25,
    "modbus down": 25,
    "database kill": 5,
    "process kill": 10,
    "process kill, damaged row": 2,
    "process SIGTERM": 2,
    "controller kill": 3,
    "stop": 16,
    "stop, then kill, damaged mode": 2,
    "dead-sensor": 20,
    "frozen-sensor": 8,
    "absurd-sensor": 10,
    "zero-sensor": 8,
    "stuck-low-sensor": 3,
    "stuck-high-sensor": 3,
    "fallen-sensor": 2,
    "sinking-sensor": 1,
    "rising-sensor": 1,
    "dead-sensor of tank": 20,
    "frozen-sensor of tank": 8,
    "dead-sensor of power_w": 10,
    "dead-sensor of grid_w": 10,
    "dead-sensor of battery_kwh": 10,
    "ignored-commands": 40,
    "power cut": 10,
    "late prices": 6,
    "clock ahead": 8,
    "clock years ahead": 4,
    "clock back": 8,
    "suspend": 15,
}
# The unit does not tell when its legionella cycle is due, and the load has no meter.
SOAKED = {"unbound": ["legionella_due_h", "load_w"]}
SETPOINT_LINKS = {"setpoint_c": "home", "tank_setpoint_c": "modbus"}


def real_case(winter: str, month: int, days: float) -> Keys:
    """Return the keys that put the reference home in a real winter."""
    keys = reference_case(winter, month)
    return keys | {
        "days": days,
        "controllers": ["thermostat", "mpc", "optimum"],
    }


def lab_rows(keys: Keys, shadow_days: int, out: Path) -> pd.DataFrame:
    """Return the rows of a rehearsal that is switched to control after some days."""
    next_step = Lab.next_step

    def switching(lab: Lab) -> None:
        if lab.keeper.next_s == lab.span.start_s + shadow_days * DAY_S:
            switch(out, "control")
        next_step(lab)

    with mock.patch.object(Lab, "next_step", switching):
        return run_lab(REHEARSAL, keys | FAST, out).steps("mpc").reset_index()


def stepped(
    episode: Episode, controller: Any, steps: int, is_followed: bool = True
) -> pd.DataFrame:
    """Return the next rows of a plain simulation. In shadow, the requests are dropped."""
    rows = []
    for _ in range(steps):
        request = controller.act(episode.observe())
        if outlook := episode.outlook():
            controller.replan(outlook)
        rows.append(episode.step(request if is_followed else {}))
    table = pd.DataFrame(rows)
    return table.assign(time=pd.to_datetime(table["time_s"], unit="s", utc=True))


def same(scratch: Path) -> None:
    """Compare a lab on each protocol with the plain simulation: 2 days in shadow, 1 in control."""
    keys, rows = real_case("2023-24", 2, 3) | {"home.battery": True}, []
    inputs = inputs_of(REHEARSAL, keys | {"safety": None})
    episode, mpc, shadow = Episode(inputs), inputs.scenario.new_controller("mpc"), 2 * STEPS_PER_DAY
    parts = stepped(episode, mpc, shadow, is_followed=False), stepped(episode, mpc, STEPS_PER_DAY)
    simulated, actions = pd.concat(parts, ignore_index=True), list(episode.layout.decided)
    with (
        Mosquitto(scratch) as broker,
        HomeAssistant(scratch) as home,
        mock.patch.dict(os.environ, home.environment),
    ):
        for link in ("modbus", "mqtt", "home-assistant"):
            emulator = {"links": {"mqtt": broker.link, "home-assistant": home.link}}
            changes = keys | {"live.emulator": emulator | {"sensor_link": link}}
            lab = lab_rows(changes, 2, scratch / "labs" / link)
            ours, theirs = (each[actions].fillna(-1e9) for each in (lab, simulated))
            moves = (theirs.diff().abs() > 0).sum().sum()
            differing = ((ours - theirs).abs() > 1e-5).any(axis=1).sum()
            apart_k = (lab["indoor_c"] - simulated["indoor_c"]).abs().max()
            rows.append([link, len(lab), moves, differing, f"{apart_k:.6f}"])
            print(rows[-1], flush=True)
    header = ["protocol", "steps", "changes of an action", "steps with other actions", "apart, K"]
    print_table("A home's lab against the simulation", header, rows)


def supervised_rows(keys: Keys, shadow_days: int, out: Path) -> pd.DataFrame:
    """Return the same rows many times faster: the lab's safety logic, with no server or mosaik."""
    s = (inputs := inputs_of(REHEARSAL, keys)).scenario
    assert s.home and s.safety
    episode = Episode(replace(inputs, scenario=s.model_copy(update={"safety": None})))
    tables = simulated_feeds(s), s.safety, s.comfort, s.tariff
    plant, guard = home_with_faults(s.new_plant(), s.home, *tables, print, {})
    episode.rollout = replace(episode.rollout, plant=plant, guard=guard)
    mpc, steps = s.new_controller("mpc"), shadow_days * STEPS_PER_DAY
    shadow = stepped(episode, mpc, steps, is_followed=False).assign(quality="shadow")
    rows = pd.concat([shadow, stepped(episode, mpc, s.steps - steps)], ignore_index=True)
    return rows[["time", *episode.layout.names]].astype({"applied": int})


def switchover(rows_of: RowsOf, scratch: Path) -> None:
    """Score the first week in control, after a week in shadow, on ten dates."""
    cases = [real_case(winter, month, 14) for winter in REPORTED_WINTERS for month in (12, 2)]
    weeks = pd.DataFrame([_second_week(rows_of, c, scratch / str(n)) for n, c in enumerate(cases)])
    names, rows = ("thermostat", "mpc", "optimum"), []
    for title, key in (("savings share", "objective_eur"), ("with stored heat", "settled_eur")):
        eur = weeks[[f"{name} {key}" for name in names]]
        each = eur.apply(lambda week: savings_share(*week), axis=1)
        pooled = savings_share(*eur.sum())
        rows.append([title, "", f"{pooled:.2f} ({each.min():.2f} to {each.max():.2f})", ""])
    for key in ("cost_eur", "heating_cost_eur", "too_cold_kh", "hot_water_short_kwh"):
        rows.append([key, *(f"{weeks[f'{name} {key}'].mean():.2f}" for name in names)])
    rows.append(["starts_per_day", *(f"{weeks[f'{n} starts_per_day'].mean():.1f}" for n in names)])
    print_table(f"A first week in control, over {len(cases)} dates", ["figure", *names], rows)
    true_eur = weeks["thermostat cost_eur"] - weeks["mpc cost_eur"]
    figures = {
        "labs with an estimate": weeks["middle"].count(),
        "intervals that hold the true saving": true_eur.between(weeks["low"], weeks["high"]).sum(),
        "mean true saving, EUR": f"{true_eur[weeks['middle'].notna()].mean():.2f}",
        "mean estimate, EUR": f"{weeks['middle'].mean():.2f}",
        "mean error, EUR": f"{(weeks['middle'] - true_eur).abs().mean():.2f}",
        "mean reach of the interval, EUR": f"{(weeks['high'] - weeks['low']).mean() / 2:.2f}",
    }
    print_table(
        "The lab's own estimate of that week's saving", ["figure", "value"], figures.items()
    )


def _second_week(rows_of: RowsOf, keys: Keys, out: Path) -> dict[str, float]:
    """The first week is the unit's own in all three, so they begin the second in the same home."""
    inputs = inputs_of(REHEARSAL, keys | {"safety": None})
    s, lab = inputs.scenario, rows_of(keys, 7, out)
    rows, twin = {"mpc": lab[WEEK:].reset_index(drop=True)}, HomeTwin.of(lab, s)
    estimate = dict.fromkeys(Interval._fields, math.nan)
    if twin.fit.verdict.fit_for_whatifs:
        estimate = estimate_home(lab, in_control(lab), twin).saving_eur._asdict()
    with closing(Episode(inputs)) as episode:
        unit = s.new_controller("thermostat")
        last, loop = stepped(episode, unit, WEEK).iloc[-1], episode.rollout
        heater = {name: last[name] for name in ("power_w", *episode.layout.carried)}
        states = loop.plant.state(), loop.guard.state(), heater | loop.tariff.state()
        origin = Checkpoint(
            **dict(zip(("room", "backup", "heater"), states, strict=True)),
            time_s=s.start_s + 7 * DAY_S,
            controller=None,
        )
        rows["thermostat"] = stepped(episode, unit, WEEK)
    week = s.model_copy(update={"start": s.start + timedelta(7), "days": 7})
    later, optimum = replace(inputs, scenario=week), week.new_controller("optimum")
    optimum.load_state(foreseen_state(later, "optimum", origin))
    rows["optimum"] = stepped(Episode(later, "optimum", origin), optimum, WEEK)
    assert abs(rows["mpc"]["indoor_c"][0] - rows["thermostat"]["indoor_c"][0]) < 1e-5
    scores = compared_scores(rows, {name: name for name in rows}, week)
    for each in scores.values():
        each["settled_eur"] = each["objective_eur"] - each["left_eur"]
    bills_eur = {name: each["cost_eur"] for name, each in scores.items()} | estimate
    print(keys["start"], {name: round(eur, 2) for name, eur in bills_eur.items()}, flush=True)
    return estimate | {f"{name} {k}": v for name, each in scores.items() for k, v in each.items()}


def soak(changes: Keys, control_links: Keys, scratch: Path, controller: str = "mpc") -> None:
    """Run 30 days with seeded faults, on all four servers."""
    steps, seed = 30 * STEPS_PER_DAY, 1
    changes, emulation = changes | {"home.battery": True}, SOAKED | {"control_links": control_links}
    with HomeSoak(scratch, 31, controller, seed, changes, emulation) as soaking:
        found = soaking.run(steps, seeded_plan(SOAK_FAULTS, steps, seed))
    title = f"A home's soak of 30 days with {found.faults.total()} faults"
    print_table(title, ["finding", "value"], found._asdict().items())


def restless_soak(scratch: Path) -> None:
    """Run the soak under a controller that moves room setpoint and battery every 10 minutes."""
    (scratch / "restless.py").write_text(RESTLESS)
    soak({}, SETPOINT_LINKS, scratch, f"{scratch}/restless.py:Restless")


PARTS = {
    "same": same,
    "switchover": partial(switchover, supervised_rows),
    "switchover-on-modbus": partial(switchover, lab_rows),
    "soak": partial(soak, {}, SETPOINT_LINKS),
    "soak-restless": restless_soak,
    "soak-sg-ready": partial(soak, {"home.heat_pump.steering": "sg-ready"}, {"sg_ready": "modbus"}),
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        if not part.startswith("soak"):
            require_data()
        with tempfile.TemporaryDirectory() as scratch, mock.patch.object(heatlab.Run, "report"):
            PARTS[part](Path(scratch))
