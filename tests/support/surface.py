"""Everything that a user's program can rely on, as lines of text.

To offer something new, write the list again: python tests/support/surface.py
"""

import dataclasses
import inspect
import re
from pathlib import Path
from typing import Literal, get_args, get_origin

from typer.main import get_command

import heatlab
from heatlab.controllers.registry import KINDS
from heatlab.scenarios.calibration.calibrating import Calibration, _Keywords
from heatlab.scenarios.cli.main import app
from heatlab.scenarios.schema.loading import BUNDLED
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.schema.status_page import StatusPage
from heatlab.scenarios.studies.design import Range, Study
from heatlab.scenarios.watch.routes import SWITCHES, Routes
from heatlab.simulators.base import StepSimulator
from heatlab.twin.devices.registry import PROTOCOLS, driver_of
from heatlab.twin.plant.registry import PLANTS
from heatlab.twin.records.steps import COLUMNS
from heatlab.twin.settings import table_of

OFFERED = Path(__file__).parents[1] / "released" / "surface.txt"
# These take or give private types, so the docs do not offer them.
_UNDOCUMENTED = {"of", "first", "policy_map"}
_BETWEEN_SIMULATORS = re.compile(r"_.*|.*_state|replan|late_news")


def offered():
    return set(OFFERED.read_text("utf-8").splitlines())


def present():
    lines = {line for name in heatlab.__all__ for line in _python(name, getattr(heatlab, name))}
    lines |= {*_command("heatlab", get_command(app)), *_keys("scenario ", Scenario)}
    lines |= {*_keys("study ", Study), *_keys("study random.KEY.", Range)}
    lines |= {*_keys("python calibrate keyword ", _Keywords)}
    found = (field.name for field in dataclasses.fields(Calibration))
    lines |= {f"python Calibration.{name}" for name in found if not name.startswith("_")}
    pages = (path for path in Routes(StatusPage(), None, None, None)._views if "." not in path)
    lines |= {f"route GET {path}" for path in pages} | {f"route POST {path}" for path in SWITCHES}
    lines |= {f"column steps.csv {name}" for name in COLUMNS}
    for kind, entry in KINDS.items():
        lines |= {f"controller {kind}", *_keys(f"controller {kind} ", entry.table())}
    for protocol in PROTOCOLS:
        for part in ("link", "sensor", "heater"):
            lines |= {*_keys(f"{protocol} {part} ", getattr(driver_of(protocol), f"{part}_table"))}
    bundled = (path.relative_to(BUNDLED).as_posix() for path in BUNDLED.rglob("*.toml"))
    return lines | {f"plant {name}" for name in PLANTS} | {f"bundled {name}" for name in bundled}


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
