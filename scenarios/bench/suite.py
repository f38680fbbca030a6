"""The suite: its plants, its winters and the days that are scored."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.settings import suggestion
from heatlab.twin.data.benchmark_data import REPORTED_WINTERS, TUNING_WINTERS, WINTERS, winter_file

VERSION = 1  # raised whenever a case changes; a test holds it to that
SYNTHETIC = "synthetic"  # in place of a winter
BASELINE = "thermostat"

_RETAIL = {"tariff.fee_eur_mwh": 135, "tariff.vat_percent": 6, "objective.start_cost_eur": 0}
_PV = {"home.pv.peak_w": 5000, "home.load.kwh_year": 3600}


@dataclass(frozen=True)
class Entry:
    """A plant of the suite: a bundled scenario, and what is changed in it."""

    scenario: str
    storage_kwh_k: float  # about what 1 K indoors stores; 0 where the plant tells what it holds
    is_outside: bool = True  # others wrote its equations
    is_tuned_on: bool = False  # heatlab's controllers were tuned with it
    keys: dict[str, Any] = field(default_factory=dict)

    @property
    def yardstick(self) -> str:
        """The controller whose saving counts as all that can be had."""
        return "informed" if self.is_outside else "optimum"


PLANTS = {
    "swiss-house": Entry("swiss-house", 11, is_tuned_on=True),
    "swiss-house-pv": Entry("swiss-house", 11, is_tuned_on=True, keys=_PV),
    "slab-house": Entry("slab-house", 3.5),
    "slab-house-pv": Entry("slab-house", 3.5, keys=_PV),
    "radiator-house": Entry("radiator-house", 0.5, is_tuned_on=True),
    "tank-house": Entry("tank-house", 12),
    "bungalow": Entry("bungalow", 0.5),
    "ochre": Entry("ochre", 2),
    "home": Entry("home", 0, is_outside=False, is_tuned_on=True),
    "room": Entry("demo", 4, is_outside=False, is_tuned_on=True, keys=_RETAIL),
}


@dataclass(frozen=True)
class Form:
    """What runs unless the user chooses, and how long."""

    plants: tuple[str, ...]
    winters: tuple[str, ...]
    firsts: tuple[tuple[int, int], ...]  # the month and day with which each scored window begins
    learning_days: int  # before it
    scored_days: int
    spell_days: int  # the stretches that intervals resample


FULL = Form(tuple(PLANTS), REPORTED_WINTERS, ((1, 15), (3, 1)), 14, 30, 5)
QUICK = Form(("swiss-house-pv", "home", "room"), (SYNTHETIC,), ((3, 1),), 4, 8, 2)


@dataclass(frozen=True)
class Window:
    """One run's dates and data."""

    winter: str
    first: date  # the first day that is scored
    keys: dict[str, Any]


def windows(form: Form, winters: Sequence[str], data: Path) -> Iterator[Window]:
    """Yield the runs of each winter. Each has a seed of its own."""
    for winter in winters:
        year = 2025 if winter == SYNTHETIC else int(winter[:4]) + 1
        series = () if winter == SYNTHETIC else ("prices", "weather")
        for month, day in form.firsts:
            first = date(year, month, day)
            keys = {
                "start": f"{first - timedelta(form.learning_days)}T00:00:00Z",
                "days": form.learning_days + form.scored_days,
                "seed": 100 * year + month,
            }
            files = {f"{name}.file": str(winter_file(winter, data)) for name in series}
            yield Window(winter, first, keys | files)


def chosen_plants(names: Sequence[str]) -> list[str]:
    """Return the plants that names or groups stand for, in the suite's order."""
    groups = {
        "outside": [name for name, entry in PLANTS.items() if entry.is_outside],
        "tuning": [name for name, entry in PLANTS.items() if entry.is_tuned_on],
    }
    return _chosen("plants", names, list(PLANTS), groups)


def chosen_winters(names: Sequence[str]) -> list[str]:
    """Likewise for winters."""
    groups = {"reported": REPORTED_WINTERS, "tuning": TUNING_WINTERS}
    return _chosen("winters", names, WINTERS, groups)


def _chosen(key: str, names: Sequence[str], known: Sequence[str], groups: Any) -> list[str]:
    wanted = [each for name in names for each in groups.get(name, [name])]
    for name in (str(name) for name in wanted if name not in known):
        hint = suggestion(name, [*known, *groups])
        raise InputError(f"{key}: {name[:60]!r} is not in the suite; {hint}")
    return [name for name in known if name in wanted]
