"""What a step costs: the price paid, the bill, and what counts beside the bill.

The functions serve numbers, arrays and compiled planners alike.
"""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.layout import Signals
from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import STEP_H, Period, slot_of, week_of

Rate = Annotated[float, Field(ge=-1e5, le=1e5)]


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


class Tariff:
    """Turns metered power into money, step by step, for one home or an array of them.

    >>> tariff = Tariff(Objective(start_cost_eur=0.25))
    >>> step = {"applied": True, "power_w": 6000, "price_eur_mwh": 500}
    >>> step |= {"indoor_c": 21, "low_c": 20, "high_c": 23}
    >>> tariff.step(step)
    {'cost_eur': 0.25, 'objective_eur': 0.5}
    >>> tariff.step(step)
    {'cost_eur': 0.25, 'objective_eur': 0.25}
    """

    def __init__(
        self, objective: Objective | None = None, state: dict[str, Any] | None = None
    ) -> None:
        self._objective, self._was_on = objective or Objective(), state["on"] if state else False

    def step(self, signals: Signals) -> Signals:
        """Return a step's part of the bill and of the objective.

        Discomfort is that of `indoor_c`, or else of `measured_c`. Without either there is none.
        """
        power_w, price_eur_mwh = signals["power_w"], signals["price_eur_mwh"]
        if (room_c := signals["indoor_c"]) is None:
            room_c = signals["measured_c"]
        objective_eur = step_objective_eur(
            power_w,
            price_eur_mwh + signals.get("extra_eur_mwh", 0.0),
            is_start(signals["applied"], self._was_on),
            signals["low_c"] if room_c is None else room_c,
            signals["low_c"],
            signals["high_c"],
            self._objective.start_cost_eur,
            self._objective.discomfort_cost_eur_kh,
        )
        self._was_on = signals["applied"]
        cost_eur = energy_cost_eur(power_w, price_eur_mwh) + 0.0  # never a negative zero
        return {"cost_eur": cost_eur, "objective_eur": objective_eur}

    def state(self) -> dict[str, Any]:
        """Return what the next step's cost depends on."""
        return {"on": self._was_on}


class TariffPeriod(Period):
    """Other rates for part of the week."""

    fee_eur_mwh: Rate | None = None
    """The network fee during this period."""
    fixed_eur_mwh: Rate | None = None
    """The fixed price during this period, such as a night rate."""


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

    @model_validator(mode="after")
    def _is_fixed_all_week_or_never(self) -> Self:
        if self.fixed_eur_mwh is None and any(p.fixed_eur_mwh is not None for p in self.schedule):
            raise ValueError("a period has a fixed price, so the other hours need fixed_eur_mwh")
        return self

    def paid_eur_mwh(self, market_eur_mwh: Floats, wall_s: Ints) -> Floats:
        """Return the price paid at readings of the wall clock."""
        slots = slot_of(wall_s)
        energy = market_eur_mwh
        if self.fixed_eur_mwh is not None:
            energy = week_of(self.schedule, "fixed_eur_mwh", self.fixed_eur_mwh)[slots]
        fee = week_of(self.schedule, "fee_eur_mwh", self.fee_eur_mwh)[slots]
        return (energy + self.markup_eur_mwh + fee) * (1 + self.vat_percent / 100)
