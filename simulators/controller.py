"""The box of any controller, and the host that it runs in."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from heatlab.controllers.base import Briefing, FleetBriefing, Observation, Outlook, Request
from heatlab.controllers.proxy import Remote
from heatlab.controllers.registry import FORESEEING, Checked, replanned
from heatlab.simulators.base import Entity, Now, Ports, StepSimulator
from heatlab.simulators.extra.connection import CallError
from heatlab.simulators.extra.guest import as_numbers
from heatlab.simulators.extra.member import checked
from heatlab.simulators.extra.outlook import Persistence
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.layout import REQUESTED, ROOM, Layout, Signals
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import DAY_S, HOUR_S, OUTLOOK_STEPS, Span, iso
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.feeds.feeder import Feeder
from heatlab.twin.feeds.prices import ObjectiveTable
from heatlab.twin.home.guard import Band, Comfort
from heatlab.twin.home.nameplate import Nameplate
from heatlab.twin.records.checkpoints import as_text, from_text

_MAP_HOUR = 21  # this plan covers the night, when most heat is stored
_SEEN = ("measured_c", "outdoor_c", "ghi_w_m2", "was_on", "power_w", "valid")


class Reply(NamedTuple):
    """What a controller makes of a step. The fields are the outputs of its box."""

    requested: Request = False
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
        process: bool,
        home: Nameplate | None,
        zones: Mapping[str, Band],
        fleet: FleetBriefing | None,
    ) -> None:
        if kind in FORESEEING and state is None:
            raise InputError(f"controller {name}: {kind} needs a whole scenario; use heatlab.run")
        self._band, self._zones, self._timezone = comfort.band(), zones, span.timezone
        self._controller: Checked | Remote
        if process:
            told = objective.rates(), settings, home, fleet
            self._controller = Remote(name, kind, span, comfort, *told)
        else:
            briefing = Briefing.of(span, comfort, objective.rates(), home, fleet)
            self._controller = Checked(name, kind, briefing, settings)
        if state is not None:
            self._controller.load_state(from_text(state))

    def step(self, now: Now, seen: Observation, feeds: Signals | None, with_map: bool) -> Reply:
        saved = self._controller.packed_state(now.time_s) if now.checkpoints else None
        requested, replan = self._controller.act(seen), None
        if feeds is not None:
            outlook = Outlook.of(now.time_s, self._timezone, self._band, self._zones, **feeds)
            replan = replanned(self._controller, outlook, with_map)
        return Reply(requested, replan, as_text(saved) if saved else None)

    def close(self) -> None:
        if isinstance(self._controller, Remote):
            self._controller.close()


class _Controller(Entity):
    params = (
        *("name", "type", "settings", "comfort", "objective"),
        *("_state", "_planned", "_process", "_host", "_layout", "_home", "_zones"),
        *("_fleet", "_feeder"),
    )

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
        _process: bool = False,
        _host: Host | None = None,
        _layout: Layout = ROOM,
        _home: Nameplate | None = None,
        _zones: Mapping[str, Band] | None = None,
        _fleet: FleetBriefing | None = None,
        _feeder: Feeder | None = None,
    ) -> None:
        self._layout, self._feeder = _layout, _feeder
        self._seen = {name: Persistence() for name in (*WEATHER, "price_eur_mwh")}
        self._planned = _planned  # its state holds a plan that still stands
        self._host = _host or _SimulationHost(
            span,
            name,
            type,
            settings or {},
            parse(Comfort, comfort or {}, table="comfort"),
            parse(ObjectiveTable, objective or {}, table="objective"),
            _state,
            _process,
            _home,
            _zones or {},
            _fleet,
        )

    @staticmethod
    def ports(layout: Layout) -> Ports:
        inputs = (*_SEEN, *layout.readings.names, "forecast", "known_prices", "late_news")
        inputs += ("price_eur_mwh",)  # in a user's world, in place of known_prices
        inputs += ("shown",) * bool(layout.actions)  # in place of readings, under the safety logic
        outputs = (*Reply._fields, *(REQUESTED + name for name in layout.actions))
        return Ports(inputs, outputs, ("news",) * layout.is_coupled)

    def step(self, now: Now, signals: Signals) -> Signals:
        if now.is_repeated:
            return Reply()._asdict() | self._layout.requests(False)
        is_due = now.replans and not (now.only_to_begin and self._planned)
        replans = is_due or signals.get("late_news")
        if not ("forecast" in signals and isinstance(signals.get("known_prices", 0), dict | None)):
            signals |= self._expected(now, signals, bool(replans))
        feeds = signals["forecast"] | signals["known_prices"] if replans else None
        feeds = feeds and feeds | (signals.get("news") or {})
        if feeds and self._feeder:
            feeds |= self._feeder.outlook(now.time_s)
        with_map = now.wall_s % DAY_S // HOUR_S == _MAP_HOUR
        seen = Observation.of(
            now.time_s, now.wall_s, signals | signals.get("shown", {}), self._layout
        )
        reply = self._host.step(now, seen, feeds, with_map)
        return reply._asdict() | self._layout.requests(reply.requested)

    def close(self) -> None:
        self._host.close()

    def _expected(self, now: Now, signals: Signals, replans: bool) -> Signals:
        """Return the feeds that a user's world gives as plain numbers, as if each day repeated."""

        def coming(name: str, value: Any) -> Floats | None:
            try:
                self._seen[name].add(now.time_s, checked(name, as_numbers(name, value)))
            except CallError as error:
                raise InputError(f"at the step {iso(now.time_s)}, your world {error}") from None
            return self._seen[name].outlook(now.time_s) if replans else None

        feeds: Signals = {}
        if "forecast" not in signals:
            feeds["forecast"] = {name: coming(name, signals[name]) for name in WEATHER}
        if not isinstance(signals.get("known_prices", 0), dict | None):
            price = signals["price_eur_mwh" if "price_eur_mwh" in signals else "known_prices"]
            feeds["known_prices"] = {
                "price_eur_mwh": coming("price_eur_mwh", price),
                "price_is_estimate": np.arange(OUTLOOK_STEPS) > 0,
                "extra_eur_mwh": np.zeros(OUTLOOK_STEPS),
            }
        return feeds


class ControllerSimulator(StepSimulator):
    """Asks a controller at each step, and lets it replan when forecast and prices arrive.

    Connect the heater's `on` to `was_on` and its `power_w`, both time-shifted.

    Parameters
    ----------
    type : str, default "mabrl"
        A built-in controller other than `optimum`, or `file.py:Class`.
    settings : dict, optional
        The controller's own keys.
    comfort, objective : dict, optional
        The scenario's tables of these names.

    Attributes
    ----------
    measured_c, outdoor_c, ghi_w_m2 : float
        Input. The sensor's reading and the weather, in °C and W/m².
    was_on : bool
        Input. Whether the heater ran in the step before.
    valid : bool
        Input. False if the readings must not be learned from. It is optional.
    power_w : float
        Input. The electric power of the step before, in W.
    forecast, known_prices : dict or None
        Input. What the feeds give at a replan. Without one, it expects each day to repeat.
    price_eur_mwh : float
        Input. The price paid in this step, in place of `known_prices`.
    requested : bool
        Output. Whether it asks for the heater.

    Examples
    --------
    >>> import heatlab
    >>> box = heatlab.ControllerSimulator()
    >>> _ = box.init("Controller", 300, start="2024-12-01", days=1)
    >>> _ = box.create(1, "Controller", name="a", type="thermostat")
    >>> given = {"measured_c": 21.0, "outdoor_c": 5.0, "ghi_w_m2": 0.0, "was_on": False}
    >>> zeros = [0.0] * 432
    >>> given |= {"power_w": 0.0, "forecast": {"outdoor_c": zeros, "ghi_w_m2": zeros}}
    >>> prices = ("price_eur_mwh", "extra_eur_mwh", "price_is_estimate")
    >>> given["known_prices"] = dict.fromkeys(prices, zeros)
    >>> _ = box.step(0, {"a": {key: {"source": value} for key, value in given.items()}}, 1)
    >>> found = box.get_data({"a": []})["a"]
    >>> found["requested"]
    False
    """

    model, entity = "Controller", _Controller
