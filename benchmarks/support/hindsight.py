"""What any controller could have saved on a plant whose equations are not at hand.

Runs in the same weather differ only by their heating. So their differences give the plant's
response to heat, fitted here as three lags, and a search in hindsight can be run on that. It is an
estimate, not a bound: EnergyPlus is not quite linear, and the search merges nearby states.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.signal import lfilter

from heatlab.twin.core.arrays import Floats
from heatlab.twin.home.compiled import compiled
from heatlab.twin.home.guard import applied_action
from heatlab.twin.home.tariff import energy_cost_eur

_FIRST_GUESS_STEPS = (6, 50, 500)
_CELLS_K = np.array([0.15, 0.05, 0.025])  # the room, and the two slower lags
_ON, _COST, _COUNTED, _NET = range(3, 7)  # after the three lags


@dataclass(frozen=True)
class Hindsight:
    """The cheapest heating that the latching backup rule allows."""

    saved_percent: float
    misfit_k: float  # of the three lags, root mean square


def hindsight(thermostat: pd.DataFrame, others: list[pd.DataFrame], first: int) -> Hindsight:
    """Return the saving from the step `first` on, given the rows of runs that heated otherwise."""
    more_on = [(rows["applied"] - thermostat["applied"]).to_numpy(float) for rows in others]
    warmer_k = np.concatenate([rows["indoor_c"] - thermostat["indoor_c"] for rows in others])

    def fitted(log_steps: Floats) -> tuple[Floats, Floats]:
        lags = np.vstack([_lagged(on, np.exp(log_steps)) for on in more_on])
        gains_k = np.linalg.lstsq(lags, warmer_k)[0]
        return gains_k, lags @ gains_k - warmer_k

    log_steps = np.sort(least_squares(lambda x: fitted(x)[1], np.log(_FIRST_GUESS_STEPS)).x)
    (gains_k, misfit_k), lag_steps = fitted(log_steps), np.exp(log_steps)
    heated_k = _lagged(thermostat["applied"].to_numpy(float), lag_steps) @ gains_k
    step_eur = energy_cost_eur(thermostat["power_w"].max(), thermostat["price_eur_mwh"])
    series = np.column_stack(
        [
            thermostat["measured_c"] - heated_k,
            *(thermostat[edge] for edge in ("low_c", "high_c")),
            step_eur,
            step_eur[::-1].ewm(span=144).mean()[::-1],
        ]
    )
    least_eur = _search(series, np.exp(-1 / lag_steps), gains_k, first)
    saved = 1 - least_eur / thermostat["cost_eur"].iloc[first:].sum()
    return Hindsight(100 * saved, float(np.sqrt(np.mean(misfit_k**2))))


def _lagged(on: Floats, lag_steps: Floats) -> Floats:
    return np.column_stack([lfilter([0, 1 - a], [1, -a], on) for a in np.exp(-1 / lag_steps)])


@compiled
def _search(series: Floats, keeps: Floats, gains_k: Floats, first: int) -> float:
    """Carry states forward through both actions, and keep the best in each cell.

    Stored heat is valued at the coming prices, or the coldest state of a cell would always win.
    """
    steps_per_k = 1 / (1 - keeps) / gains_k.sum()  # of heating, that a lag's kelvin stands for
    labels, places = np.zeros((1, 7)), np.full(1 << 24, -1, np.int32)
    for step, (unheated_c, low_c, high_c, step_eur, worth_eur) in enumerate(series):
        new, cells = np.empty((2 * len(labels), 7)), np.empty(2 * len(labels), np.int64)
        count, child = 0, np.empty(7)
        for label in labels:
            seen_c = unheated_c + label[0] + label[1] + label[2]
            for on in range(2):
                if applied_action(on > 0, seen_c, low_c, high_c, label[_ON] > 0, True) != (on > 0):
                    continue
                child[_ON], child[_COST] = on, label[_COST] + on * step_eur
                child[_COUNTED] = label[_COUNTED] + on * step_eur * (step >= first)
                child[_NET] = child[_COST]
                for lag in range(3):
                    child[lag] = keeps[lag] * label[lag] + (1 - keeps[lag]) * gains_k[lag] * on
                    child[_NET] -= worth_eur * steps_per_k[lag] * child[lag]
                cell = (int((child[0] + child[1] + child[2]) / _CELLS_K[0]) & 127) << 17
                cell |= (int(child[1] / _CELLS_K[1]) & 255) << 9
                cell |= (int(child[2] / _CELLS_K[2]) & 255) << 1 | on
                if places[cell] < 0:
                    places[cell], cells[count], count = count, cell, count + 1
                elif new[places[cell], _NET] <= child[_NET]:
                    continue
                for field in range(7):
                    new[places[cell], field] = child[field]
        places[cells[:count]] = -1
        labels = new[:count]
    return labels[labels[:, _COST].argmin(), _COUNTED]
