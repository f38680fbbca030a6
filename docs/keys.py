"""Write docs/keys.md from the scenario's schema: python docs/keys.py"""

import inspect
import json
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from heatlab.controllers.registry import HOME_KINDS, KINDS
from heatlab.scenarios.schema.scenario import ControllerTable, Scenario
from heatlab.scenarios.study.design import Range, Study
from heatlab.twin.core.settings import Settings, table_of
from heatlab.twin.core.time import Period
from heatlab.twin.data.source import DataSource, PriceSource, WeatherSource
from heatlab.twin.devices.controls import ControlTable
from heatlab.twin.devices.driver import HeaterTable, LinkTable, SensorTable
from heatlab.twin.devices.settings import PROTOCOLS, driver_of
from heatlab.twin.plants.energyplus import IdfModel
from heatlab.twin.plants.fmu import FmuModel

PAGE = Path(__file__).with_suffix(".md")
SOURCES = {PriceSource: "price data", WeatherSource: "weather data"}
SHARED = SOURCES | {DataSource: "data", Period: "periods"}
DEVICES = {LinkTable: "link", SensorTable: "sensor", HeaterTable: "heater"}
DEVICES |= {ControlTable: "control"}
IDF_KEYS = {key: field for key, field in IdfModel.model_fields.items() if field.description}
OPENING = """# Scenario keys

Every key, with its default. Where the default is blank, the key is unset or empty unless you give
it. [Scenarios](scenarios.md) explains how the keys work together.
`python docs/keys.py` writes this page from the schema.
"""


def page() -> str:
    parts = [OPENING, *sections("Top level", "", Scenario)]
    for model, name in SHARED.items():
        parts += sections(name.capitalize(), "", model)
    parts += sections("`[controller.NAME]`", "", ControllerTable)
    for title, kinds in (("price-rule",) * 2, ("Learners", "mabrl mabrl-paper brl-paper mpc")):
        parts.append(f"## {title}\n\n{side_by_side(kinds.split())}")
    for kind, entry in HOME_KINDS.items():
        if entry.settings and entry.table().model_fields:
            parts += sections(f"{kind} in a home", f"controller.{kind}.", entry.table())
    parts += sections("An FMU as a home", "home.plant_settings.", FmuModel)
    parts.append(f"## EnergyPlus as a home\n\n{inspect.getdoc(IdfModel)}\n\n{rows(IDF_KEYS)}")
    parts += devices()
    parts += [*sections("Study files", "", Study), *sections("A study's ranges", "", Range)]
    return "\n".join(parts)


def devices() -> Iterator[str]:
    for base, name in DEVICES.items():
        yield f"## {name.title()}s\n\n{base.__doc__}\n\n{rows(base.model_fields)}"
        for protocol in PROTOCOLS:
            fields = (getattr(driver_of(protocol), f"{name}_table") or base).model_fields
            own = {key: field for key, field in fields.items() if key not in base.model_fields}
            yield f"With `{protocol}`:\n\n{rows(own)}"


def sections(title: str, prefix: str, model: type[Settings]) -> Iterator[str]:
    base = next((each for each in model.__mro__[1:] if each in SHARED), None)
    told = {key for key, field in base.model_fields.items() if field.description} if base else ()
    own = {key: field for key, field in model.model_fields.items() if key not in told}
    tables = {key: table for key, field in own.items() if (table := table_of(field.annotation))}
    also = f" It also takes the keys of {link(SHARED[base])}." if base else ""
    described = {key: field for key, field in own.items() if field.description}
    for key in tables:
        if get_origin(own[key].annotation) is dict and not own[key].is_required():
            given = own[key].get_default(call_default_factory=True)
            also += "".join(f" By default, `{key}` has one table, `{name}`." for name in given)
    yield f"## {title}\n\n{inspect.getdoc(model)}{also}\n\n{rows(described)}"
    for key, table in tables.items():
        if table not in (*SOURCES, ControllerTable, *DEVICES):
            holder = get_origin(own[key].annotation)
            path = f"{prefix}{key}{'.NAME' * (holder is dict)}"
            name = f"[[{path}]]" if holder is list else f"[{path}]"
            yield from sections(f"`{name}`", f"{path}.", table)


def link(heading: str) -> str:
    return f"[{heading}](#{heading.replace(' ', '-')})"


def rows(fields: dict[str, FieldInfo]) -> str:
    lines = [f"| `{key}` | {default(field)} | {meaning(field)} |" for key, field in fields.items()]
    return "\n".join(["| key | default | meaning |", "|---|---|---|", *lines, ""])


def side_by_side(kinds: list[str]) -> str:
    tables = [KINDS[kind].table().model_fields for kind in kinds]
    lines = [["key", *kinds, "meaning"], ["---"] * (len(kinds) + 2)]
    for key, field in tables[0].items():
        defaults = [default(table[key]) if key in table else "" for table in tables]
        lines.append([f"`{key}`", *defaults, meaning(field)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def default(field: FieldInfo) -> str:
    value: Any = field.default
    if field.is_required() or field.default_factory or value in (None, "", [], {}):
        return "needed" if field.is_required() else ""
    text = f"{value:%Y-%m-%dT%H:%M:%SZ}" if isinstance(value, datetime) else json.dumps(value)
    return f"`{text}`"


def meaning(field: FieldInfo) -> str:
    words = " ".join((field.description or "").split())
    if source := SOURCES.get(table_of(field.annotation)):
        words += f" A table with the keys of {link(source)}."
    if device := DEVICES.get(table_of(field.annotation)):
        words += f" See [{device}s](#{device}s)."
    for each in (field.annotation, *get_args(field.annotation)):
        choices = get_args(each) if get_origin(each) is Literal else ()
        if len(choices) > 1 and choices[-1] not in words:
            words += f" One of {', '.join(f'`{choice}`' for choice in choices)}."
    return words


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
