"""What every stage of reading shares: the user's hints, and the way to talk back."""

import json
import shlex
from collections.abc import Iterable
from dataclasses import dataclass, field

from heatlab.twin.clock import DAY_S, HOUR_S
from heatlab.twin.data.source import Hints

_FLAGS = {"columns": "column", "units": "unit"}


@dataclass(frozen=True)
class Context:
    """Hints from the scenario table named `table`, or from flags if that is None."""

    hints: Hints
    table: str | None = None
    notes: list[str] = field(default_factory=list)

    def setting(self, key: str, value: str | int) -> str:
        """Spell a hint such as `timezone` or `units.power_w` as this user has to write it."""
        if self.table is not None:
            return f"{self.table}.{key} = {json.dumps(value, ensure_ascii=False)}"
        if value is True:
            return f"--{key.replace('_', '-')}"
        group, _, quantity = key.partition(".")
        argument = shlex.quote(f"{quantity}={value}" if quantity else str(value))
        return f"--{_FLAGS.get(group, group).replace('_', '-')} {argument}"

    def note(self, text: str) -> None:
        """Tell the user, once, of something that was assumed, changed or left out."""
        if text not in self.notes:
            self.notes.append(text)

    def column(self, quantity: str) -> str | None:
        """Return the column that the user named for a quantity."""
        return next((v for k, v in (self.hints.columns or {}).items() if k == quantity), None)

    def unit(self, quantity: str) -> str | None:
        """Return the unit that the user gave for a quantity."""
        return next((v for k, v in (self.hints.units or {}).items() if k == quantity), None)

    @property
    def max_gap_s(self) -> float:
        return self.hints.max_gap_minutes * 60


def shown(text: str) -> str:
    """Quote a file's own text, so that it is short and cannot steer a terminal."""
    return repr(text if len(text) <= 70 else text[:67] + "...")


def listed(texts: Iterable[str], most: int = 12) -> str:
    """Quote several of a file's names."""
    names = [shown(text) for text in texts]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def duration(seconds: float) -> str:
    """Spell a length of time in the unit that suits it."""
    if seconds > 2 * DAY_S:
        return f"{seconds / DAY_S:.1f} days"
    if seconds > 2 * HOUR_S:
        return f"{seconds / HOUR_S:.3g} h"
    return f"{seconds / 60:.3g} min" if seconds >= 60 else f"{seconds:.3g} s"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
