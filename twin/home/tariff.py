"""What a step costs: the price paid, the bill, and what counts beside the bill.

The functions serve numbers, arrays and compiled planners alike.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime, timedelta
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from heatlab.twin.core.arrays import Floats, Ints, at_least, at_most
from heatlab.twin.core.layout import Signals
from heatlab.twin.core.settings import Settings, in_kilo
from heatlab.twin.core.time import (
    QUARTER_S,
    STEP_H,
    STEP_S,
    STEPS_PER_QUARTER,
    Period,
    local_time,
    slot_of,
    week_of,
)

Rate = Annotated[float, Field(ge=-1e5, le=1e5)]
_LEAST_LIMIT_W, _LEAST_RATE_EUR_MWH = 50, 1
_EXPORT_KEYS = ("export_offset_eur_mwh", "export_fixed_eur_mwh")
_HOME_KEYS = ("peak_eur_kw_month", "peak_floor_w", "connection_w", "dimming")


class Objective(Settings):
    """What counts beside the bill."""

    start_cost_eur: float = Field(default=0, ge=0, le=1000)
    """The cost of each start of the heater."""
    discomfort_cost_eur_kh: float = Field(default=0, ge=0, le=1000)
    """The cost of an hour spent one kelvin outside the band, on either side."""


def energy_kwh(power_w: Any) -> Any:
    """Return the energy of a step at this power."""
    return power_w * STEP_H / 1e3


def energy_cost_eur(power_w: Any, price_eur_mwh: Any) -> Any:
    """Return what a step at this electric power costs."""
    return energy_kwh(power_w) * price_eur_mwh / 1e3


def too_cold_kh(indoor_c: Any, low_c: Any) -> Any:
    """Return a step's kelvin-hours below the band."""
    return (indoor_c < low_c) * (low_c - indoor_c) * STEP_H


def too_warm_kh(indoor_c: Any, high_c: Any) -> Any:
    """Return a step's kelvin-hours above the band."""
    return (indoor_c > high_c) * (indoor_c - high_c) * STEP_H


def is_start(on: Any, was_on: Any) -> Any:
    """Tell whether the heater starts in this step."""
    return on > was_on


def step_objective_eur(
    power_w: Any,
    price_eur_mwh: Any,
    started: Any,
    indoor_c: Any,
    low_c: Any,
    high_c: Any,
    start_cost_eur: float,
    discomfort_cost_eur_kh: float,
) -> Any:
    """Return a step's part of the objective. The price includes any extra cost per MWh."""
    discomfort_kh = too_cold_kh(indoor_c, low_c) + too_warm_kh(indoor_c, high_c)
    return (
        energy_cost_eur(power_w, price_eur_mwh)
        + start_cost_eur * started
        + discomfort_cost_eur_kh * discomfort_kh
    )


class TariffPeriod(Period):
    """Other rates for part of the week."""

    fee_eur_mwh: Rate | None = None
    """The network fee during this period."""
    fixed_eur_mwh: Rate | None = None
    """The fixed price during this period, such as a night rate."""


class Dimming(Period):
    """A part of the week in which the grid operator limits the heat pump and the battery."""

    limit_w: float = Field(default=4200, ge=0, le=1e6)
    """The most that heat pump, backup element and battery charging may take together."""


class FlexRequest(NamedTuple):
    """A request to take `less_w` less from `start_s` to `end_s`. Its `number` counts from 1."""

    number: int
    announced_s: int
    start_s: int
    end_s: int
    less_w: float

    def is_within(self, start_s: int, end_s: int) -> bool:
        """Tell whether a run hears of it and sees it start, so that its effect can be measured."""
        return start_s <= self.announced_s and self.start_s < end_s


class TariffTable(Settings):
    """The price paid is (market or fixed price + markup + fee) × (1 + VAT)."""

    markup_eur_mwh: Rate = 0
    """The supplier's margin."""
    fee_eur_mwh: Rate = 0
    """Network fees and levies."""
    vat_percent: float = Field(default=0, ge=0, le=100)
    """Tax on all of it, negative prices included."""
    fixed_eur_mwh: Rate | None = None
    """A price in place of the market's."""
    schedule: list[TariffPeriod] = Field(default=[], max_length=200)
    """Periods of the week with other rates."""
    export_offset_eur_mwh: Rate | None = None
    """Export is paid the market or fixed price plus this, with no VAT."""
    export_fixed_eur_mwh: Rate | None = None
    """One price for all export, in place of that."""
    peak_eur_kw_month: Annotated[float, Field(ge=0, le=1000)] | None = None
    """A home's charge on each calendar month's highest quarter-hour mean of import, with no VAT."""
    peak_floor_w: Annotated[float, Field(ge=0, le=1e6)] | None = None
    """The least peak that is charged."""
    connection_w: Annotated[float, Field(ge=500, le=1e6)] | None = None
    """The most that a home's connection carries, either way."""
    dimming: Annotated[list[Dimming], Field(max_length=200)] | None = None
    """Periods of the week in which the grid operator dims a home."""

    @model_validator(mode="after")
    def _is_fixed_all_week_or_never(self) -> Self:
        if self.fixed_eur_mwh is None and any(p.fixed_eur_mwh is not None for p in self.schedule):
            raise ValueError("a period has a fixed price, so the other hours need fixed_eur_mwh")
        return self

    @model_validator(mode="after")
    def _has_one_export_price(self) -> Self:
        if None not in (self.export_offset_eur_mwh, self.export_fixed_eur_mwh):
            raise ValueError("give either export_offset_eur_mwh or export_fixed_eur_mwh, not both")
        return self

    def slips(self) -> Iterator[tuple[str, str]]:
        """Yield what looks given in kW or for each kWh, as a household's bill has them."""
        limits_w = {f"dimming[{n}].limit_w": d.limit_w for n, d in enumerate(self.dimming or [], 1)}
        for key, power_w in (limits_w | {"peak_floor_w": self.peak_floor_w or 0}).items():
            if 0 < power_w < _LEAST_LIMIT_W:
                yield key, in_kilo(power_w, "W", "is no more than a lamp takes")
        for key, rate in self:
            if key.endswith("_eur_mwh") and 0 < abs(rate or 0) < _LEAST_RATE_EUR_MWH:
                yield key, f"this is for each MWh; for {rate:g} EUR a kWh, write {1000 * rate:.10g}"

    def check_for(self, *, is_home: bool, has_meter: bool = False, has_pv: bool = False) -> None:
        """Raise a ValueError if this tariff cannot bill such a room or home."""
        lacking = () if is_home else _HOME_KEYS if has_meter else _EXPORT_KEYS + _HOME_KEYS
        for key in (key for key in lacking if getattr(self, key) is not None):
            why = "" if has_meter else ", as a [room] has no meter of its own"
            raise ValueError(f"tariff.{key}: only a [home] has this{why}")
        is_silent = self.export_offset_eur_mwh is None and self.export_fixed_eur_mwh is None
        if has_pv and self.fixed_eur_mwh is not None and is_silent:
            raise ValueError(
                "tariff.export_fixed_eur_mwh: on a fixed tariff, PV needs this key, "
                "which says what export is paid"
            )

    def paid_eur_mwh(self, market_eur_mwh: Floats, wall_s: Ints) -> Floats:
        """Return the price paid at readings of the wall clock."""
        energy = self._energy_eur_mwh(market_eur_mwh, wall_s)
        fee = week_of(self.schedule, "fee_eur_mwh", self.fee_eur_mwh)[slot_of(wall_s)]
        return (energy + self.markup_eur_mwh + fee) * (1 + self.vat_percent / 100)

    def export_eur_mwh(self, market_eur_mwh: Floats, wall_s: Ints) -> Floats:
        """Return what export is paid at readings of the wall clock."""
        is_silent = self.fixed_eur_mwh is not None and self.export_offset_eur_mwh is None
        if self.export_fixed_eur_mwh is not None or is_silent:
            return np.full(len(wall_s), float(self.export_fixed_eur_mwh or 0))
        return self._energy_eur_mwh(market_eur_mwh, wall_s) + (self.export_offset_eur_mwh or 0)

    def dimmed_w(self, wall_s: Ints) -> Floats:
        """Return the grid operator's cap at readings of the wall clock, or inf."""
        return week_of(self.dimming or [], "limit_w", math.inf)[slot_of(wall_s)]

    def _energy_eur_mwh(self, market_eur_mwh: Floats, wall_s: Ints) -> Floats:
        if self.fixed_eur_mwh is None:
            return market_eur_mwh
        return week_of(self.schedule, "fixed_eur_mwh", self.fixed_eur_mwh)[slot_of(wall_s)]


def month_of(time_s: int, timezone: str) -> tuple[int, int]:
    """Return the start and the end of the local calendar month that holds a moment."""
    now = local_time(time_s, timezone)
    first = datetime(now.year, now.month, 1, tzinfo=now.tzinfo)
    return int(first.timestamp()), int((first + timedelta(days=31)).replace(day=1).timestamp())


@dataclass(slots=True)
class Peak:
    """The highest quarter-hour mean of import in the month so far, of one home or an array.

    A quarter-hour that has only begun counts as if nothing more were drawn in it.

    >>> peak = Peak("UTC", floor_w=2500)
    >>> [round(peak.add(300 * step, w) * 31 * 288) for step, w in enumerate([3000, 6000, 0])]
    [2500, 3500, 3000]
    >>> peak.billed_w, peak.headroom_w(900)
    (3000.0, 3000.0)
    """

    timezone: str
    floor_w: float = 0.0
    highest_w: Any = 0.0
    quarter_w: Any = 0.0  # the running quarter-hour's mean, were nothing more drawn
    quarter_end_s: int = 0
    month_start_s: int = 0
    month_end_s: int = 0
    covered_s: int = 0  # of this month

    @property
    def billed_w(self) -> Any:
        """The peak on which this month is charged so far."""
        return at_least(self.highest_w, self.floor_w)

    def move_to(self, time_s: int) -> None:
        """Begin a new quarter-hour or month, if the step at `time_s` is in one."""
        if time_s >= self.quarter_end_s:
            self.quarter_w, self.quarter_end_s = 0.0, time_s - time_s % QUARTER_S + QUARTER_S
        if time_s >= self.month_end_s:
            self.month_start_s, self.month_end_s = month_of(time_s, self.timezone)
            self.highest_w, self.covered_s = 0.0, 0

    def add(self, time_s: int, grid_w: Any) -> Any:
        """Meter the step at `time_s`, and return by how many watt-months the charge grows."""
        self.move_to(time_s)
        before_w_s = self.billed_w * self.covered_s
        self.quarter_w = self.quarter_w + at_least(grid_w, 0.0) / STEPS_PER_QUARTER
        self.highest_w = at_least(self.highest_w, self.quarter_w)
        self.covered_s += STEP_S
        month_s = self.month_end_s - self.month_start_s
        return (self.billed_w * self.covered_s - before_w_s) / month_s

    def headroom_w(self, time_s: int) -> Any:
        """Return the mean import, from `time_s` to the quarter-hour's end, that costs no more."""
        self.move_to(time_s)
        return (self.billed_w - self.quarter_w) * QUARTER_S / (self.quarter_end_s - time_s)

    def state(self) -> dict[str, Any]:
        """Return what has been metered, as the keywords that make this object again."""
        return {k: v for k, v in asdict(self).items() if k not in ("timezone", "floor_w")}


class Bill(NamedTuple):
    """The parts of a bill in EUR: of a step, or arrays of them. Export counts as earned."""

    import_eur: Any
    export_eur: Any
    peak_eur: Any

    @property
    def cost_eur(self) -> Any:
        return self.import_eur - self.export_eur + self.peak_eur + 0.0  # never a negative zero

    @classmethod
    def of(cls, grid_w: Any, price_eur_mwh: Any, export_eur_mwh: Any, peak_eur: Any) -> Self:
        """Return the bill of metered power, in which import is positive."""
        return cls(
            energy_cost_eur(at_least(grid_w, 0.0), price_eur_mwh),
            energy_cost_eur(-at_most(grid_w, 0.0), export_eur_mwh),
            peak_eur,
        )


class Tariff:
    """Turns metered power into money, step by step, for one home or an array of them.

    A room needs only `objective`. A home adds its `[tariff]` table, the time zone of its months,
    its battery's wear, and the names of its zones after the first.

    >>> tariff = Tariff(Objective(start_cost_eur=0.25))
    >>> step = {"applied": True, "power_w": 6000, "price_eur_mwh": 500}
    >>> step |= {"indoor_c": 21, "low_c": 20, "high_c": 23}
    >>> tariff.step(step)
    {'cost_eur': 0.25, 'objective_eur': 0.5}
    >>> tariff.step(step)
    {'cost_eur': 0.25, 'objective_eur': 0.25}
    """

    def __init__(
        self,
        objective: Objective | None = None,
        state: dict[str, Any] | None = None,
        *,
        table: TariffTable | None = None,
        timezone: str = "UTC",
        wear_eur_kwh: Any = 0.0,
        further_zones: Sequence[str] = (),
    ) -> None:
        state = state or {}
        self._objective, self._was_on = objective or Objective(), state.get("on", False)
        self._wear_eur_kwh, self._zones = wear_eur_kwh, [f"{name}_" for name in further_zones]
        self._peak_eur_w_month = ((table and table.peak_eur_kw_month) or 0) / 1e3
        floor_w = float((table and table.peak_floor_w) or 0)
        self.peak = Peak(timezone, floor_w, **state.get("peak", {}))

    def step(self, signals: Signals, time_s: int | None = None) -> Signals:
        """Return a step's part of the bill and of the objective. A home's needs `time_s`.

        Discomfort is that of `indoor_c`, or else of `measured_c`. Without either there is none.
        """
        grid_w = signals.get("grid_w", signals.get("meter_w"))  # a plain room has neither
        import_w = signals["power_w"] if grid_w is None else at_least(grid_w, 0.0)
        objective_eur = step_objective_eur(
            import_w,
            signals["price_eur_mwh"] + signals.get("extra_eur_mwh", 0.0),
            is_start(signals["applied"], self._was_on),
            *_comfort(signals, ""),
            self._objective.start_cost_eur,
            self._objective.discomfort_cost_eur_kh,
        )
        self._was_on = signals["applied"]
        if grid_w is None:
            cost_eur = energy_cost_eur(import_w, signals["price_eur_mwh"]) + 0.0  # never -0.0
            return {"cost_eur": cost_eur, "objective_eur": objective_eur}
        assert time_s is not None
        bill = self.meter(time_s, grid_w, signals["price_eur_mwh"], signals["export_eur_mwh"])
        objective_eur = objective_eur - bill.export_eur + bill.peak_eur + self._beside_eur(signals)
        return {"cost_eur": bill.cost_eur, "objective_eur": objective_eur}

    def meter(self, time_s: int, grid_w: Any, price_eur_mwh: float, export_eur_mwh: float) -> Bill:
        """Go through a step of a home's meter, and return its bill."""
        peak_eur = self._peak_eur_w_month * self.peak.add(time_s, grid_w)
        return Bill.of(grid_w, price_eur_mwh, export_eur_mwh, peak_eur)

    def bill(
        self, times_s: Ints, grid_w: Floats, price_eur_mwh: Floats, export_eur_mwh: Floats
    ) -> Bill:
        """Return what each of a home's coming rows would cost. The tariff stays where it is."""
        peak_eur = np.zeros(len(grid_w))
        if self._peak_eur_w_month:
            peak = Peak(self.peak.timezone, self.peak.floor_w, **self.peak.state())
            peak_eur += list(map(peak.add, times_s.tolist(), grid_w.tolist()))
        return Bill.of(grid_w, price_eur_mwh, export_eur_mwh, self._peak_eur_w_month * peak_eur)

    def state(self) -> dict[str, Any]:
        """Return what the next step's cost depends on."""
        return {"on": self._was_on} | ({"peak": self.peak.state()} if self.peak.covered_s else {})

    def _beside_eur(self, signals: Signals) -> Any:
        """Return the battery's wear, and the discomfort of the further zones."""
        eur = self._wear_eur_kwh * energy_kwh(-at_most(signals.get("battery_w", 0.0), 0.0))
        for zone in self._zones:
            indoor_c, low_c, high_c = _comfort(signals, zone)
            outside_kh = too_cold_kh(indoor_c, low_c) + too_warm_kh(indoor_c, high_c)
            eur = eur + self._objective.discomfort_cost_eur_kh * outside_kh
        return eur


def _comfort(signals: Signals, zone: str) -> tuple[Any, Any, Any]:
    """Return the temperature by which a zone's comfort is judged, and its band."""
    low_c = signals[zone + "low_c"]
    if (indoor_c := signals[zone + "indoor_c"]) is None:
        indoor_c = signals[zone + "measured_c"]
    return low_c if indoor_c is None else indoor_c, low_c, signals[zone + "high_c"]
