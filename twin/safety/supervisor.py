"""The safety logic of one room, the same in a lab and in a simulation with faults.

A step is `sense`, `decide`, any number of `commands`, and `end_step`.
"""

import math
from collections.abc import Mapping
from typing import Any, Literal

from heatlab.twin.clock import STEP_S
from heatlab.twin.devices.readings import Reading
from heatlab.twin.records import quality
from heatlab.twin.rules.comfort import Comfort
from heatlab.twin.rules.objective import too_cold_kh, too_warm_kh
from heatlab.twin.safety.heaters import Bank, Limits, Seen
from heatlab.twin.safety.last_day import Conduct, Duty
from heatlab.twin.safety.mode import Mode
from heatlab.twin.safety.order import Decision, decide
from heatlab.twin.safety.sensors import IndoorWatch
from heatlab.twin.safety.settings import Safety
from heatlab.twin.safety.troubles import Tell, Troubles

_THERMOSTAT = "The thermostat rule decides."
_SETS_ASIDE = ("heater", "controller", "limit", "clock")


class Supervisor:
    """Judges readings, decides, and keeps each heater's times. `state` is from `save_state`."""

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
        self.indoor = IndoorWatch(**state.get("indoor", {}))
        self._conduct = Conduct(**state.get("conduct", {}))
        self._duty = Duty(**state.get("duty", {}))
        self._rule_mode: int = state.get("mode", 0)
        if self._rule_mode >= len(self._rule.is_on):  # the minimum times have been shortened
            self._rule_mode = 0
        self._paused_steps: int = state.get("paused_steps", 0)
        self._last_step_is_known: bool = state.get("last_step_is_known", True)
        self.mode: Mode = "control"
        self.decision = Decision(False, "request")
        self.words: set[str] = set()  # the quality of the step in hand
        self.released: frozenset[str] = frozenset()  # heaters left to their own thermostats
        self.unlearn_steps = 0  # before this one, if their readings have just turned out frozen
        self.time_s, self.low_c, self.high_c = 0, comfort.low_c, comfort.high_c

    def save_state(self) -> dict[str, Any]:
        """Return JSON values. `mode` is that of the backup rule, as in any checkpoint."""
        return {
            "mode": self._rule_mode,
            "troubles": dict(self.troubles.present),
            "heaters": self.bank.save_state(),
            "indoor": dict(vars(self.indoor)),
            "conduct": dict(vars(self._conduct)),
            "duty": dict(vars(self._duty)),
            "paused_steps": self._paused_steps,
            "last_step_is_known": self._last_step_is_known,
        }

    def miss_steps(self, steps: int) -> None:
        """Note that time has passed unseen."""
        self._paused_steps = max(self._paused_steps - steps, 0)
        self._last_step_is_known = False
        self.indoor.lose_touch()
        for watch in self.bank.watches.values():
            watch.lose_touch()

    def note(self, kind: str, message: str) -> None:
        """Say how a kind of trouble stands in this step."""
        self.troubles.note(self.time_s, kind, message)

    def note_controller(self, problem: str) -> None:
        """Say why the controller gave no request in this step, if it gave none."""
        self.note("controller", problem and f"The controller fails: {problem}. {_THERMOSTAT}")

    def sense(self, time_s: int, wall_s: int, reading: Reading, *words: str) -> tuple[float, bool]:
        """Begin a step. Return the temperature to show a controller, and whether to learn from it.

        `words` are what is already known of the step's quality.
        """
        self.time_s, self.words = time_s, set(words)
        self.low_c, self.high_c = map(float, self._band.at(wall_s))
        self.bank.begin_step()
        was_frozen, why = self.indoor.frozen, self.indoor.take(reading, self.safety)
        self.unlearn_steps = self.indoor.flat_steps if self.indoor.frozen and not was_frozen else 0
        self._duty.forget(self.unlearn_steps)
        if why:
            self.words.add(quality.SENSOR)
        blind = self.indoor.held_c is None
        self.note("sensor", f"The indoor sensor fails: {why}. {self._blind()}" if blind else "")
        shown_c = self.indoor.last_c
        valid = self._last_step_is_known and not self.words & quality.UNSOUND
        return (self.low_c + self.high_c) / 2 if shown_c is None else shown_c, valid

    def decide(self, mode: Mode, requested: bool, baseline: bool = False) -> Decision:
        """Return the step's action: in shadow, the one that it would be."""
        measured_c = self.indoor.held_c
        why_aside = self._conduct.why_aside
        self.note("limit", why_aside and f"The controller caused {why_aside}. {_THERMOSTAT}")
        set_aside = any(kind in self.troubles for kind in _SETS_ASIDE)
        requested = requested and not set_aside and not baseline
        if measured_c is None:
            requested = self._duty.next_request() and self.safety.without_sensor == "duty"
        self.mode, self.decision = mode, self._ranked(mode, requested)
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
        self.bank.begin_step()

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
        return self.bank.commands(self.decision, now_s) if self.drives else {}

    def due_s(self) -> float:
        """Return when there is more to send."""
        return self.bank.due_s(self.decision) if self.drives else math.inf

    def end_step(
        self, now_s: float, seen: Mapping[str, Seen], on: bool, outdoor_c: float, problem: str = ""
    ) -> str:
        """Take in what the heaters did, and return the step's quality.

        `problem` is why a command or a read-back did not get through.
        """
        self._look_at_heaters(now_s, seen, problem)
        was_on = self.was_on
        acted = self.decision.on if self.drives else on
        self._rule_mode = int(self._rule.next_mode[self._rule_mode, int(acted)])
        measured_c = self.indoor.held_c
        outside_kh = 0.0
        if measured_c is not None:
            outside_kh = too_cold_kh(measured_c, self.low_c) + too_warm_kh(measured_c, self.high_c)
        followed = self.words <= {quality.PRICE, quality.WEATHER}
        self._conduct.add(followed, acted and not was_on, outside_kh, self.safety)
        if not self.words & {quality.SENSOR, quality.HEATER}:
            self._duty.add(on)
            if self.drives:
                self.indoor.expect_change(on, outdoor_c)
        self._last_step_is_known = not self.words & {quality.HEATER, quality.PARTIAL}
        return quality.spelled(self.words)

    def _ranked(self, mode: Mode, requested: bool) -> Decision:
        return decide(
            self._rule,
            self._rule_mode,
            self.safety,
            stopped=mode == "stop",
            paused=mode == "control" and self._paused_steps > 0,
            measured_c=self.indoor.held_c,
            low_c=self.low_c,
            high_c=self.high_c,
            requested=requested,
        )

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
        return f"In control, the heater runs {self._duty.share * 60:.0f} minutes an hour."

    def _look_at_heaters(self, now_s: float, seen: Mapping[str, Seen], problem: str) -> None:
        self._paused_steps = max(self._paused_steps - 1, 0)
        faults = [problem] if problem else []
        for name, watch in self.bank.watches.items():
            by_hand = self.mode == "control" and watch.changed_by_hand(seen[name])
            if by_hand:
                self._pause(name)
            if by_hand or not self.drives:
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
        self._paused_steps = math.ceil(minutes * 60 / STEP_S)
        self.note(
            "manual",
            f"{name} was changed, and not by heatlab. Commands pause for {minutes:g} minutes.",
        )
