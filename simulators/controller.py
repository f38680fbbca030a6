"""The box of any controller, and the host that it runs in."""

from typing import Any, NamedTuple, Protocol

from heatlab.controllers.base import Briefing, Observation, Outlook
from heatlab.controllers.registry import Checked, replanned
from heatlab.simulators.base import Entity, Now, Ports, StepSimulator
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.layout import Layout, Signals
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import DAY_S, HOUR_S, Span, quarter_of_day
from heatlab.twin.feeds.prices import ObjectiveTable
from heatlab.twin.home.guard import Comfort
from heatlab.twin.records.checkpoints import as_text, from_text

_MAP_HOUR = 21  # this plan covers the night, when most heat is stored
_SEEN = ("measured_c", "outdoor_c", "ghi_w_m2", "was_on", "power_w", "valid")


class Reply(NamedTuple):
    """What a controller makes of a step. The fields are the outputs of its box."""

    requested: bool = False
    replan: Signals | None = None  # the record of one that has ended
    controller_state: str | None = None  # as the step of a checkpoint began


class Host(Protocol):
    """Where a controller runs."""

    def step(self, now: Now, seen: Observation, feeds: Signals | None, with_map: bool) -> Reply:
        """Ask for a request, and with `feeds` for a new plan. `with_map` records its picture."""

    def close(self) -> None:
        """Release what it holds."""


class _SimulationHost:
    """Waits for each answer, and lets any failure end the run."""

    def __init__(
        self,
        span: Span,
        name: str,
        kind: str,
        settings: dict[str, Any],
        comfort: Comfort,
        objective: ObjectiveTable,
        state: str | None,
    ) -> None:
        if kind == "optimum" and state is None:
            raise InputError(f"controller {name}: optimum needs a whole scenario; use heatlab.run")
        self._band, self._timezone = comfort.band(), span.timezone
        briefing = Briefing.of(span, comfort, objective.rates())
        self._controller = Checked(name, kind, briefing, settings)
        if state is not None:
            self._controller.load_state(from_text(state))

    def step(self, now: Now, seen: Observation, feeds: Signals | None, with_map: bool) -> Reply:
        saved = self._controller.packed_state(now.time_s) if now.checkpoints else None
        requested, replan = self._controller.act(seen), None
        if feeds is not None:
            outlook = Outlook.of(now.time_s, self._timezone, self._band, **feeds)
            replan = replanned(self._controller, outlook, with_map)
        return Reply(requested, replan, as_text(saved) if saved else None)

    def close(self) -> None:
        pass


class _Controller(Entity):
    params = ("name", "type", "settings", "comfort", "objective", "_state", "_planned", "_host")

    def __init__(
        self,
        span: Span,
        name: str,
        type: str = "mabrl",
        settings: dict[str, Any] | None = None,
        comfort: dict[str, Any] | None = None,
        objective: dict[str, Any] | None = None,
        _state: str | None = None,
        _planned: bool = False,
        _host: Host | None = None,
    ) -> None:
        self._planned = _planned  # its state holds a plan that still stands
        self._host = _host or _SimulationHost(
            span,
            name,
            type,
            settings or {},
            parse(Comfort, comfort or {}, table="comfort"),
            parse(ObjectiveTable, objective or {}, table="objective"),
            _state,
        )

    @staticmethod
    def ports(layout: Layout) -> Ports:
        return Ports((*_SEEN, "forecast", "known_prices", "late_news"), Reply._fields)

    def step(self, now: Now, signals: Signals) -> Signals:
        if now.is_repeated:
            return Reply()._asdict()
        is_due = now.replans and not (now.only_to_begin and self._planned)
        replans = is_due or signals.get("late_news")
        feeds = signals["forecast"] | signals["known_prices"] if replans else None
        with_map = now.wall_s % DAY_S // HOUR_S == _MAP_HOUR
        return self._host.step(now, _observation(now, signals), feeds, with_map)._asdict()

    def close(self) -> None:
        self._host.close()


def _observation(now: Now, signals: Signals) -> Observation:
    return Observation(
        time_s=now.time_s,
        quarter=quarter_of_day(now.wall_s),
        measured_c=signals["measured_c"],
        outdoor_c=signals["outdoor_c"],
        ghi_w_m2=signals["ghi_w_m2"],
        was_on=bool(signals["was_on"]),
        power_w=signals["power_w"],
        valid=signals.get("valid", True),
    )


class ControllerSimulator(StepSimulator):
    """Asks a controller at each step, and lets it replan when forecast and prices arrive.

    Connect the heater's `on` to `was_on` and its `power_w`, both time-shifted.
    """

    model, entity = "Controller", _Controller
