"""A home's controls: the table that binds an action, and what each value of it writes.

A control is made of *points*, which a driver reads and writes one at a time: the setting itself,
and perhaps a mode or SG Ready's second relay. Its *rest* is what the points are left with.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import STEP_S
from heatlab.twin.data.units import FAHRENHEIT, Unit
from heatlab.twin.devices.driver import (
    WATCHDOG_S,
    ControlState,
    DeviceError,
    Driver,
    FailSafeError,
    Held,
    Raw,
    SetUpError,
    number,
    position,
)
from heatlab.twin.devices.meters import unit_of, unit_stated
from heatlab.twin.home.nameplate import SG_BLOCKED, SG_ENCOURAGED, SG_NORMAL, SG_ORDERED

SG_READY, BATTERY, EXPORT_LIMIT = "sg_ready", "battery_w", "export_limit_w"
CONTACTS = {
    SG_BLOCKED: (True, False),
    SG_NORMAL: (False, False),
    SG_ENCOURAGED: (False, True),
    SG_ORDERED: (True, True),
}
"""Whether SG Ready's first and second contact are closed, in each state."""

_NUMBER_KEYS = ("unit", "least", "most", "step")
_SECOND_OUTLASTS_S = 60  # or the first contact would be closed alone, which blocks the unit
_POLL_S = 0.05
_UNDER_WAY_S = 120  # for so long, a device may still show what it held before a command
_FINEST_STEP = 1e-6
_ROUNDING = {"c": 0.051, "w": 1.0}  # of what a device reads back, by the action's unit

Option = Annotated[str, Field(min_length=1, max_length=100)] | Annotated[int, Field(ge=0, le=65535)]
Write = tuple[str, Raw]  # a point's role, and its value


class ControlTable(Settings):
    """A setting of a home's heat pump, battery or inverter, named as the action that it takes."""

    remedy: ClassVar[str]
    """What gives a control of this protocol a fail-safe."""

    link: str
    """The name of its link."""
    flash: bool = True
    """The device keeps it in memory that wears. It is false by default for relays and powers."""
    timer_minutes: float | None = Field(default=None, ge=6, le=1000)
    """The device goes back to its own control this long after it was last written."""
    unit: str | None = Field(default=None, max_length=20)
    """The unit of its values, such as `°F` or `kW`, if the device states none."""
    least: float | None = None
    """The lowest value that it may be sent, in its own numbers."""
    most: float | None = None
    """The highest value that it may be sent, in its own numbers."""
    step: float | None = Field(default=None, gt=0)
    """It is sent only multiples of this."""
    offset_from_c: float | None = Field(default=None, ge=5, le=40)
    """It is a heating curve's offset, and at 0 the zone settles at this temperature."""
    offset_k: float = Field(default=1, ge=0.01, le=10)
    """How much warmer the zone settles for each unit of that offset."""
    invert: bool = False
    """The device counts a battery's discharging as positive."""
    percent_of_w: float | None = Field(default=None, gt=0, le=1e7)
    """It takes a power in percent of this."""
    states: list[Option] | None = Field(default=None, min_length=4, max_length=4)
    """What it holds for SG Ready's blocked, normal, encouraged and ordered."""
    contact: int | None = Field(default=None, ge=1, le=2)
    """It is the one relay of SG Ready that is wired: 1 blocks the unit, and 2 encourages it."""
    second: Any = None
    """The relay of SG Ready's second contact, if this is that of the first."""
    mode: Any = None
    """Where the device is told to follow this setting, and to go back to its own control."""
    own_mode: Option | None = None
    """The mode of its own control, such as a battery's self-consumption."""
    steered_mode: Option | None = None
    """The mode in which it follows this setting."""
    discharge_mode: Option | None = None
    """A battery's mode for discharging, if it takes its power without a sign."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        modes = [self.own_mode, self.steered_mode]
        if any((each is None) != (self.mode is None) for each in modes):
            raise ValueError("mode, own_mode and steered_mode go together")
        if self.discharge_mode is not None and self.mode is None:
            raise ValueError("discharge_mode needs mode, own_mode and steered_mode")
        for key, options in (("the modes", self.modes), ("states", self.states or [])):
            if len({str(each).lower() for each in options}) < len(options):
                raise ValueError(f"{key} must differ from each other")
        if self.least is not None and self.most is not None and self.least >= self.most:
            raise ValueError(f"least ({self.least:g}) must be below most ({self.most:g})")
        if self.offset_k != 1 and self.offset_from_c is None:
            raise ValueError("offset_k needs offset_from_c")
        return self

    def check_action(self, action: str) -> None:
        """Raise a ValueError unless its keys suit this action."""
        suitable = {*_NUMBER_KEYS, "mode"}
        if action == SG_READY:
            suitable = {"states", "contact", "second"}
            if sum(getattr(self, key) is not None for key in suitable) != 1:
                raise ValueError("give either states, or second for two relays, or contact for one")
        elif action.endswith("_w"):
            suitable |= {"percent_of_w", *(("invert", "discharge_mode") * (action == BATTERY))}
        elif action.endswith("_c") and action != "tank_setpoint_c":
            suitable |= {"offset_from_c"}
        special = {*_NUMBER_KEYS, "mode", "states", "contact", "second", "percent_of_w", "invert"}
        for key in sorted((special | {"discharge_mode", "offset_from_c"}) - suitable):
            if getattr(self, key) is not ControlTable.model_fields[key].default:
                raise ValueError(f"{key} is no key for {action}")
        if self.invert and self.discharge_mode is not None:
            raise ValueError("invert does not go with discharge_mode, which needs no sign")
        if self.unit and self.percent_of_w is None and self.offset_from_c is None:
            unit_of(self.unit, action)

    @property
    def target(self) -> str:
        """What is commanded, in words that tell it from every other thing on its link."""
        return self.target_of(self)

    def target_of(self, point: Any) -> str:
        """Likewise for any of its points."""
        raise NotImplementedError

    @property
    def points(self) -> dict[str, Any]:
        """The keys that place each of its points, by its role."""
        others = {"second": self.second, "mode": self.mode}
        return {"value": self} | {role: keys for role, keys in others.items() if keys is not None}

    @property
    def is_relay(self) -> bool:
        return self.contact is not None or self.second is not None

    @property
    def modes(self) -> list[Any]:
        modes = self.own_mode, self.steered_mode, self.discharge_mode
        return [mode for mode in modes if mode is not None]

    @property
    def timer_s(self) -> int:
        """That of a timer which can be renewed, and else 0."""
        return 0 if self.flash else round(60 * (self.timer_minutes or 0))

    @property
    def keepers(self) -> tuple[str, ...]:
        """The fail-safes that put it to rest when heatlab falls silent."""
        return ()

    @property
    def fail_safes(self) -> tuple[str, ...]:
        """What acts if no further command comes."""
        return ("timer",) * bool(self.timer_s) + self.keepers

    @property
    def opens_in_order(self) -> bool:
        """Whether its fail-safes open SG Ready's first contact before the second."""
        return True

    @property
    def danger(self) -> str:
        """Why a command is not safe as the last one, and what helps; empty if each is safe."""
        if self.timer_minutes and self.flash:
            return (
                "renewing its timer would wear its flash memory; leave out timer_minutes, "
                "or set flash = false if the device does not store this setting"
            )
        if not self.fail_safes:
            return f"if heatlab dies, nothing undoes this setting; {self.remedy}"
        return ""


@dataclass(frozen=True)
class _Scale:
    """An action's value is `base + (raw - zero) * factor`."""

    factor: float = 1
    zero: float = 0
    base: float = 0

    def value(self, raw: float) -> float:
        return raw if self == _Scale() else round(self.base + (raw - self.zero) * self.factor, 9)

    def raw(self, value: float) -> float:
        is_plain = self == _Scale()
        return value if is_plain else round(self.zero + (value - self.base) / self.factor, 7) + 0.0


class Control:
    """Reads and writes one action through a driver. Its methods raise DeviceError.

    `sent` is the last value that each point was sent, and has to outlast a restart.
    """

    def __init__(
        self,
        action: str,
        table: ControlTable,
        driver: Driver,
        now_s: Callable[[], float],
        sent: dict[str, Raw] | None = None,
    ) -> None:
        self.table, self.sent = table, dict(sent or {})
        self._action, self._driver, self._now_s = action, driver, now_s
        self._sent_s: dict[str, float] = {}
        self._holding: tuple[list[Write], list[Write]] | None = None  # the writes, and the rest
        self._renewed_s = math.inf
        self._has_lapsed = False
        # By then a fail-safe that was left armed has acted, whatever it shows.
        self._inherits_until_s = now_s() + WATCHDOG_S + STEP_S

    @property
    def is_held(self) -> bool:
        return self._holding is not None

    def read(self) -> ControlState:
        state = self._state(self._shown())
        if self._now_s() < self._inherits_until_s and self._driver.is_armed(self.table):
            state = replace(state, inherited=True)
        else:
            self._inherits_until_s = -math.inf
        has_lapsed, self._has_lapsed = self._has_lapsed or self._is_overdue(), False
        return replace(state, interrupted=self._driver.was_interrupted(self.table) or has_lapsed)

    def check(self) -> None:
        """Raise SetUpError if it could not take every command, or its fail-safe is missing."""
        self._driver.check_control(self.table)
        shown = self._shown()
        for role, wanted in (("value", self.table.states or []), ("mode", self.table.modes)):
            options = shown[role].options if wanted else None
            for option in wanted if options else ():
                if options and str(option) not in options:
                    raise SetUpError(f"it has no option {option}, only {', '.join(options)[:200]}")
        if self._action != SG_READY:
            try:
                self._limits(shown["value"])
            except DeviceError as error:
                raise SetUpError(str(error)) from None

    def write(self, value: float, found: float) -> None:
        """Arm the fail-safes to restore `found`, and then send the nearest value that it takes."""
        if self.table.danger:
            raise SetUpError(self.table.danger)
        shown = self._shown()
        limits = self._limits(shown["value"])
        if self._action == EXPORT_LIMIT and found < limits.most:  # it may be the grid operator's
            limits = replace(limits, most=max(found, limits.least))
        writes, rest = self._writes(limits.nearest(value), shown), self._rest(found, shown)
        if not rest:
            raise DeviceError("its own value is unknown, so nothing could restore it")
        self._arm(rest)
        self._holding = writes, rest
        self._send(writes, shown, renewing=True)

    def renew(self) -> None:
        """Give a sign of life. Only a setting with a timer is written again."""
        if self._holding:
            writes, rest = self._holding
            self._arm(rest)
            if self.table.timer_s:
                self._send(writes, self._shown(), renewing=True)

    def release(self, found: float) -> None:
        """Put it to rest. Until it shows that, its fail-safes stay armed, and are not renewed."""
        self._holding, self._renewed_s = None, math.inf
        is_at_rest = False
        try:
            shown = self._shown(blindly=True)
            rest = [] if self._is_somebody_elses(shown) else self._rest(found, shown)
            self._send(rest, shown)
            self._confirm(rest, "it does not show its own setting yet")
            is_at_rest = True
        finally:
            self._driver.let_go(self.table, is_at_rest)

    def disarm(self) -> None:
        self._holding, self._renewed_s = None, math.inf
        self._driver.let_go(self.table, True)

    def _arm(self, rest: list[Write]) -> None:
        self._has_lapsed |= self._is_overdue()
        self._inherits_until_s = -math.inf
        try:
            self._driver.arm(self.table, rest)
        except FailSafeError:
            self._holding = None
            if self.sent:  # nobody would do it after heatlab
                self._send(rest, self._shown())
            raise
        self._renewed_s = self._now_s()

    def _is_somebody_elses(self, shown: dict[str, Held]) -> bool:
        """Tell whether it is in a mode or state that heatlab never sends."""
        role, options = (
            ("value", self.table.states) if self.table.states else ("mode", self.table.modes)
        )
        is_known = bool(options) and shown[role].value not in (None, "unknown")
        return is_known and _place(shown[role].value, options) is None

    def _is_overdue(self) -> bool:
        return self._now_s() - self._renewed_s >= min(self.table.timer_s or math.inf, WATCHDOG_S)

    def _shown(self, blindly: bool = False) -> dict[str, Held]:
        """Read each point. `blindly` puts up with a device that is there, and has not reported."""
        shown = {}
        for role, point in self.table.points.items():
            try:
                shown[role] = self._driver.read_point(self.table, point)
            except DeviceError as error:
                if not blindly or error.alive is False:
                    raise
                shown[role] = Held(None)
        return shown

    def _state(self, shown: dict[str, Held]) -> ControlState:
        table, held = self.table, shown["value"]
        state = replace(self._limits(held), age_s=held.age_s, alive=held.alive)
        if table.is_relay:
            closed = {role: position(each.value) for role, each in shown.items()}
            pair = tuple(closed.get(role or "", False) for role in self._contacts())
            return replace(state, value=next(n for n, each in CONTACTS.items() if each == pair))
        if table.states:
            place = _place(held.value, table.states)
            return (
                _foreign(state, held.value) if place is None else replace(state, value=place + 1.0)
            )
        if held.mode in ("off", "cool"):
            return _foreign(state, held.mode)
        place = _place(shown["mode"].value, table.modes) if table.mode is not None else 1
        if place is None:
            return _foreign(state, shown["mode"].value)
        if place == 0:
            return replace(state, value=math.nan)
        value = self._scale(held).value(number(held.value))
        return replace(state, value=0.0 - value if place == 2 else value)

    def _contacts(self) -> tuple[str | None, str | None]:
        """Return the role of SG Ready's first and second contact, if it is wired."""
        if self.table.second is not None:
            return "value", "second"
        return ("value", None) if self.table.contact == 1 else (None, "value")

    def _scale(self, held: Held) -> _Scale:
        table, text = self.table, held.unit or self.table.unit
        if table.offset_from_c is not None:
            unit = FAHRENHEIT if text == FAHRENHEIT.name else Unit("K")
            zero = unit.zero if held.is_temperature else 0
            return _Scale(unit.scale * table.offset_k, zero, table.offset_from_c)
        if table.percent_of_w is not None:
            unit = Unit("%", table.percent_of_w / 100)
        elif text == "%":
            raise SetUpError("it takes a percentage, so give percent_of_w")
        else:
            unit = unit_stated(text if self._action[-1] in _ROUNDING else None, self._action)
        return _Scale(-unit.scale if table.invert else unit.scale, unit.zero)

    def _limits(self, held: Held) -> ControlState:
        """Return what the device and the table allow, in the action's unit."""
        table = self.table
        if self._action == SG_READY:
            least = SG_NORMAL if table.contact == 2 else SG_BLOCKED
            most = {1: SG_NORMAL, 2: SG_ENCOURAGED, None: SG_ORDERED}[table.contact]
            most = most if table.opens_in_order else min(most, SG_ENCOURAGED)
            return ControlState(least=least, most=most, step=1)
        low = max(held.least, -math.inf if table.least is None else table.least)
        high = min(held.most, math.inf if table.most is None else table.most)
        if low > high:
            raise SetUpError(f"it takes {held.least:g} to {held.most:g}, outside least and most")
        scale, step = self._scale(held), max(held.step, table.step or 0)
        least, most = sorted([scale.value(low), scale.value(high)])
        step = step * abs(scale.factor) if step >= _FINEST_STEP else 0
        rounding = max(_ROUNDING.get(self._action[-1], 0), held.rounding * abs(scale.factor))
        return ControlState(
            least=least if table.discharge_mode is None else -most,
            most=most,
            step=step,
            origin=scale.value(held.origin),
            rounding=max(rounding, 0.49 * step),
        )

    def _writes(self, value: float, shown: dict[str, Held]) -> list[Write]:
        """Return the points' values for a value of the action, in the order that is safe."""
        table, held = self.table, shown["value"]
        if table.states:
            return [("value", table.states[round(value) - 1])]
        if table.is_relay:
            # The first contact blocks the unit if it is closed alone: it closes last, opens first.
            both = list(zip(self._contacts(), CONTACTS[value], strict=True))
            return [(role, on) for role, on in both[:: -1 if CONTACTS[value][0] else 1] if role]
        is_discharge = table.discharge_mode is not None and value < 0
        raw = self._scale(held).raw(-value if is_discharge else value)
        writes: list[Write] = [("value", float(min(max(raw, held.least), held.most)))]
        if table.mode is not None:  # last, or the device would follow an old value
            writes.append(("mode", table.modes[2 if is_discharge else 1]))
        return writes

    def _rest(self, found: float, shown: dict[str, Held]) -> list[Write]:
        table = self.table
        if self._action == SG_READY:
            return self._writes(SG_NORMAL, shown)
        if self._action == BATTERY:
            found = 0.0 if table.mode is None else math.nan
        if math.isnan(found):
            return [] if table.mode is None else [("mode", table.modes[0])]
        return self._writes(found, shown)

    def _send(self, writes: list[Write], shown: dict[str, Held], renewing: bool = False) -> None:
        is_pair, renews = self.table.second is not None, renewing and self.table.timer_s
        for n, (role, raw) in enumerate(writes):
            if (renews and _is_timed(role, raw)) or not self._is_there(role, raw, shown[role]):
                self._put(role, raw)
                if is_pair and n == 0:
                    self._confirm(writes[:1], "one relay has not switched, so the other was left")
        if is_pair and renews and all(raw for _, raw in writes):
            self._put("second", True)  # timers of one length then end in the safe order

    def _put(self, role: str, raw: Raw) -> None:
        timer_s = self.table.timer_s * _is_timed(role, raw)
        timer_s += _SECOND_OUTLASTS_S * (role == "second" and timer_s > 0)
        self.sent[role] = raw
        self._sent_s.pop(role, None)
        self._driver.write_point(self.table, self.table.points[role], raw, timer_s)
        self._sent_s[role] = self._now_s()

    def _confirm(self, writes: list[Write], otherwise: str) -> None:
        end_s = time.monotonic() + self._driver.lag_s
        while True:
            shown = self._shown(blindly=True)
            if all(self._shows(shown[role], raw) for role, raw in writes):
                return
            if time.monotonic() >= end_s:
                raise DeviceError(otherwise)
            time.sleep(_POLL_S)

    def _shows(self, held: Held, raw: Raw) -> bool:
        if not isinstance(raw, float):
            return _equals(held.value, raw)
        return _equals(held.value, raw, self._limits(held).rounding / abs(self._scale(held).factor))

    def _is_there(self, role: str, raw: Raw, held: Held) -> bool:
        """Tell whether a point needs no write. What it shows may be rounded, or out of date."""
        sent = self.sent.get(role)
        is_under_way = self._now_s() - self._sent_s.get(role, -math.inf) < _UNDER_WAY_S
        if sent == raw:
            return self._shows(held, raw) or (is_under_way and self.table.flash)
        holds_another = sent is not None and (is_under_way or self._shows(held, sent))
        return not holds_another and _equals(held.value, raw)


def _is_timed(role: str, raw: Raw) -> bool:
    return role != "mode" and raw is not False


def _equals(shown: object, raw: Raw, rounding: float = 0) -> bool:
    try:
        if isinstance(raw, bool):
            return position(shown) == raw
        if isinstance(raw, str):
            return str(shown).strip().lower() == raw.lower()
        return abs(number(shown) - raw) <= rounding
    except DeviceError:
        return False


def _place(shown: object, options: list[Any]) -> int | None:
    return next((n for n, option in enumerate(options) if _equals(shown, option)), None)


def _foreign(state: ControlState, shown: object) -> ControlState:
    if shown in (None, "unknown"):
        raise DeviceError("its state is unknown", alive=None)
    return replace(state, foreign=True, problem=f"somebody has set it to {repr(shown)[:40]}")
