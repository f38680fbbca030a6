"""Any controller as a simulator."""

from typing import Any

from heatlab.controllers.base import Briefing, Observation, Outlook
from heatlab.controllers.registry import Checked, replanned
from heatlab.simulators.base import Entity, Now, Signals, StepSimulator
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import DAY_S, HOUR_S, Span, quarter_of_day
from heatlab.twin.feeds.prices import ObjectiveTable
from heatlab.twin.home.guard import Comfort
from heatlab.twin.records.checkpoints import as_text, from_text

_MAP_HOUR = 21  # this plan covers the night, when most heat is stored


class _Controller(Entity):
    params = ("name", "type", "settings", "comfort", "objective", "_state", "_planned")
    inputs = (
        *("measured_c", "outdoor_c", "ghi_w_m2", "was_on", "power_w"),
        *("forecast", "known_prices", "valid", "late_news"),
    )
    outputs = ("requested", "replan", "controller_state")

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
    ) -> None:
        if type == "optimum" and _state is None:
            raise InputError(f"controller {name}: optimum needs a whole scenario; use heatlab.run")
        comfort_table = parse(Comfort, comfort or {}, table="comfort")
        self._band, self._timezone = comfort_table.band(), span.timezone
        rates = parse(ObjectiveTable, objective or {}, table="objective").rates()
        briefing = Briefing.of(span, comfort_table, rates)
        self._controller = Checked(name, type, briefing, settings or {})
        self._planned = _planned  # its state holds a plan that still stands
        if _state is not None:
            self._controller.load_state(from_text(_state))

    def step(self, now: Now, signals: Signals) -> Signals:
        saved = self._controller.packed_state(now.time_s) if now.checkpoints else None
        is_due = now.replans and not (now.only_to_begin and self._planned)
        replans = is_due or signals.get("late_news")
        return {
            "requested": self._controller.act(observation_of(now, signals)),
            "replan": self._replan(now, signals) if replans else None,
            "controller_state": saved and as_text(saved),
        }

    def _replan(self, now: Now, signals: Signals) -> Signals:
        feeds = signals["forecast"] | signals["known_prices"]
        outlook = Outlook.of(now.time_s, self._timezone, self._band, **feeds)
        return replanned(self._controller, outlook, with_map=keeps_map(now.wall_s))


def observation_of(now: Now, signals: Signals) -> Observation:
    """Return what a step's inputs tell a controller."""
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


def keeps_map(wall_s: int) -> bool:
    """Tell whether the record keeps the picture of a plan that is made at this time."""
    return wall_s % DAY_S // HOUR_S == _MAP_HOUR


class ControllerSimulator(StepSimulator):
    """Asks a controller at each step, and lets it replan when forecast and prices arrive.

    Connect the heater's `on` to `was_on` and its `power_w`, both time-shifted.
    """

    model, entity = "Controller", _Controller
