"""The safety logic of one room, the same in a lab and in a simulation with faults.

A step is `sense`, `decide`, any number of `commands`, and `end_step`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, Literal

from heatlab.twin.core.layout import Signals
from heatlab.twin.core.time import (
    HOUR_S,
    STEP_H,
    STEP_S,
    STEPS_PER_DAY,
    STEPS_PER_HOUR,
    whole_steps,
)
from heatlab.twin.devices.driver import Reading
from heatlab.twin.home.guard import Comfort, as_heating
from heatlab.twin.live.heaters import Bank, Limits, Seen
from heatlab.twin.live.operator import Mode
from heatlab.twin.live.safety import Decision, Safety, Tell, Troubles, decide
from heatlab.twin.live.sensors import IndoorWatch, Ruler
from heatlab.twin.records import quality

_OWNED_STEPS = 3 * STEPS_PER_HOUR  # after that, a room that is too warm is so by sun or people

_THERMOSTAT = "The thermostat rule decides."
_BLIND_THERMOSTAT = (
    "The room's own thermostat lets the room pass a hard limit, going by heat and weather. "
    "It may read the same sensor, so in control its relay follows the weather."
)
_SETS_ASIDE = ("heater", "controller", "limit", "clock")
_YOUNG_DOUBT_K = 6.0
_BLIND_SWING_K = 1.0  # of the expected temperature, between a start and a stop


@dataclass
class _Conduct:
    """Counts the starts and the discomfort that a controller caused while it was followed."""

    starts: list[int] = field(default_factory=list)
    discomfort_kh: list[float] = field(default_factory=list)
    has_been_in_band: bool = False  # since it took over: a room that it found cold is not its fault
    owned_steps: int = 0  # for which an excess is still put down to its last request
    aside_steps: int = 0
    why_aside: str = ""

    def add(
        self, followed: bool, was_on: bool, on: bool, asked: bool, excess_k: float, safety: Safety
    ) -> None:
        """Take in a step. `excess_k` is how far the room is above the band, or less how far below.

        When cooling, above and below change places.
        """
        self.aside_steps = max(self.aside_steps - 1, 0)
        self.has_been_in_band = followed and (self.has_been_in_band or not excess_k)
        self.owned_steps = _OWNED_STEPS if on and asked else max(self.owned_steps - 1, 0)
        is_own = self.has_been_in_band and (self.owned_steps if excess_k > 0 else not on)
        own_kh, started = round(abs(excess_k) * STEP_H, 4) if is_own else 0.0, on and not was_on
        self.starts = [*self.starts[1 - STEPS_PER_DAY :], int(followed and started)]
        self.discomfort_kh = [*self.discomfort_kh[1 - STEPS_PER_DAY :], own_kh]
        if sum(self.starts) > safety.max_starts_per_day:
            self._set_aside(f"over {safety.max_starts_per_day} starts", safety)
        elif sum(self.discomfort_kh) > safety.max_discomfort_kh:
            self._set_aside(f"over {safety.max_discomfort_kh:g} K·h outside the band", safety)
        elif not self.aside_steps:
            self.why_aside = ""

    def _set_aside(self, why: str, safety: Safety) -> None:
        self.starts, self.discomfort_kh, self.why_aside = [], [], why
        self.aside_steps = round(safety.set_aside_hours * HOUR_S / STEP_S)


class Supervisor:
    """Judges readings, decides, and keeps each heater's times. It is a stage of the guard."""

    def __init__(
        self,
        safety: Safety,
        comfort: Comfort,
        heaters: Mapping[str, Limits],
        tell: Tell,
        state: Mapping[str, Any] | None = None,
    ) -> None:
        state = state or {}
        self.safety, self._band, self._rule = safety, comfort.band(), comfort.rule()
        self.troubles = Troubles(tell, state.get("troubles"))
        self.bank = Bank(heaters, safety, state.get("heaters"))
        self._limits = heaters
        self._is_held = any(limits.has_thermostat for limits in heaters.values())
        self.indoor = IndoorWatch.restored(safety, comfort.cooling, state.get("indoor", {}))
        self._conduct = _Conduct(**state.get("conduct", {}))
        self._rule_mode: int = state.get("mode", 0)
        if self._rule_mode >= len(self._rule.is_on):  # the minimum times have been shortened
            self._rule_mode = 0
        self._paused_steps: int = state.get("paused_steps", 0)
        self._last_step_is_known: bool = state.get("last_step_is_known", True)
        self._ruler: Ruler = state.get("ruler", "heatlab")  # of the step before
        self._ended_s: float = state.get("ended_s", 0.0)  # that step, by the steady clock
        self._weather, self._asked = (0.0, 0.0), False
        self.mode: Mode = "control"
        self.decision = Decision(False, "request")
        self.words: set[str] = set()  # the quality of the step in hand
        self.released = frozenset[str](state.get("released", ()))  # to their own thermostats
        self._own_switches: int = state.get("own_switches", 0)  # since they were released
        self._is_taken_back: bool = state.get("is_taken_back", False)  # until the sensor is sound
        self.time_s, self.low_c, self.high_c = 0, comfort.low_c, comfort.high_c

    def state(self) -> dict[str, Any]:
        """Return JSON values. `mode` is that of the backup rule, as in any checkpoint."""
        return {
            "mode": self._rule_mode,
            "troubles": dict(self.troubles.present),
            "heaters": self.bank.save_state(),
            "indoor": self.indoor.save_state(),
            "conduct": dict(vars(self._conduct)),
            "released": sorted(self.released),
            "own_switches": self._own_switches,
            "is_taken_back": self._is_taken_back,
            "ruler": self._ruler,
            "ended_s": self._ended_s,
            "paused_steps": self._paused_steps,
            "last_step_is_known": self._last_step_is_known,
        }

    def miss_steps(self, steps: int) -> None:
        """Note that time has passed unseen."""
        self._paused_steps = max(self._paused_steps - steps, 0)
        self._last_step_is_known = False
        self.indoor.miss(steps, self._is_held)
        for watch in self.bank.watches.values():
            watch.lose_touch()

    def note(self, kind: str, message: str) -> None:
        """Say how a kind of trouble stands in this step."""
        self.troubles.note(self.time_s, kind, message)

    def note_controller(self, problem: str) -> None:
        """Say why the controller gave no request in this step, if it gave none."""
        self.note("controller", problem and f"The controller fails: {problem}. {_THERMOSTAT}")

    def sense(
        self, time_s: int, wall_s: int, reading: Reading, weather: tuple[float, float], *words: str
    ) -> tuple[float, bool]:
        """Begin a step. Return the temperature to show a controller, and whether to learn from it.

        `weather` is the outdoor temperature and the irradiance. `words` are what is already known
        of the step's quality.
        """
        self.time_s, self.words, self._weather = time_s, set(words), weather
        self.low_c, self.high_c = map(float, self._band.at(wall_s))
        self.bank.begin_step()
        why = self.indoor.take(reading, self.safety, (self.low_c, self.high_c), self._ruler)
        if why:
            self.words.add(quality.SENSOR)
        blind = self.indoor.held_c is None
        self._is_taken_back = blind and (self._is_taken_back or self._thermostat_is_blind())
        self.note("thermostat", _BLIND_THERMOSTAT if self._is_taken_back else "")
        self.note("sensor", f"The indoor sensor fails: {why}. {self._blind()}" if blind else "")
        shown_c = self.indoor.last_c
        valid = self._last_step_is_known and not self.words & quality.UNSOUND
        return (self.low_c + self.high_c) / 2 if shown_c is None else shown_c, valid

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        """Decide as a stage of the guard. A stage before it may give `mode` and `is_baseline`."""
        mode, is_baseline = signals.get("mode", "control"), signals.get("is_baseline", False)
        on, _ = self.decide(mode, signals["applied"], is_baseline)
        return {"applied": on, "low_c": self.low_c, "high_c": self.high_c}

    def decide(self, mode: Mode, requested: bool, baseline: bool = False) -> Decision:
        """Return the step's action: in shadow, the one that it would be."""
        measured_c = self.indoor.held_c
        why_aside = self._conduct.why_aside
        self.note("limit", why_aside and f"The controller caused {why_aside}. {_THERMOSTAT}")
        set_aside = any(kind in self.troubles for kind in _SETS_ASIDE)
        requested = self._asked = requested and not set_aside and not baseline
        if probe := self.indoor.probe:
            measured_c, requested = None, bool(probe["on"])
        elif measured_c is None:
            requested = self._expectation_asks() and self.safety.without_sensor == "duty"
        self.mode, self.decision = mode, self._ranked(mode, requested)
        self.released = self._to_release()
        self._note_hard_limit()
        if self.decision.is_urgent or mode != "control":
            self._paused_steps = 0
        if not self._paused_steps:
            self.note("manual", "")
        if mode != "control":
            self.words.add(mode)
        elif self._paused_steps:
            self.words.add(quality.MANUAL)
        elif set_aside or measured_c is None:
            self.words.add(quality.FALLBACK)
        elif baseline:
            self.words.add(quality.BASELINE)
        return self.decision

    def interrupt(self, mode: Literal["stop", "shadow"]) -> None:
        """Let the operator end control within a step."""
        self.words -= {quality.MANUAL, quality.FALLBACK, quality.BASELINE, self.mode}
        self.words |= {mode, quality.PARTIAL}
        self.mode, self.decision = mode, self._ranked(mode, False)
        self.released = frozenset()
        self.bank.begin_step()

    @property
    def unlearn_steps(self) -> int:
        """How many steps before this one have just turned out to have had frozen readings."""
        return self.indoor.unlearn_steps

    @property
    def was_on(self) -> bool:
        """Whether the heater was on in the step before, as the backup rule has it."""
        return bool(self._rule.is_on[self._rule_mode])

    @property
    def drives(self) -> bool:
        """Whether the heaters are under command in this step."""
        return self.mode != "shadow" and self.decision.cause != "manual"

    def commands(self, now_s: float) -> dict[str, bool]:
        """Return what to send to which heater now."""
        return self.bank.commands(self.decision, now_s, self.released) if self.drives else {}

    def due_s(self) -> float:
        """Return when there is more to send."""
        return self.bank.due_s(self.decision, self.released) if self.drives else math.inf

    def end_step(
        self, now_s: float, seen: Mapping[str, Seen], on: bool, power_w: float, problem: str = ""
    ) -> str:
        """Take in what the heaters did, and return the step's quality.

        `problem` is why a command or a read-back did not get through.
        """
        self._look_at_heaters(now_s, seen, problem)
        was_on = self.was_on
        acted = self.decision.on if self.drives and len(self.released) < len(seen) else on
        self._rule_mode = int(self._rule.next_mode[self._rule_mode, int(acted)])
        excess_k = 0.0
        if self.indoor.held_c is not None:
            held_c, low_c, high_c = self._as_heating(self.indoor.held_c)
            excess_k = held_c - min(max(held_c, low_c), high_c)
        followed = self.words <= {quality.PRICE, quality.WEATHER}
        self._conduct.add(followed, was_on, acted, self._asked, excess_k, self.safety)
        self._ruler = "thermostat" if self.mode == "shadow" or self.released else "heatlab"
        self._ruler, self._ended_s = "stop" if self.mode == "stop" else self._ruler, now_s
        is_known = None not in (each.ran for each in seen.values())
        heating_w = power_w * (1 - fmean(each.defrosting for each in seen.values()))
        if on and not is_known:  # a heater that is out of reach has no meter either
            running = fmean(bool(watch.on) for watch in self.bank.watches.values())
            heating_w = max(heating_w, running * self.indoor.expectation.full_w)
        has_switched = is_known and on != self.indoor.was_on
        self._own_switches = self._own_switches + has_switched if self.released else 0
        self.indoor.end_step(on, heating_w, self._weather, is_known, self._ruler, self._is_held)
        self._last_step_is_known = not self.words & {quality.HEATER, quality.PARTIAL}
        return quality.spelled(self.words)

    def _ranked(self, mode: Mode, requested: bool) -> Decision:
        probes = self.indoor.probe is not None
        on, cause = decide(
            self._rule,
            self._rule_mode,
            self.safety,
            stopped=mode == "stop",
            paused=mode == "control" and self._paused_steps > 0,
            measured_c=None if probes else self.indoor.held_c,
            low_c=self.low_c,
            high_c=self.high_c,
            requested=requested,
        )
        return Decision(on, "probe" if probes and cause == "no-sensor" else cause)

    def _note_hard_limit(self) -> None:
        # It ends in the band, so that a reading that wavers around a limit is one event.
        measured_c = self.indoor.held_c
        if self.decision.cause == "hard-limit":
            self.note("hard-limit", f"At {measured_c:.1f} °C the room has passed a hard limit.")
        elif measured_c is not None and self.low_c <= measured_c <= self.high_c:
            self.note("hard-limit", "")

    def _blind(self) -> str:
        if self.safety.without_sensor == "off":
            return "In control, the heater stays off."
        own = [limits.has_thermostat for limits in self._limits.values()]
        then = "a heater is left to its own thermostat, or else follows the weather"
        if all(own) or not any(own):
            then = (
                "the room's own thermostat rules" if all(own) else "the heater follows the weather"
            )
        way_out = " If it is the room or the heater that changed, change safety.full_output_k."
        return f"In control, {then}.{way_out * self.indoor.is_astray}"

    def _expectation_asks(self) -> bool:
        """Tell whether a thermostat would run the heater, at the temperature that is expected."""
        indoor, cooling = self.indoor, self._rule.cooling
        expected_c, low_c, high_c = self._as_heating(indoor.expectation.indoor_c)
        if indoor.is_astray and (indoor.error_k < 0) != cooling:  # the sensor may yet be right
            low_c = max(low_c, high_c - _BLIND_SWING_K)
        own = [self.bank.watches[name] for name in self.released & self._limits.keys()]
        if own and all(watch.in_touch for watch in own) and not any(watch.on for watch in own):
            return False  # another heater's thermostat finds the room warm enough
        return expected_c <= low_c + _BLIND_SWING_K * self.was_on

    def _as_heating(self, indoor_c: float) -> tuple[float, float, float]:
        return as_heating(indoor_c, self.low_c, self.high_c, self._rule.cooling)

    def _to_release(self) -> frozenset[str]:
        """Return the heaters that can do without our sensor, once their minimum times are over."""
        is_blind = self.mode == "control" and self.indoor.held_c is None
        if not is_blind or self.decision.cause == "manual" or self.safety.without_sensor == "off":
            return frozenset()
        return frozenset(
            name
            for name, limits in self._limits.items()
            if limits.has_thermostat
            and not (limits.renews and self._is_taken_back)
            and (name in self.released or self._is_free(name))
        )

    def _thermostat_is_blind(self) -> bool:
        """Tell whether a relay's thermostat stands still while the room should pass a hard limit.

        It may read the sensor that failed. One switch proves nothing: it may be that of its return.
        """
        indoor, low_c, high_c = self.indoor, self.safety.hard_low_c, self.safety.hard_high_c
        has_relay = any(self._limits[name].renews for name in self.released & self._limits.keys())
        if not has_relay or self._own_switches > 1 or low_c is None or high_c is None:
            return False
        if indoor.is_astray or not self._last_step_is_known:  # the expectation may be wrong
            return False
        expected_c, low_c, high_c = as_heating(
            indoor.expectation.indoor_c, low_c, high_c, self._rule.cooling
        )
        if not indoor.expectation.is_seasoned:  # it knows that a room cools, and little else
            low_c, high_c = low_c - _YOUNG_DOUBT_K, math.inf
        return expected_c >= high_c if indoor.was_on else expected_c <= low_c

    def _is_free(self, name: str) -> bool:
        watch = self.bank.watches[name]
        is_ours = self._ruler != "thermostat" and watch.last_switched_to is not None
        return not is_ours or watch.free_at_s(self._limits[name]) <= self._ended_s

    def _look_at_heaters(self, now_s: float, seen: Mapping[str, Seen], problem: str) -> None:
        self._paused_steps = max(self._paused_steps - 1, 0)
        faults = [problem] if problem else []
        for name, watch in self.bank.watches.items():
            is_ours = self.mode == "control" and name not in self.released
            by_hand = is_ours and watch.changed_by_hand(seen[name])
            if by_hand:
                self._pause(name)
            if by_hand or not self.drives or name in self.released:
                watch.follow(seen[name], now_s)
                continue
            if seen[name].switched not in (None, watch.on):
                self.words.add(quality.HEATER)
            watch.judge(seen[name], now_s, self.safety)
            if watch.failed_to_be is not None:
                faults.append(f"{name} does not {'start' if watch.failed_to_be else 'stop'}")
        if faults:
            self.words.add(quality.HEATER)
        then = f" Commands are repeated. {_THERMOSTAT}" if self.mode == "control" else ""
        self.note("heater", f"A heater fails: {'; '.join(faults)}.{then}" if faults else "")

    def _pause(self, name: str) -> None:
        minutes = self.safety.manual_minutes
        self._paused_steps = whole_steps(minutes)
        self.note(
            "manual",
            f"{name} was changed, and not by heatlab. Commands pause for {minutes:g} minutes.",
        )
