"""The twin file: a `[room]` or a `[home]` as in a scenario, and a `[fit]` that says how sure it is.

Its verdict says whether it is fit for what-ifs, why, what to log next, and which guesses it rests
on. The tests here need no log; `verdict` has those that do.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import tomli_w
from pydantic import ConfigDict, Field, model_validator

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.settings import FilePath, Settings, known_format, parse
from heatlab.twin.core.toml import read_values
from heatlab.twin.data.reader import blamed_on
from heatlab.twin.estimation.coordinates import Uncertainty, heat_loss_w_k, time_constants_h
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.room import Room

HOURS_AHEAD = 8
LOG_MORE = "Log two weeks without long gaps, in which the heater runs on most days."
SWING = (
    "Log a week in which the room swings by 3 K or more, as under a night setback, with the "
    "irradiance and a row every 5 or 10 minutes."
)
HOLD = "Hold the room at least 10 K from outdoors for a week, over mild days and cold ones."
_UNITS = (
    "Check the units of the heater's column (as in --unit heat_w=kW) and of --heat-w, which is "
    "in watts, and calibrate again."
)
# From a test box to a large block, and from a shed to a castle.
_LOSS_W_K = (1, 50_000)
_TIME_CONSTANT_H = (0.5, 2000)
_LIFT_K = (1, 1000)
_LEAST_EXCHANGE = 0.1  # between air and mass, over the heat loss
_COP = (0.4, 12)
_MOST_APERTURE_M2_K_W = 1.0  # full sun would hold the room 1,000 K above outdoors
_WIDEST = {
    "heat_loss_w_k": ("its heat loss open, from {low:,.0f} to {high:,.0f} W/K", 2, HOLD),
    "slow_time_constant_h": (
        "open how long it stores heat, from {low:,.0f} to {high:,.0f} hours",
        10,
        SWING,
    ),
}

FORMAT = 1
TWIN_KEYS = ("room.file", "home.file")
_NEARLY_ALL = 0.8
_Interval = Annotated[list[float], Field(min_length=2, max_length=2)]


class Check(NamedTuple):
    """One test of a twin: what it found and, if it failed, what would help."""

    passed: bool
    finding: str
    remedy: str = ""


class Verdict(Settings):
    """What a twin's figures can be trusted for. Each text is one or more whole sentences."""

    fit_for_whatifs: bool
    reasons: list[str] = Field(default=[])
    next_steps: list[str] = Field(default=[])
    assumed: dict[str, str] = Field(default={})  # by the key of the room that nobody gave

    @classmethod
    def of(
        cls, checks: Sequence[Check], assumed: Mapping[str, str], experiments: Iterable[str] = ()
    ) -> Self:
        """Judge by the checks. `experiments` would improve a twin that passes them all."""
        failed = [check for check in checks if not check.passed]
        steps = [check.remedy for check in failed or checks] + ([] if failed else [*experiments])
        # A remedy may end in another, which is then not said twice.
        steps = [one for one in steps if not any(s != one and s.endswith(one) for s in steps)]
        return cls(
            fit_for_whatifs=not failed,
            reasons=[check.finding for check in failed or checks if check.finding],
            next_steps=list(dict.fromkeys(filter(None, steps))),
            assumed=dict(assumed),
        )

    @property
    def headline(self) -> str:
        return f"The twin is {'fit' if self.fit_for_whatifs else 'not fit'} for what-ifs."

    def beside_results(self) -> list[str]:
        """Return what must stand beside any figure from this twin, the headline first."""
        if self.fit_for_whatifs:
            return [self.headline, *self.assumed.values()]
        refusal = "The twin is not fit for what-ifs, so no saving is given."
        return [refusal, *self.reasons, *self.next_steps]


def rating_assumed(key: str, room: Room, is_metered: bool | None = None) -> str:
    """Say what hangs on a `heat_w` or a `cop` that nobody gave or measured."""
    if key == "heat_w":
        return (
            f"A heater of {room.heat_w:,.0f} W is assumed, and kWh and euros are in proportion "
            "to that; calibrate with --heat-w."
        )
    guess = f"A COP of {room.cop:g} is assumed"
    if is_metered:
        return f"{guess}. It scales the heat loss, but not the euros; calibrate with --cop."
    unless = ", unless the log had electric power" if is_metered is None else ""
    return (
        f"{guess}. With a resistance heater, kWh and euros are {room.cop:g} times as high"
        f"{unless}; calibrate with --cop."
    )


def rated_by_the_lab(room: Room) -> str:
    """Say what a twin takes from the scenario of a real room, where it may be a default."""
    return (
        f"The heater's COP is taken as {room.cop:g}, from the lab's room.cop. With a meter, euros "
        "do not depend on that; without one, they rest on the lab's rating of the heater."
    )


def prediction_check(errors_k: Mapping[str, float]) -> Check:
    """Judge the held-out errors of `twin` and `persistence`, `HOURS_AHEAD` hours ahead."""
    twin_k, still_k = (errors_k.get(model, math.nan) for model in ("twin", "persistence"))
    if math.isnan(twin_k + still_k):
        finding = f"It is untested: the held-out period has no {HOURS_AHEAD} hours without a gap."
        return Check(False, finding, LOG_MORE)
    finding = f"On held-out data it predicts {HOURS_AHEAD} hours ahead to {twin_k:.2f} K"
    if twin_k < still_k:
        return Check(True, f"{finding}, where assuming no change is off by {still_k:.2f} K.")
    finding += f", which is no better than assuming no change ({still_k:.2f} K)."
    return Check(False, finding, SWING)


def room_checks(room: Room, intervals: Mapping[str, Sequence[float]]) -> Iterator[Check]:
    """Yield what is impossible in a room, or too uncertain for any what-if."""
    loss_w_k = float(heat_loss_w_k(dict(room)))
    if not _LOSS_W_K[0] < loss_w_k < _LOSS_W_K[1]:
        finding = f"No building has a heat loss of {loss_w_k:,.3g} W/K."
        yield Check(False, finding, _UNITS)
        return
    if not _LIFT_K[0] < (lift_k := room.heat_w / loss_w_k) < _LIFT_K[1]:
        finding = f"Its heater of {room.heat_w:,.0f} W would hold it {lift_k:,.1f} K from outdoors"
        yield Check(False, f"{finding}, which no real one is sized for.", _UNITS)
    if room.solar_aperture_m2 > _MOST_APERTURE_M2_K_W * loss_w_k:
        yield Check(
            False,
            f"A solar aperture of {room.solar_aperture_m2:,.0f} m² is impossible for this room.",
            "Check the irradiance's unit, as in --unit ghi_w_m2=kW/m2, and calibrate again.",
        )
    if not _COP[0] < room.cop < _COP[1]:
        yield Check(False, f"No heater has a COP of {room.cop:.2g}.", _UNITS)
    constants_h = time_constants_h(dict(room))
    # A mass that the air hardly touches is a spare part of the model, and may have any size.
    is_spare = 0 < room.mass_conductance_w_k < _LEAST_EXCHANGE * loss_w_k
    slow_h = float(constants_h["fast_time_constant_h" if is_spare else "slow_time_constant_h"])
    if not _TIME_CONSTANT_H[0] < slow_h < _TIME_CONSTANT_H[1]:
        yield Check(False, f"No building has a time constant of {slow_h:,.1f} hours.", SWING)
    for key, (name, widest, remedy) in _WIDEST.items():
        low, high = intervals.get(key, (1, 1))
        if high > widest * low and not (is_spare and key == "slow_time_constant_h"):
            finding = f"The log leaves {name.format(low=low, high=high)}."
            yield Check(False, finding, remedy)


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
    room: Room = Field(default_factory=Room)
    home: HomeTable | None = None
    fit: _FitTable = Field(default_factory=_FitTable)

    @model_validator(mode="after")
    def _has_one_building(self) -> Self:
        if ("room" in self.model_fields_set) == (self.home is not None):
            raise ValueError("room: this key is needed, or else home, but not both")
        kind = "home" if self.home else "room"
        if (self.home or self.room).file is not None:
            raise ValueError(f"{kind}.file: a twin file cannot name another")
        return self


class _Reference(Settings):
    file: FilePath


@dataclass(frozen=True)
class Twin:
    """A calibrated room or home."""

    room: Room  # the default one, if this is a home
    home: HomeTable | None
    synthetic: bool  # it was fitted to generated data
    uncertainty: Uncertainty | None
    verdict: Verdict | None  # None for a room that was written by hand
    credits: list[str]  # of the data that it was fitted to


def read_twin(path: Path) -> Twin:
    """Return the twin in a file."""
    values = read_values(path)
    with blamed_on(str(path)):
        twin = parse(_TwinFile, values, folder=path.parent)
    fit, verdict = twin.fit, twin.fit.verdict
    if verdict is None and fit.model_fields_set and not twin.home:
        verdict = _judged(twin.room, fit)
    return Twin(twin.room, twin.home, fit.synthetic, fit.uncertainty, verdict, fit.credits)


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


def twin_as_toml(building: Mapping[str, Any], fit: Mapping[str, Any]) -> str:
    """Return the text of a twin file with these tables. A building with zones is a home."""

    def on_one_line(numbers: re.Match[str]) -> str:
        return f"[{' '.join(numbers[1].split()).rstrip(',')}]"

    kind = "home" if "zones" in building else "room"
    text = tomli_w.dumps({"format": FORMAT, kind: building, "fit": fit})
    text = re.sub(r"\[\n((?: +[-\d][^\n]*\n)+) *\]", on_one_line, text)
    return text.encode(errors="replace").decode()  # a file's name need not be UTF-8


def with_twin(scenario: Mapping[str, Any], folder: Path) -> Mapping[str, Any]:
    """Return a scenario's values, with the keys that `room.file` or `home.file` adds."""
    kind = "home" if "home" in scenario else "room"
    own = scenario.get(kind)
    if not isinstance(own, Mapping) or own.get("file") is None:
        return scenario
    path = parse(_Reference, {"file": own["file"]}, table=kind, folder=folder).file
    with blamed_on(f"{kind}.file"):
        twin = read_twin(path)
        if (other := "home" if twin.home else "room") != kind:
            raise InputError(f"{path} is the twin of a {other}; give it as {other}.file")
    if twin.home is None:
        return {**scenario, "room": twin.room.model_dump(exclude_unset=True) | dict(own)}
    zones = own.get("zones")
    if isinstance(zones, Mapping) and zones and not zones.keys() & twin.home.zones.keys():
        raise InputError(
            f"home.zones.{next(iter(zones))}: home.file has the building already, as "
            f"home.zones.{next(iter(twin.home.zones))}; delete this table, or give it that name"
        )
    return {**scenario, "home": overlaid(twin.home.model_dump(exclude_unset=True), own)}


def overlaid(below: Mapping[str, Any], above: Mapping[str, Any]) -> dict[str, Any]:
    """Return a table with other keys at any depth. False takes a table away."""
    keys = dict(below)
    for key, value in above.items():
        if not isinstance(below.get(key), Mapping):
            keys[key] = value
        elif value is False:
            del keys[key]
        else:
            keys[key] = overlaid(below[key], value) if isinstance(value, Mapping) else value
    return keys
