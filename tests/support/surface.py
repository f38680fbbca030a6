"""Everything that a user's program can rely on, as lines of text.

To offer something new, write the list again: python tests/support/surface.py
"""

import dataclasses
import functools
import inspect
import re
import tempfile
from pathlib import Path
from typing import Literal, get_args, get_origin

import numpy as np
import pandas as pd
from services import library
from typer.main import get_command

import heatlab
from heatlab.controllers.registry import HOME_KINDS, KINDS
from heatlab.scenarios.api import Calibration
from heatlab.scenarios.calibrate.calibration import Keywords
from heatlab.scenarios.cli.main import app
from heatlab.scenarios.live.server import Site
from heatlab.scenarios.run.rollout import inputs_of, rolled_scores
from heatlab.scenarios.schema.files import BUNDLED
from heatlab.scenarios.schema.live import StatusPage
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.study.design import Range, Study
from heatlab.simulators.base import StepSimulator
from heatlab.twin.core.settings import table_of
from heatlab.twin.devices.settings import PROTOCOLS, driver_of
from heatlab.twin.plants.room import PLANTS

OFFERED = Path(__file__).parents[1] / "released" / "surface.txt"
# These take or give private types, so the docs do not offer them.
_UNDOCUMENTED = {"of", "first", "policy_map", "plan"}
_BETWEEN_SIMULATORS = re.compile(r"_.*|.*_state|replan|late_news")
_OF_A_BRIEFING = [
    *("rule.latch", "rule.min_on_steps", "rule.min_off_steps", "rule.cooling"),
    *("objective.start_cost_eur", "objective.discomfort_cost_eur_kh"),
]
_NO_SCORES = {"type", "sha256", "file"}
_SPY = """import heatlab
class Spy(heatlab.Controller):
    def __init__(self, briefing, paths, to):
        with open(to, "w") as file:
            for part, name in (path.split(".") for path in paths):
                if hasattr(getattr(briefing, part), name):
                    print(f"{part}.{name}", file=file)
    def act(self, observation):
        return False
"""


def offered():
    return set(OFFERED.read_text("utf-8").splitlines())


@functools.cache
def present():
    lines = {line for name in heatlab.__all__ for line in _python(name, getattr(heatlab, name))}
    lines |= {*_command("heatlab", get_command(app)), *_keys("scenario ", Scenario)}
    lines |= {*_keys("study ", Study), *_keys("study random.KEY.", Range)}
    lines |= {*_keys("python calibrate keyword ", Keywords)}
    found = (field.name for field in dataclasses.fields(Calibration))
    lines |= {f"python Calibration.{name}" for name in found if not name.startswith("_")}
    for route in Site(StatusPage(), None, None, None, None).routes:
        if "." not in route.path:
            lines |= {f"route {method} {route.path}" for method in route.methods - {"HEAD"}}
    lines |= {*_python("Calibration.verdict", Calibration.verdict), *_results(), *_positions()}
    for kind, entry in KINDS.items():
        lines |= {f"controller {kind}", *_keys(f"controller {kind} ", entry.table())}
    for kind, entry in HOME_KINDS.items():
        lines |= {f"home controller {kind}", *_keys(f"controller home-{kind} ", entry.table())}
    lines |= {*_of_a_home()}
    for protocol in PROTOCOLS:
        for part in ("link", "sensor", "heater"):
            lines |= {*_keys(f"{protocol} {part} ", getattr(driver_of(protocol), f"{part}_table"))}
    bundled = (path.relative_to(BUNDLED).as_posix() for path in BUNDLED.rglob("*.toml"))
    return lines | {f"plant {name}" for name in PLANTS} | {f"bundled {name}" for name in bundled}


def _results():
    """Yield what a short run shows of its briefing, its scores and its files."""
    with tempfile.TemporaryDirectory() as scratch:
        spy, told = Path(scratch, "spy.py"), Path(scratch, "told.txt")
        spy.write_text(_SPY, "utf-8")
        table = {"type": f"{spy}:Spy", "paths": _OF_A_BRIEFING, "to": str(told)}
        keys = {"days": 0.01, "controllers": ["spy"], "controller.spy": table, "twin.follow": True}
        result = heatlab.run("demo", keys, out=Path(scratch, "run"), progress=False)
        yield from (f"python Briefing.{path}" for path in told.read_text("utf-8").split())
        scores = result.summary()["controllers"]["spy"].keys() - _NO_SCORES
        yield from (f"score {key}" for key in scores)
        for name in ("steps.csv", "twin.csv"):
            yield from (f"column {name} {key}" for key in pd.read_csv(result.path / "spy" / name))


def _of_a_home():
    """Yield the columns and scores of a home that has every device, under each steering."""
    keys = {"days": 0.01, "controllers": ["thermostat"], "home.battery": True}
    for steering in ("sg-ready", "setpoint"):
        inputs = inputs_of("home", keys | {"home.heat_pump.steering": steering})
        yield from (f"home column {name}" for name in inputs.scenario.layout().further.names)
    yield from (f"home score {key}" for key in rolled_scores(inputs)["thermostat"])


def _positions():
    """Yield where Gymnasium's observation holds each signal, found by the signal's values."""
    library("gymnasium", extra="gym")
    night = {"start": "23:00", "end": "06:00", "low_c": 18, "high_c": 22}
    keys = {"start": "2024-12-02T09:00:00Z", "days": 2, "comfort.schedule": [night]}
    keys |= {"prices.known": "always", "weather.forecast_error": "none", "room.initial_c": 21}
    env = heatlab.make_env("demo", keys)
    seen, rows = [env.reset(seed=1)[0]], []
    for _ in range(26 * 12):
        features, *_, row = env.step(len(rows) % 2)
        seen.append(features)
        rows.append(row)
    steps, sampled = pd.DataFrame(rows), np.array(seen[12:24])
    signals = {name: steps[name] for name in ("measured_c", "outdoor_c", "ghi_w_m2")}
    signals["mean_c"] = steps["measured_c"].ewm(alpha=1 - np.exp(-1 / 24), adjust=False).mean()
    signals |= {"was_on": steps["applied"].shift(), "quarter": 40 + steps.index // 3}
    expected = {name: np.array(signal)[12:24, None] for name, signal in signals.items()}
    for name in ("price_eur_mwh", "outdoor_c", "ghi_w_m2", "low_c", "high_c"):
        expected[f"coming {name}"] = steps[name].to_numpy()[12 : 25 * 12].reshape(24, 12).T
    yield f"gymnasium size {sampled.shape[1]}"
    for name, values in expected.items():
        width = values.shape[1]
        for first in range(sampled.shape[1] - width + 1):
            if np.allclose(sampled[:, first : first + width], values, atol=1e-3):
                yield f"gymnasium position {first}{f'-{first + width - 1}' * (width > 1)} {name}"
                break


def _python(name, value):
    yield f"python {name}"
    if inspect.isfunction(value):
        for position, each in enumerate(inspect.signature(value).parameters.values()):
            if each.name == "self" or each.kind is each.VAR_KEYWORD:
                continue
            place = "keyword" if each.kind is each.KEYWORD_ONLY else f"argument {position}"
            need = "needed" if each.default is each.empty else f"= {each.default!r}"
            yield f"python {name} {place} {each.name} {need}"
    elif inspect.isclass(value) and issubclass(value, StepSimulator):
        for model, described in value().meta["models"].items():
            for part in ("params", "attrs"):
                public = (key for key in described[part] if not _BETWEEN_SIMULATORS.fullmatch(key))
                yield from (f"python {name} {model} {part} {key}" for key in public)
    elif dataclasses.is_dataclass(value):
        yield from (f"python {name}.{field.name}" for field in dataclasses.fields(value))
    if inspect.isclass(value) and not issubclass(value, StepSimulator):
        for key, member in vars(value).items():
            is_public = not key.startswith("_") and key not in _UNDOCUMENTED
            if is_public or (key == "__init__" and not dataclasses.is_dataclass(value)):
                yield from _python(f"{name}.{key}", member)


def _command(words, command):
    yield f"command {words}"
    for parameter in command.params:
        if parameter.param_type_name == "argument":
            yield f"command {words} <{parameter.name}>{'' if parameter.required else ' optional'}"
        else:
            yield from (f"command {words} {flag}" for flag in parameter.opts)
    for name, inner in getattr(command, "commands", {}).items():
        yield from _command(f"{words} {name}", inner)


def _keys(prefix, model):
    for key, field in model.model_fields.items():
        yield f"{prefix}{key}"
        for each in (field.annotation, *get_args(field.annotation)):
            if get_origin(each) is Literal:
                yield from (f"{prefix}{key} = {choice}" for choice in get_args(each))
        if table := table_of(field.annotation):
            yield from _keys(f"{prefix}{key}.", table)


if __name__ == "__main__":
    kept = offered() if OFFERED.exists() else set()
    OFFERED.write_text("".join(f"{line}\n" for line in sorted(kept | present())), "utf-8")
