"""Fitted Q-iteration for a cluster, backwards through the hours of an outlook.

The state is the mean home's air and store, and the action its heat. Each hour has *virtual* tuples,
which the support model makes on a grid under that hour's forecast. The *measured* tuples of like
hours of the day move them, by a ridge regression on what the model missed there. Q is fitted to the
result by interpolation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from heatlab.controllers.fleet.cluster import HOURS_PER_DAY, ClusterLog, SupportModel
from heatlab.twin.core.arrays import Floats

_NODES, _ACTIONS, _FINE_ACTIONS = 27, 11, 61
_BEYOND_K = 0.5  # how far the grid reaches past the band, and past the stores that were seen
_OUTSIDE_KWH_K, _OUTSIDE_KWH_K2 = 0.5, 6.0  # an hour outside the band, for each kW of mean power
_OVER_KWH_KWH = 4.0
_ALIKE_H, _RIDGE = 0.7, (4.0, 30.0)
_BLUR_KW = 0.15  # homes differ in what their PV has to spare


@dataclass(frozen=True, kw_only=True)
class Hours:
    """What is expected in each coming hour. Powers are for each home."""

    hour: Any  # of the local day
    outdoor_c: Floats
    sun_kw_m2: Floats
    import_eur_kwh: Floats
    export_eur_kwh: Floats
    others_kw: Floats  # all of the meter but the zones' heating
    limit_kw: Floats
    low_c: Floats  # for the mean home at the hour's end, with margins
    high_c: Floats


class Values:
    """The cost to go from the end of each hour, and the best heat that follows from it."""

    def __init__(
        self,
        model: SupportModel,
        log: ClusterLog,
        hours: Hours,
        most_kw: float,
        measured: bool,
        firmness: float = 1.0,
    ) -> None:
        """`firmness` multiplies the charge for leaving the band."""
        self._model, self._hours = model, hours
        lifts_k = np.quantile(model.stores_c(log)[:-1] - log["room_c"], [0.02, 0.98])
        edges_c = np.array([hours.low_c.min() - _BEYOND_K, hours.high_c.max() + _BEYOND_K])
        self._axes_c = [np.linspace(a, b, _NODES) for a, b in (edges_c, edges_c + lifts_k)]
        self._heats_kw = most_kw * np.linspace(0, 1, _FINE_ACTIONS) ** 1.5
        self._usual_eur_kwh = max(float(np.abs(hours.import_eur_kwh).mean()), 0.02)
        self._outside_eur_h = (
            firmness * self._usual_eur_kwh * max(float(log["zones_kw"].mean()), 0.1)
        )
        logged, *missed = model.misses(log)
        heats_kw, count = log["heat_kw"][logged], len(hours.hour)
        self._usual_kw, self._spread_kw = heats_kw.mean(), heats_kw.std() + 1e-3
        self._missed = np.zeros((count, 2, 2))  # by hour and feature: of the air, and of the power
        if measured:
            features = np.array(self._features(heats_kw))
            apart_h = (log["hour"][logged] - hours.hour[:, None, None] + 12) % HOURS_PER_DAY - 12
            alike = features * np.exp(-((apart_h / _ALIKE_H) ** 2) / 2)
            self._missed = np.linalg.solve(
                alike @ features.T + np.diag(_RIDGE), alike @ np.transpose(missed)
            )

        self._to_go_eur = np.zeros((count, _NODES, _NODES))
        coarse_kw = self._heats_kw[:: (_FINE_ACTIONS - 1) // (_ACTIONS - 1)]
        grid = np.meshgrid(*self._axes_c, coarse_kw, indexing="ij", sparse=True)
        for k in range(count - 1, 0, -1):
            self._to_go_eur[k - 1] = self._q_eur(k, *grid).min(axis=2)

    def course(self, room_c: float, store_c: float) -> dict[str, Floats]:
        """Return the best heat of each hour from this state on, its power, and the air before."""
        rows = []
        for k in range(len(self._hours.hour)):
            heat_kw = self._heats_kw[self._q_eur(k, room_c, store_c, self._heats_kw).argmin()]
            power_kw, *after = self._outcome(k, room_c, store_c, heat_kw)
            rows.append((heat_kw, max(power_kw, 0.0) * (heat_kw > 0), room_c))
            room_c, store_c = after
        return dict(zip(("heat_kw", "zones_kw", "room_c"), np.transpose(rows), strict=True))

    def _features(self, heat_kw: Any) -> tuple[Any, Any]:
        """Return what the regression is linear in. It is flat beyond what was measured."""
        return np.ones_like(heat_kw), np.clip((heat_kw - self._usual_kw) / self._spread_kw, -2, 2)

    def _outcome(self, k: int, room_c: Any, store_c: Any, heat_kw: Any) -> tuple[Any, Any, Any]:
        """Return a virtual tuple's power, and its air and store as the hour ends."""
        model, outdoor_c, missed = self._model, self._hours.outdoor_c[k], self._missed[k]
        more = self._features(heat_kw)[1]
        power_kw = model.power_kw(store_c, heat_kw, outdoor_c) + missed[0, 1] + missed[1, 1] * more
        room_c, store_c = model.step(room_c, store_c, heat_kw, self._hours.sun_kw_m2[k], outdoor_c)
        return power_kw, room_c + (missed[0, 0] + missed[1, 0] * more), store_c

    def _q_eur(self, k: int, room_c: Any, store_c: Any, heat_kw: Any) -> Floats:
        """Return the cost of a tuple in an hour, and the cost to go from where it ends."""
        hours = self._hours
        power_kw, room_c, store_c = self._outcome(k, room_c, store_c, heat_kw)
        meter_kw = power_kw + hours.others_kw[k]
        cost_eur = hours.export_eur_kwh[k] * meter_kw
        cost_eur += (hours.import_eur_kwh[k] - hours.export_eur_kwh[k]) * imported_kw(meter_kw)
        cost_eur += _OVER_KWH_KWH * self._usual_eur_kwh * (meter_kw - hours.limit_kw[k]).clip(0)
        # The sun may take it past the top, so that edge is soft.
        out_k = np.maximum(hours.low_c[k] - room_c, (room_c - hours.high_c[k]) / 2).clip(0)
        outside_eur = self._outside_eur_h * out_k * (_OUTSIDE_KWH_K + _OUTSIDE_KWH_K2 * out_k)
        places = [
            (value_c - axis_c[0]) / (axis_c[1] - axis_c[0])
            for value_c, axis_c in zip((room_c, store_c), self._axes_c, strict=True)
        ]
        to_go_eur = map_coordinates(self._to_go_eur[k], places, order=1, mode="nearest")
        return cost_eur + outside_eur + to_go_eur


def imported_kw(meter_kw: Any) -> Any:
    """Return what the homes import on average, if this is the mean of their meters."""
    return _BLUR_KW * np.logaddexp(0, meter_kw / _BLUR_KW)
