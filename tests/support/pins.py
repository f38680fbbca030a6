"""Results on synthetic data that no change of structure may move.

To pin a change that is meant: python tests/support/pins.py [CASE ...]

A pin has a row for each hour, with the mean of each number and a digit for each step's action.
Only the public interface is used, so any version can be put on PYTHONPATH.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from services import library

import heatlab

PINNED = Path(__file__).parents[1] / "pinned"
FLAGS = ["requested", "applied", "drifting"]
DAY = {"start": "2024-12-02T00:00:00Z", "days": 1, "objective.start_cost_eur": 0}
HOUSEHOLD = {
    "start": "2024-10-26T00:00:00Z",  # the clocks go back in the second night
    "days": 2,
    "room.internal_gain_w": 100,
    "room.cop_slope_per_k": 0.05,
    "comfort.min_on_minutes": 15,
    "comfort.min_off_minutes": 10,
    "comfort.schedule": [{"start": "23:00", "end": "06:00", "low_c": 18, "high_c": 22}],
    "objective.start_cost_eur": 0.01,
    "objective.discomfort_cost_eur_kh": 0.05,
    "tariff.vat_percent": 6,
    "tariff.fee_eur_mwh": 20,
    "tariff.schedule": [{"start": "17:00", "end": "22:00", "fee_eur_mwh": 170}],
}
SCORES = ["cost_eur", "objective_eur", "energy_kwh", "peak_w", "too_cold_kh", "too_warm_kh"]
SCORES += ["mean_indoor_c", "starts_per_day", "saving_eur", "savings_share"]
LAB = """start = 2024-12-01T18:00:00Z
days = 1.05
controllers = ["mpc"]
controller.mpc = { indoor_nodes = 16, memory_nodes = 6 }
room = { initial_c = 19.9 }
comfort = { min_on_minutes = 10, min_off_minutes = 10 }
safety = { hard_low_c = 12, hard_high_c = 28 }

[live]
mode = "control"
speed = 1e6
controller_timeout_s = 120
status = { enabled = false }
emulator.heaters.heater = { kind = "relay" }
"""


def hourly(steps):
    """Return rows that are indexed by time as a pin."""
    how = dict.fromkeys(steps.select_dtypes("number"), "mean")
    how |= {name: lambda on: "".join(map(str, on.astype(int))) for name in FLAGS if name in steps}
    if "quality" in steps:
        how["quality"] = lambda words: " ".join(f"{n}×{w}" for w, n in sorted(_counts(words)))
    hours = pd.to_datetime(steps.index).strftime("%Y-%m-%dT%HZ").rename("hour")
    return steps.groupby(hours).agg(how)


def _counts(words):
    return words.value_counts().items()


def figures(tree):
    """Return the numbers and truths in nested tables as a pin."""
    found = {key: float(value) for key, value in _leaves(tree) if isinstance(value, int | float)}
    return pd.Series(found, name="value").rename_axis("figure").to_frame()


def _leaves(tree, path=()):
    if not isinstance(tree, dict | list):
        yield ".".join(path), tree
        return
    for key, branch in tree.items() if isinstance(tree, dict) else enumerate(tree):
        yield from _leaves(branch, (*path, str(key)))


def write(pin, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    pin.to_csv(path, float_format="%.8g", lineterminator="\n")


def assert_holds(pin, path, rtol=1e-6, atol=1e-5):
    """Compare actions exactly and numbers closely. A column that is new is no change."""
    pinned = pd.read_csv(path, index_col=0, dtype=dict.fromkeys(FLAGS, str))
    found = pin.loc[pinned.index] if pinned.index.name == "figure" else pin[pinned.columns]
    loosely = {"check_dtype": False, "check_index_type": False, "check_exact": False}
    pd.testing.assert_frame_equal(found, pinned, rtol=rtol, atol=atol, obj=path.stem, **loosely)


def live(scenario, out, *flags):
    """Run a lab to its end, or let it go on."""
    words = [sys.executable, "-m", "heatlab", "live", scenario, "--out", out, *flags]
    done = subprocess.run(words, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return heatlab.Run(out)


def _run(folder, controllers, keys):
    keys = DAY | {"controllers": controllers} | keys
    return heatlab.run("demo", keys, out=folder / "run", progress=False)


def _pins(result):
    scores = result.scores()
    pins = {name: hourly(result.steps(name)) for name in scores.index}
    for path in result.path.glob("*/twin.csv"):
        pins[f"{path.parent.name}-twin"] = hourly(pd.read_csv(path, index_col="time"))
    known = scores.reindex(columns=SCORES).astype(float)
    return pins | {"scores": known.rename_axis("controller")}


def reference(folder):
    return _pins(_run(folder, ["thermostat", "price-rule", "mabrl", "mpc", "optimum"], {"days": 2}))


def paper(folder):
    kinds = ["brl-paper", "mabrl-paper"]
    return _pins(_run(folder, kinds, {f"controller.{kind}.trees": 5 for kind in kinds}))


def household(folder):
    return _pins(_run(folder, ["thermostat", "price-rule", "mpc", "optimum"], HOUSEHOLD))


def cooling(folder):
    keys = {"start": "2024-07-15T00:00:00Z", "comfort.mode": "cooling", "room.initial_c": 23.2}
    keys |= {"room.internal_gain_w": 1500}
    return _pins(_run(folder, ["thermostat", "price-rule", "mabrl", "optimum"], keys))


def whatif(folder):
    source = _run(folder, ["thermostat", "mpc"], {"days": 1.5})
    keys = {"comfort.high_c": 22, "weather.offset_k": -3}
    at = "2024-12-03T02:00:00Z"
    fork = heatlab.whatif(source.path, keys, at=at, out=folder / "fork", progress=False)
    return _pins(fork) | {"comparison": figures(fork.summary()["fork"])}


def twin(folder):
    """A followed room, the twin that is fitted to it, and a what-if there with its interval."""
    followed = _run(folder, ["thermostat"], {"days": 3, "twin.follow": True})
    fitted = heatlab.calibrate(followed.path, out=folder / "twin.toml")
    source = _run(folder / "in-twin", ["thermostat"], {"room.file": fitted.path})
    keys = {"weather.offset_k": -3}
    fork = heatlab.whatif(source.path, keys, out=folder / "fork", progress=False)
    return _pins(followed) | {
        "calibration": figures({"room": fitted.room, "fit": fitted.fit}),
        "comparison": figures(fork.summary()["fork"]),
    }


def gymnasium(folder):
    library("gymnasium", extra="gym")
    env = heatlab.make_env("demo", HOUSEHOLD)
    features, _ = env.reset(seed=3)
    rows, seen, truncated = [], {}, False
    while not truncated:
        features, reward, _, truncated, row = env.step(int(features[6] < features[9]))
        rows.append(row | {"reward": reward})
        if len(rows) % 110 == 0:
            seen[f"step {len(rows)}"] = features.astype(float)
    steps = pd.DataFrame(rows)
    steps.index = pd.to_datetime(steps.pop("time_s"), unit="s", utc=True)
    return {"episode": hourly(steps), "observations": pd.DataFrame(seen).rename_axis("position")}


def faults(folder):
    kinds = ["dead-sensor", "frozen-sensor", "ignored-commands", "controller-down", "lab-down"]
    starts = pd.date_range("2024-12-02T08:00Z", periods=len(kinds), freq="7h")
    table = [
        {"kind": kind, "start": start.isoformat(), "hours": 3}
        for kind, start in zip(kinds, starts, strict=True)
    ]
    result = _run(folder, ["thermostat", "price-rule"], {"days": 2, "faults": table})
    events = pd.read_json(result.path / "price-rule" / "events.jsonl", lines=True, dtype=False)
    counts = events["kind"].value_counts().sort_index().to_dict()
    return _pins(result) | {"events": figures(counts)}


def lab(folder):
    (folder / "lab.toml").write_text(LAB, "utf-8")
    return _pins(live(folder / "lab.toml", folder / "lab"))


def fmu(folder):
    library("fmpy", extra="fmu")
    library("pythonfmu", extra="test")
    build = ["build", "--file", Path(__file__).with_name("fmu_room.py"), "--dest", folder]
    subprocess.run([sys.executable, "-m", "pythonfmu", *build], check=True)
    table = {"file": folder / "OneNode.fmu", "indoor_k": "TZon", "on": "running"}
    table |= {"outdoor_k": "TOut", "ghi_w_m2": "sun", "internal_gain_w": "gains"}
    table |= {"constants": {"activate": True, "rated": 6000}}
    return _pins(_run(folder, ["price-rule"], {"room.plant": "fmu", "room.fmu": table}))


def energyplus(folder):
    library("pyenergyplus", extra="energyplus")
    result = _run(folder, ["price-rule"], {"room.plant": "energyplus", "days": 0.5})
    return {"price-rule": hourly(result.steps("price-rule"))}


def home(folder):
    keys = {"start": "2025-03-01T00:00:00Z", "days": 2, "home.battery": True}
    keys["controllers"] = ["thermostat", "price-rule"]
    return _pins(heatlab.run("home", keys, out=folder / "run", progress=False))


_ROOMS = reference, paper, household, cooling, whatif, twin, gymnasium, faults, lab, fmu, energyplus
CASES = {case.__name__: case for case in (*_ROOMS, home)}

if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as scratch:
            for name, pin in CASES[case](Path(scratch)).items():
                write(pin, PINNED / case / f"{name}.csv")
