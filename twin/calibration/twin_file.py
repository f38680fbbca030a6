"""The twin file: a `[room]` as in a scenario, and a `[fit]` that says how sure it is."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import tomli_w
from pydantic import ConfigDict, Field

from heatlab.twin.calibration.uncertainty import Uncertainty
from heatlab.twin.calibration.verdict import (
    HOURS_AHEAD,
    Check,
    Verdict,
    prediction_check,
    rating_assumed,
    room_checks,
)
from heatlab.twin.data.reading import blamed_on
from heatlab.twin.errors import InputError
from heatlab.twin.plant.room import Room
from heatlab.twin.settings import FilePath, Settings, known_format, parse
from heatlab.twin.toml_file import read_values

FORMAT = 1
_NEARLY_ALL = 0.8
_Interval = Annotated[list[float], Field(min_length=2, max_length=2)]


class _FitTable(Settings):
    model_config = ConfigDict(extra="ignore")  # the other figures are for people

    synthetic: bool = False
    uncertainty: Uncertainty | None = None
    verdict: Verdict | None = None
    credits: list[str] = Field(default=[])
    # A file without a verdict is judged by these.
    held_out_error_k: dict[str, dict[str, float]] | None = None
    interval_90: dict[str, _Interval] = Field(default={})
    mode: str = "heating"
    unidentified: list[str] = Field(default=[])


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
    verdict: Verdict | None  # None for a room that was written by hand
    credits: list[str]  # of the data that it was fitted to


def read_twin(path: Path) -> Twin:
    """Return the twin in a file."""
    values = read_values(path)
    with blamed_on(str(path)):
        twin = parse(_TwinFile, values, folder=path.parent)
        if twin.room.file is not None:
            raise InputError("room.file: a twin file cannot name another")
    fit = twin.fit
    verdict = fit.verdict or (_judged(twin.room, fit) if fit.model_fields_set else None)
    return Twin(twin.room, fit.synthetic, fit.uncertainty, verdict, fit.credits)


def _judged(room: Room, fit: _FitTable) -> Verdict:
    """Judge a twin whose log is not at hand."""
    checks = list(room_checks(room, fit.interval_90))
    if fit.held_out_error_k is not None:
        checks.append(prediction_check(fit.held_out_error_k.get(f"{HOURS_AHEAD}h", {})))
    if fit.mode == "cooling" and room.weekly_gain_w().mean() > _NEARLY_ALL * room.heat_w:
        finding = "Its cooler only cancels its gains, as if a heater's column had been inverted."
        checks.append(Check(False, finding))
    caveat = "It is judged by the figures in its file alone."
    again = "Calibrate its log again, which also looks for slips in the log."
    checks = [check._replace(remedy="") for check in checks]  # a slip would come first
    checks.append(Check(all(check.passed for check in checks), caveat, again))
    guessed = {"heat_w", "cop"}.intersection(fit.unidentified)
    if "heat_w" in guessed and room.cop == Room().cop:  # such a file names only its first guess
        guessed.add("cop")
    return Verdict.of(checks, {key: rating_assumed(key, room) for key in sorted(guessed)})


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
