"""What a lab's controller plans, in one sentence."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import count, groupby
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from heatlab.controllers.custom.loading import is_custom
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.clock import DAY_S, STEP_S, is_replan_time, wall_s
from heatlab.twin.rules.comfort import Band

_EARLY_K = 0.5  # a start nearer to the band's edge is hardly one that the plan has chosen
_NAMED_SPELLS = 2


class Spell(NamedTuple):
    """A time in which a plan would start the heater well within the band."""

    from_s: int
    to_s: int
    is_certain: bool  # whatever the temperature


def clock_time(time_s: float, now_s: float, timezone: str) -> str:
    """Spell a moment by the lab's wall clock, with its day unless it is near."""
    near = abs(time_s - now_s) < DAY_S / 2
    local = datetime.fromtimestamp(time_s, ZoneInfo(timezone))
    return f"{local:%H:%M}" if near else f"{local:%H:%M} on {local.day} {local:%b}"


def next_replan_s(time_s: int, timezone: str) -> int:
    """Return the first regular replan after a step."""
    return next(s for s in count(time_s + STEP_S, STEP_S) if is_replan_time(s, timezone))


@dataclass(frozen=True)
class Plan:
    """The plan in force at a step."""

    scenario: Scenario
    time_s: int
    policy_map: dict[str, Any] | None
    is_being_made: bool

    @property
    def until_s(self) -> int | None:
        """When it ends, or the next one takes over; None if there is none to show."""
        times_s = self.policy_map["time_s"] if self.policy_map else []
        if not times_s or (end_s := times_s[-1] + _spacing_s(times_s)) <= self.time_s:
            return None
        return min(end_s, next_replan_s(self.time_s, self.scenario.timezone))

    def sentence(self, is_shadow: bool) -> str:
        """Say what is planned, or why nothing is and when that will change."""
        name, comfort = self.scenario.controllers[0], self.scenario.comfort
        kind = self.scenario.controller[name].type
        if kind == "thermostat":
            low_c, high_c = self._band.at(wall_s(self.time_s, self.scenario.timezone))
            start_c = high_c if comfort.cooling else low_c
            starts = "would start" if is_shadow else "starts"
            return f"{name} needs no plan: it {starts} the heater at {start_c:.1f} °C."
        renewal = self._at(next_replan_s(self.time_s, self.scenario.timezone))
        ready = self._at(self.time_s + STEP_S)
        if self.until_s is not None:
            then = f"a new plan is due at {ready}"
            if not self.is_being_made:
                then = f"it plans again at {renewal}"
            return f"{name} {self._intent(is_shadow)}; {then}."
        if is_custom(kind):
            return f"{name} shows no plan, so each request appears as it is made."
        if self.is_being_made:
            return f"{name} is working out a plan, which is due at {ready}."
        if self.policy_map or kind == "price-rule":
            return f"{name} has no plan for these hours, and makes the next at {renewal}."
        return (
            f"{name} has no plan yet: it must first see the heater both on and off, "
            f"and tries again at {renewal}."
        )

    def _intent(self, is_shadow: bool) -> str:
        cooling, spells = self.scenario.comfort.cooling, list(self._spells())
        plans = "would" if is_shadow else "plans to"
        if not spells:
            edge = "top" if cooling else "bottom"
            return f"{plans} start the heater only near the {edge} of the band"
        hours = [
            f"between {'now' if from_s <= self.time_s else self._at(from_s)} and {self._at(to_s)}"
            for from_s, to_s, _ in spells[:_NAMED_SPELLS]
        ]
        when = f"{', '.join(hours)}, or later" if spells[_NAMED_SPELLS:] else " or ".join(hours)
        if not all(spell.is_certain for spell in spells):
            when += f", if the room is {'warm' if cooling else 'cool'} enough"
        return f"{plans} start pre{'cool' if cooling else 'heat'}ing {when}"

    def _spells(self) -> Iterator[Spell]:
        assert self.policy_map is not None
        times_s, until_s = self.policy_map["time_s"], self.until_s or 0
        spacing_s = _spacing_s(times_s)
        rows = [
            (time_s, cells)
            for time_s, cells in zip(times_s, self.policy_map["on"], strict=True)
            if self.time_s - spacing_s < time_s < until_s
        ]
        for is_early, group in groupby(rows, key=lambda row: self._starts_early(*row)):
            starts_s, cells = zip(*group, strict=True)
            if is_early:
                end_s = min(starts_s[-1] + spacing_s, until_s)
                yield Spell(starts_s[0], end_s, is_certain="0" not in "".join(cells))

    def _starts_early(self, time_s: int, cells: str) -> bool:
        assert self.policy_map is not None
        low_c, high_c = self._band.at(wall_s(time_s, self.scenario.timezone))
        least_k = min(_EARLY_K, (high_c - low_c) / 2)
        return any(
            (high_c - indoor_c if self.scenario.comfort.cooling else indoor_c - low_c) >= least_k
            for indoor_c, cell in zip(self.policy_map["indoor_c"], cells, strict=True)
            if cell == "1"
        )

    @cached_property
    def _band(self) -> Band:
        return self.scenario.comfort.band()

    def _at(self, time_s: int) -> str:
        return clock_time(time_s, self.time_s, self.scenario.timezone)


def _spacing_s(times_s: list[int]) -> int:
    return times_s[1] - times_s[0] if len(times_s) > 1 else STEP_S
