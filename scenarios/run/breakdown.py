"""Where a home's saving came from, in parts that add up to it."""

from typing import NamedTuple, Self

import pandas as pd

from heatlab.scenarios.run.scores import bill_of
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.home.tariff import Bill, energy_cost_eur, energy_kwh


class Account(NamedTuple):
    """A home's bill: `heat_pump_eur` + `household_eur` + `peak_eur` - `pv_eur` - `battery_eur`."""

    heat_kwh: float
    energy_kwh: float  # of the heat pump with its backup element
    heat_pump_eur: float  # had all of that been bought
    household_eur: float  # likewise
    peak_eur: float  # without the battery
    pv_eur: float  # without the battery: the import that PV replaced, and the export
    battery_eur: float
    pv_used_kwh: float  # as it came

    @classmethod
    def of(cls, steps: pd.DataFrame, scenario: Scenario) -> Self:
        """Return the account of a home's rows."""
        grid_w, battery_w, power_w, load_w, pv_w, price, export = (
            steps[name].to_numpy()
            for name in (
                *("grid_w", "battery_w", "power_w", "load_w", "pv_w"),
                *("price_eur_mwh", "export_eur_mwh"),
            )
        )
        bare_w, battery_eur = grid_w - battery_w, 0.0
        if battery_w.any():
            without, within = (bill_of(w, steps, scenario).cost_eur.sum() for w in (bare_w, grid_w))
            battery_eur = without - within
        bare_eur = Bill.of(bare_w, price, export, 0).cost_eur.sum()
        # The rows know the month's peak from before their first, as in a fork.
        peak_eur = steps["cost_eur"].sum() + battery_eur - bare_eur
        used_w = pv_w.clip(max=(power_w + load_w).clip(min=0))
        return cls(
            heat_kwh=energy_kwh(steps["heat_w"] + steps["tank_heat_w"]).sum(),
            energy_kwh=energy_kwh(power_w).sum(),
            heat_pump_eur=energy_cost_eur(power_w, price).sum(),
            household_eur=energy_cost_eur(load_w, price).sum(),
            peak_eur=peak_eur if scenario.tariff.peak_eur_kw_month else 0.0,
            pv_eur=energy_cost_eur(power_w + load_w, price).sum() - bare_eur,
            battery_eur=battery_eur,
            pv_used_kwh=energy_kwh(used_w).sum(),
        )

    @property
    def price_eur_kwh(self) -> float | None:
        """The mean price at which the heat pump ran, if it did."""
        return self.heat_pump_eur / self.energy_kwh if self.energy_kwh > 0 else None

    @property
    def cop(self) -> float | None:
        """All heat over all electricity, if there was any."""
        return self.heat_kwh / self.energy_kwh if min(self.heat_kwh, self.energy_kwh) > 0 else None


class Breakdown(NamedTuple):
    """The parts of a saving. A negative one cost money.

    >>> unit = Account(400, 100, 30, 0, 10, 5, 0, 0)
    >>> this = Account(400, 80, 16, 0, 9, 5, 0, 0)
    >>> [round(part, 2) for part in Breakdown.of(unit, this)]
    [9.0, 5.0, 0.0, 0.0, 1.0, 0.0, 0]
    """

    prices_eur: float
    cop_eur: float
    heat_eur: float
    pv_eur: float
    peak_eur: float
    battery_eur: float
    household_eur: float  # only an extra simulator's load, or price, differs between controllers

    @property
    def energy_eur(self) -> float:
        """The two parts that only a heat meter tells apart."""
        return self.cop_eur + self.heat_eur

    @classmethod
    def of(cls, baseline: Account, this: Account) -> Self:
        """Split the difference of two bills of one home over the same steps.

        The heat pump's cost is heat / COP × price. The change of each factor is valued at the mean
        of the two accounts, so swapping them only turns the signs.
        """
        both = baseline, this
        price_eur_kwh = _mean([each.price_eur_kwh for each in both])
        less_kwh = baseline.energy_kwh - this.energy_kwh
        kwh_per_heat = _mean([each.cop and 1 / each.cop for each in both])
        by_heat_kwh = (baseline.heat_kwh - this.heat_kwh) * kwh_per_heat
        return cls(
            prices_eur=baseline.heat_pump_eur - this.heat_pump_eur - less_kwh * price_eur_kwh,
            cop_eur=(less_kwh - by_heat_kwh) * price_eur_kwh,
            heat_eur=by_heat_kwh * price_eur_kwh,
            pv_eur=this.pv_eur - baseline.pv_eur,
            peak_eur=baseline.peak_eur - this.peak_eur,
            battery_eur=this.battery_eur - baseline.battery_eur,
            household_eur=baseline.household_eur - this.household_eur,
        )


def _mean(values: list[float | None]) -> float:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else 0.0
