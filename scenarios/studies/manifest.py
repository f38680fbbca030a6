"""What a study's folder says of its cases: enough to tabulate them without the study file."""

from dataclasses import dataclass
from typing import Any, Self

Cell = str | int | float | bool


@dataclass(frozen=True)
class Parameter:
    """A column whose effect can be asked for."""

    name: str
    is_period: bool  # it moves the start
    is_sampled: bool


@dataclass(frozen=True, kw_only=True, slots=True)
class Case:
    """One run. Each result has a key: the hash of all that decides it.

    A controller's rows do not depend on its company, so cases that differ only in another
    controller share its result.
    """

    number: int
    cells: dict[str, Cell]
    seed: int
    start: str  # the local date
    days: float
    season: str  # the winter, as 2024-25, or the year of a room that is cooled
    types: dict[str, str]  # by controller
    keys: dict[str, str]  # by controller
    claims_key: str | None  # if the paper's claims are tested on it
    files: list[str]

    @property
    def needs(self) -> set[str]:
        """The keys of all its results."""
        return {*self.keys.values(), *filter(None, [self.claims_key])}

    def first_of(self, kind: str) -> str | None:
        """Return the name of its first controller of a type, which is the baseline of that type."""
        return next((name for name, each in self.types.items() if each == kind), None)

    def __str__(self) -> str:
        return case_in_words(self.number, self.cells)


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """`study.json`."""

    name: str  # of the study file
    origin: str  # a hash of where that file is
    title: str
    columns: list[str]
    parameters: list[Parameter]
    downloads: list[dict[str, Any]]  # the provenance of what came from a service
    cases: list[Case]

    @classmethod
    def of(cls, values: dict[str, Any]) -> Self:
        """Return what `dataclasses.asdict` was given."""
        parameters = [Parameter(**each) for each in values.pop("parameters")]
        cases = [Case(**each) for each in values.pop("cases")]
        return cls(**values, parameters=parameters, cases=cases)


def case_in_words(number: int, cells: dict[str, Cell]) -> str:
    """Name a case with its values."""
    values = ", ".join(f"{column} = {cell_in_words(cell)[:60]}" for column, cell in cells.items())
    return f"case {number}" + (f" ({values})" if values else "")


def cell_in_words(cell: object) -> str:
    """Spell a varied value for people."""
    if isinstance(cell, bool):
        return str(cell).lower()
    return f"{cell:,.10g}" if isinstance(cell, float) else str(cell)
