"""Trying a user's controller in short runs, to say what is wrong with it before a long one."""

import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from heatlab.controllers.base import Coordinator
from heatlab.controllers.registry import FLEET_KINDS, HOME_KINDS, load_class
from heatlab.scenarios.check.findings import Finding, cause_of, finding
from heatlab.scenarios.run.simulation import resume, run
from heatlab.scenarios.schema.files import find, load_scenario
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.user_code import is_custom
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files
from heatlab.twin.records.folder import RunFolder

# Two days of synthetic data, with the night in which the clocks go back.
_AUTUMN = {"start": "2024-10-26T09:00:00Z", "days": 2}
_FLAT_PRICES = {"days": 1, "tariff.fixed_eur_mwh": 0}
_FLAT_EXPORT = {"tariff.export_offset_eur_mwh": False, "tariff.export_fixed_eur_mwh": 0}
_NEGATIVE_PRICES = {"days": 1, "tariff.markup_eur_mwh": -500, "comfort.latch": False}
# How a controller fails that was written for a home, or for another steering.
_MISPLACED = re.compile(r"only a \[home\]|, which needs|observation has no|'NoneType'|KeyError")
_FOR_A_HOME = re.compile(r"only a \[home\]|has no (tank|battery|pv|grid|load|supply|heat|applied)_")


class _Setting(NamedTuple):
    scenario: str
    keys: Mapping[str, Any]
    words: str


_ROOM = _Setting("demo", _AUTUMN, ", over a change of the clocks")
_HOMES = [
    _Setting(
        "home",
        _AUTUMN | {"home.battery": True, "home.heat_pump.steering": steering},
        f'{_ROOM.words}, in a home with a battery and steering = "{steering}"',
    )
    for steering in ("setpoint", "power", "sg-ready")
]
_FLEET = {
    "fleet.homes": 6,
    "fleet.limit_w": 6000,
    "fleet.requests": [{"start": "2024-10-27T17:00", "end": "2024-10-27T19:00", "less_w": 2000}],
}
_FLEETS = [
    _Setting(
        each.scenario,
        {**each.keys, **_FLEET},
        f"{_ROOM.words}, in a fleet with a limit and a request"
        + (each.words.removeprefix(_ROOM.words).replace("in a home", "of homes") or ", of rooms"),
    )
    for each in (_ROOM, *_HOMES)
]


def check_controller(
    kind: str, settings: Mapping[str, Any], scenario: str | None = None
) -> Iterator[Finding]:
    """Yield a finding for each check. A controller that cannot be built is an InputError.

    Without a `scenario`, it is tried in the first bundled one that its answers suit.
    """
    places = [_Setting(scenario, {"days": 2}, f" of {scenario}")] if scenario else [_ROOM, *_HOMES]
    if not scenario and _coordinates(kind, settings):
        places = _FLEETS
    with tempfile.TemporaryDirectory() as scratch:
        each = (_Trials(kind, settings, at, Path(scratch, str(n))) for n, at in enumerate(places))
        trials = _best_suited(each)
        if isinstance(trials.error, InputError):
            raise trials.error
        fault = cause_of(trials.error) if trials.error else None
        yield Finding(f"answers every step of two days{trials.setting.words}", fault)
        if fault:
            return
        flat = _FLAT_PRICES | (_FLAT_EXPORT if trials.is_home else {})
        checks: dict[str, Callable[[], object]] = {
            "repeats its requests with the same seed": trials.repeats,
            "goes on the same from its saved state, if it saves one": trials.resumes,
            "copes with prices that are all zero": lambda: trials.run("flat", flat),
            "copes with negative prices" + ", and no latch" * (not trials.is_home): lambda: (
                trials.run("less", _NEGATIVE_PRICES)
            ),
        }
        for words, check in checks.items():
            yield finding(words, check)


def _coordinates(kind: str, settings: Mapping[str, Any]) -> bool:
    if is_custom(kind):
        return issubclass(load_class(kind, settings, "controller.yours"), Coordinator)
    return kind in FLEET_KINDS and kind not in HOME_KINDS


class _Trials:
    """The runs in one setting. The first is made at once, and `error` is how it failed."""

    def __init__(
        self, kind: str, settings: Mapping[str, Any], setting: _Setting, scratch: Path
    ) -> None:
        self._scratch, self.setting = scratch, setting
        table = {"controller.yours": {"type": kind}}
        table |= {f"controller.yours.{key}": value for key, value in settings.items()}
        self._keys = {**setting.keys, "controllers": ["yours"], "influxdb": False, **table}
        self.is_home = load_scenario(find(setting.scenario), self._keys).home is not None
        self.error: HeatlabError | None = None
        try:
            self._first = self.run("first", {})
        except HeatlabError as error:
            self.error = error

    def run(self, name: str, changes: Mapping[str, Any]) -> RunFolder:
        keys = {**self._keys, **changes}
        if changes and "fleet.requests" in self.setting.keys:  # the day that these last has none
            del keys["fleet.requests"]
        return run(self.setting.scenario, keys, self._scratch / name, False, _no_report)

    def repeats(self) -> None:
        advice = "draw random numbers from briefing.seed, and time from observation.time_s"
        self._compare(self.run("again", {}), advice)

    def resumes(self) -> None:
        earliest, *later = checkpoint_files(self._first.checkpoints("yours"))
        if Checkpoint.read(earliest).controller is None:
            return
        for file in later:
            file.unlink()
        resumed = resume(self._first, self._scratch / "resumed", False, _no_report)
        advice = "save_state and load_state must carry all that act uses, the last outlook too"
        self._compare(resumed, advice)

    def _compare(self, other: RunFolder, advice: str) -> None:
        first, second = (
            folder.steps("yours").set_index("time").filter(regex="^requested")
            for folder in (self._first, other)
        )
        for time in first.compare(second).index:
            raise HeatlabError(f"its request differs at {time:%Y-%m-%dT%H:%M:%SZ}; {advice}")


def _best_suited(candidates: Iterator[_Trials]) -> _Trials:
    """Return the first setting in which a controller works, or fails by a fault of its own."""
    failed: list[_Trials] = []
    causes: list[str] = []
    for trials in candidates:
        if trials.error is None:
            return trials
        failed.append(trials)
        causes.append(cause_of(trials.error))
        if "but a home takes" in causes[-1] and not _FOR_A_HOME.search(causes[0]):
            return failed[0]  # it answers as in a room
        if not _MISPLACED.search(causes[-1]):
            return trials
    # A fault that shows in a room and in a home alike says nothing of which it is for.
    return failed[0] if len(set(causes[:2])) == 1 else failed[1]


def _no_report(folder: RunFolder) -> None:
    """No one sees a trial's folder."""
