"""Trying a user's controller in short runs, to say what is wrong with it before a long one."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from heatlab.scenarios.run.simulation import resume, run
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files
from heatlab.twin.records.folder import RunFolder

# Two days of synthetic data, with the night in which the clocks go back.
_TRIAL = {"start": "2024-10-26T09:00:00Z", "days": 2}
_FLAT_PRICES = {"days": 1, "tariff.fixed_eur_mwh": 0}
_NEGATIVE_PRICES = {"days": 1, "tariff.markup_eur_mwh": -500, "comfort.latch": False}


@dataclass(frozen=True)
class Finding:
    """The outcome of one check."""

    check: str
    fault: str | None = None


def check_controller(kind: str, settings: Mapping[str, Any]) -> Iterator[Finding]:
    """Yield a finding for each check. A controller that cannot be built is an InputError."""
    with tempfile.TemporaryDirectory() as scratch:
        trials = _Trials(kind, settings, Path(scratch))
        checks: dict[str, Callable[[], object]] = {
            "answers every step of two days, over a change of the clocks": trials.first,
            "repeats its requests with the same seed": trials.repeats,
            "goes on the same from its saved state, if it saves one": trials.resumes,
            "copes with prices that are all zero": lambda: trials.run("flat", _FLAT_PRICES),
            "copes with negative prices, and no latch": lambda: trials.run(
                "less", _NEGATIVE_PRICES
            ),
        }
        for number, (words, check) in enumerate(checks.items()):
            try:
                check()
            except InputError as error:
                if number == 0:
                    raise
                yield Finding(words, str(error))
            except HeatlabError as error:
                yield Finding(words, str(error).partition("\nThe steps before")[0])
                if number == 0:
                    return
            else:
                yield Finding(words)


class _Trials:
    def __init__(self, kind: str, settings: Mapping[str, Any], scratch: Path) -> None:
        self._scratch = scratch
        table = {f"controller.yours.{key}": value for key, value in settings.items()}
        self._keys = _TRIAL | {"controllers": ["yours"], "controller.yours.type": kind} | table

    def run(self, name: str, changes: Mapping[str, Any]) -> RunFolder:
        return run("demo", {**self._keys, **changes}, self._scratch / name, False, _no_report)

    def first(self) -> None:
        self._first = self.run("first", {})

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
        steps = self._first.steps("yours")
        for time in steps["time"][steps["requested"] != other.steps("yours")["requested"]]:
            raise HeatlabError(f"its request differs at {time:%Y-%m-%dT%H:%M:%SZ}; {advice}")


def _no_report(folder: RunFolder) -> None:
    """No one sees a trial's folder."""
