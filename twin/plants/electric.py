"""The electric side of a home: household load, PV and battery behind one meter."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from heatlab.twin.core.arrays import Ints, at_least, at_most, where
from heatlab.twin.core.layout import Signals
from heatlab.twin.core.time import Span
from heatlab.twin.feeds import habits
from heatlab.twin.feeds.household import Load, Pv, Sunshine, Use
from heatlab.twin.home.battery import Battery, charge_after_kwh, possible_w, ratings_of


class ElectricSide:
    """Takes the heating's `power_w` and its own actions, and gives what the meter sees.

    An action or a limit that is NaN, or is left out, is not asked for.

    >>> side = ElectricSide(None, None, Battery(initial_share=1), Span())
    >>> flows = side.step(0, 0, {"power_w": 6000.0, "ghi_w_m2": 0.0, "outdoor_c": 5.0})
    >>> flows["battery_w"], flows["grid_w"]
    (-5000.0, 1000.0)
    """

    battery_kwh: Any

    def __init__(
        self,
        load: Load | None,
        pv: Pv | None,
        battery: Battery | None,
        span: Span,
        connection_w: float | None = None,
        state: dict[str, Any] | None = None,
    ) -> None:
        self.load, self.sunshine = Use.of_load(load, span, span.home_number), Sunshine(pv, span)
        self._connection_w = float(connection_w or math.inf)
        self._battery = ratings_of([battery])
        self._start(state)

    @classmethod
    def of_many(
        cls,
        loads: Sequence[Load | None],
        pvs: Sequence[Pv | None],
        batteries: Sequence[Battery | None],
        span: Span,
        homes: Ints,
        connection_w: float | None = None,
        state: dict[str, Any] | None = None,
    ) -> Self:
        """Return the homes of these numbers as one, whose signals are arrays.

        A file of load or PV is that of the first home, and serves all.
        """
        side = cls(None, None, None, span, connection_w)
        kwh_year = [load.kwh_year if load else 0 for load in loads]
        side.load = Use(habits.load_w, kwh_year, loads[0], span, homes)
        side.sunshine = Sunshine(pvs, span)
        side._battery = ratings_of(batteries)
        side._start(state)
        return side

    def measure(self) -> Signals:
        """Return the measurements at a step's start."""
        return {"battery_kwh": self.battery_kwh}

    def most_power_w(self, time_s: int, wall_s: int, signals: Signals) -> Any:
        """Return the most that the heating may take in this step, or inf.

        That is the grid operator's cap, or what load and PV leave of the connection.
        """
        spare_w = self._connection_w
        if spare_w < math.inf:
            load_w, sun_w = self.given_w(time_s, wall_s, signals)
            spare_w = at_least(spare_w - load_w + sun_w, 0.0)
        return at_most(spare_w, signals.get("dimmed_w", math.nan))

    def step(self, time_s: int, wall_s: int, signals: Signals, **own_w: float) -> Signals:
        """Go through a step, and return the mean powers over it.

        `own_w` has the `load_w` or `pv_w` of a plant that reports them itself.
        """
        load_w, sun_w = self.given_w(time_s, wall_s, signals)
        if own_w:
            extra_load_w, extra_sun_w = _with_extras(0.0, 0.0, signals)
            load_w = own_w["load_w"] + extra_load_w if "load_w" in own_w else load_w
            sun_w = own_w["pv_w"] + extra_sun_w if "pv_w" in own_w else sun_w
        power_w = signals["power_w"]
        net_w = load_w + power_w - sun_w
        most_export_w = at_most(self._connection_w, signals.get("applied_export_limit_w", math.nan))

        asked_w = signals.get("applied_battery_w", math.nan)
        wanted_w = where(asked_w == asked_w, asked_w, -net_w)
        wanted_w = at_most(wanted_w, at_least(signals.get("dimmed_w", math.nan) - power_w, 0.0))
        wanted_w = at_most(wanted_w, self._connection_w - net_w)
        # The battery gives nothing that PV would have to be curtailed for.
        wanted_w = at_least(wanted_w, at_most(-most_export_w - net_w, 0.0))
        battery_w = possible_w(self._battery, self.battery_kwh, wanted_w)
        self.battery_kwh = charge_after_kwh(self._battery, self.battery_kwh, battery_w)

        curtailed_w = at_most(at_least(-most_export_w - net_w - battery_w, 0.0), sun_w)
        return {
            "load_w": load_w,
            "pv_w": sun_w - curtailed_w,
            "battery_w": battery_w,
            "grid_w": net_w + battery_w + curtailed_w,
            "curtailed_w": curtailed_w,
        }

    def state(self) -> dict[str, Any]:
        """Return the charge to go on from."""
        return {"battery_kwh": self.battery_kwh}

    def _start(self, state: dict[str, Any] | None) -> None:
        charge_kwh = state["battery_kwh"] if state else self._battery.initial_kwh
        charge_kwh = np.array(charge_kwh) if isinstance(charge_kwh, list) else charge_kwh
        self.battery_kwh = at_most(charge_kwh, self._battery.capacity_kwh)  # it may have shrunk

    def given_w(self, time_s: int, wall_s: int, signals: Signals) -> tuple[Any, Any]:
        """Return the load, and what PV can give."""
        sun_w = self.sunshine.at(time_s, signals["ghi_w_m2"], signals["outdoor_c"])
        return _with_extras(self.load.at(time_s, wall_s), sun_w, signals)


def _with_extras(load_w: Any, sun_w: Any, signals: Signals) -> tuple[Any, Any]:
    """Add what extra simulators draw and generate."""
    if "extra_load_w" not in signals:
        return load_w, sun_w
    return load_w + signals["extra_load_w"], sun_w + signals["extra_pv_w"]
