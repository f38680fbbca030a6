"""The twin file: a `[room]` as in a scenario, and a `[fit]` that says how sure it is."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import tomli_w
from pydantic import ConfigDict, Field

from heatlab.twin.calibration.uncertainty import Uncertainty
from heatlab.twin.calibration.verdict import Check, Verdict
from heatlab.twin.data.reading import blamed_on
from heatlab.twin.errors import InputError
from heatlab.twin.plant.room import Room
from heatlab.twin.settings import FilePath, Settings, known_format, parse
from heatlab.twin.toml_file import read_values

FORMAT = 1


class _FitTable(Settings):
    model_config = ConfigDict(extra="ignore")  # the other figures are for people

    synthetic: bool = False
    uncertainty: Uncertainty | None = None
    verdict: Verdict | None = None
    held_out_error_k: dict[str, dict[str, float]] = Field(default={})


class _TwinFile(Settings):
    format: Annotated[int, known_format(FORMAT)] = FORMAT
    room: Room
    fit: _FitTable = Field(default_factory=_FitTable)


class _Reference(Settings):
    file: FilePath


@dataclass(frozen=True)
class Twin:
    """A calibrated room."""

    room: Room
    synthetic: bool  # it was fitted to generated data
    uncertainty: Uncertainty | None
    verdict: Verdict


def read_twin(path: Path) -> Twin:
    """Return the twin in a file."""
    values = read_values(path)
    with blamed_on(str(path)):
        twin = parse(_TwinFile, values, folder=path.parent)
        if twin.room.file is not None:
            raise InputError("room.file: a twin file cannot name another")
    verdict = twin.fit.verdict or _judged(twin.fit)
    return Twin(twin.room, twin.fit.synthetic, twin.fit.uncertainty, verdict)


def _judged(fit: _FitTable) -> Verdict:
    errors_k = fit.held_out_error_k.get("8h")
    passed = not errors_k or errors_k["twin"] < errors_k["persistence"]
    finding = "" if passed else "It predicts no better than assuming no change."
    return Verdict.of([Check(passed, finding, "Calibrate it again.")], {})


def twin_as_toml(room: Mapping[str, Any], fit: Mapping[str, Any]) -> str:
    """Return the text of a twin file with these tables."""

    def on_one_line(numbers: re.Match[str]) -> str:
        return f"[{' '.join(numbers[1].split()).rstrip(',')}]"

    text = tomli_w.dumps({"format": FORMAT, "room": room, "fit": fit})
    text = re.sub(r"\[\n((?: +[-\d][^\n]*\n)+) *\]", on_one_line, text)
    return text.encode(errors="replace").decode()  # a file's name need not be UTF-8


def with_twin(scenario: Mapping[str, Any], folder: Path) -> Mapping[str, Any]:
    """Return a scenario's values, with the keys that `room.file` adds to its room."""
    room = scenario.get("room")
    if not isinstance(room, Mapping) or room.get("file") is None:
        return scenario
    path = parse(_Reference, {"file": room["file"]}, table="room", folder=folder).file
    with blamed_on("room.file"):
        twin = read_twin(path)
    return {**scenario, "room": twin.room.model_dump(exclude_unset=True) | dict(room)}
