"""How a home's electricity becomes heat: its emitter and its COP, fitted to supply and meters.

The emitter lags behind the heat that it gets, and the supply leads the emitter by that heat. The
COP follows the lift from outdoors to the supply. None of this needs a model of the building, since
the room's temperature is measured.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.optimize import lsq_linear
from scipy.signal import lfilter

from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.time import HOUR_S, STEP_S
from heatlab.twin.estimation import filter
from heatlab.twin.estimation.coordinates import EMITTER_AXES, SUPPLY_AXES
from heatlab.twin.estimation.grey_box import Priors
from heatlab.twin.estimation.prediction import rms
from heatlab.twin.estimation.room_log import interpolated
from heatlab.twin.home.heat_pump import (
    LEAST_SUPPLY_C,
    RESTING_SHARE,
    HeatPump,
    PerformanceMap,
    cop,
    frost_share,
    least_heat_w,
)

AXES = (*EMITTER_AXES, *SUPPLY_AXES)
PINNED = 1e-4  # the spread of a prior that leaves no choice
_ROUNDS = 4  # heat, supply and COP depend on each other
_SUPPLY_BLOCK_S = 2 * HOUR_S
# No emitter is one node, and no COP is just Carnot's: smaller errors earn no more trust.
_LEAST_SUPPLY_ERROR_K, _LEAST_HEAT_ERROR = 0.3, 0.02
_ALIKE = 4  # blocks in a row, whose errors count as one
_SLOPE_K, _LEAST_SLOPE, _RATED = 10.0, 0.2, (1, -7, 35)
_CLEAR_ERROR, _FAR_BETTER, _MOST_CARNOT_SHARE = 0.05, 0.6, 0.8


def block_means(values: Floats, blocks: Ints) -> Floats:
    """Return the mean of each block that has rows."""
    counts = np.bincount(blocks)
    return np.bincount(blocks, values)[counts > 0] / counts[counts > 0]


def lagged(steady_c: Floats, lag_rows: float, late: float = 0.5) -> Floats:
    """Return a node that tends to these temperatures, so `late` within each row."""
    kept, first_c = np.exp(-1 / lag_rows), steady_c[: max(round(lag_rows), 1)].mean()
    ends_c = lfilter([1 - kept], [1, -kept], steady_c, zi=[kept * first_c])[0]
    # The share of a row's change that is still to come. A quick node has made most of it early.
    to_come = 2 * (1 - late) * (lag_rows - kept / -np.expm1(-1 / lag_rows))
    return np.asarray(ends_c - to_come * np.diff(ends_c, prepend=first_c))


@dataclass(frozen=True, eq=False, kw_only=True)
class SpaceHeating:
    """The rows of a log, as far as they are about heating the zones. NaN is unknown."""

    step_s: int
    air_c: Floats  # without gaps, as is `outdoor_c`
    outdoor_c: Floats
    compressor_w: Floats
    backup_w: Floats
    heat_w: Floats  # net of defrosts; all NaN without a heat meter
    supply_c: Floats  # only where the zones got the heat
    blocks: Ints  # over which heat and electricity compare, whenever the defrosts fell
    hidden: Bools  # the rows whose heat and supply are held out

    def without(self, part: slice) -> Self:
        """Return the rows with a stretch held out."""
        hidden = self.hidden.copy()
        hidden[part] = True
        return replace(self, hidden=hidden)

    @property
    def power_w(self) -> Floats:
        return self.compressor_w + self.backup_w

    @cached_property
    def metered(self) -> Bools:
        return np.isfinite(self.heat_w + self.power_w)

    @cached_property
    def steady_heat_w(self) -> Floats:
        """The heat without gaps."""
        return interpolated(self.heat_w)


@dataclass(frozen=True, eq=False)
class HeatSupply:
    """A heat pump and an emitter, at a point on the `AXES`."""

    pump: HeatPump
    point: Mapping[str, float]
    covariance: Floats | None = None
    misfit: float = 0.0  # the negative log posterior, but for a constant

    def supply_c(self, rows: SpaceHeating, heat_w: Floats, gross_w: Floats) -> Floats:
        """Return the supply that drives `gross_w` into an emitter that has had `heat_w`."""
        lag_s, to_air_w_k, water_w_k = (np.exp(self.point[axis]) for axis in AXES[:3])
        # As in a run, it is the emitter at the end of each 5 minutes that counts.
        late = (1 + min(STEP_S / rows.step_s, 1)) / 2
        emitter_c = lagged(rows.air_c + heat_w / to_air_w_k, lag_s / rows.step_s, late)
        return np.asarray(emitter_c + gross_w / water_w_k)

    def cop(self, outdoor_c: Any, supply_c: Any) -> Any:
        """Return the COP between defrosts."""
        return np.exp(self.point["log_cop"]) * cop(self._ratings, outdoor_c, supply_c)

    def kept(self, outdoor_c: Any) -> Any:
        """Return the share of the compressor's heat that defrosts leave."""
        return 1 - frost_share(self._ratings, outdoor_c)

    def power_w(self, rows: SpaceHeating, heat_w: Floats) -> Floats:
        """Return the electricity for this heat, beside what the backup element gave."""
        backup_w, least_w = np.nan_to_num(rows.backup_w), least_heat_w(self._ratings)
        gross_w = (heat_w - backup_w).clip(0) / self.kept(rows.outdoor_c)
        supply_c = self.supply_c(rows, heat_w, np.maximum(gross_w, least_w) + backup_w)
        resting_w = RESTING_SHARE * (least_w - gross_w).clip(0) * (gross_w > 0)
        return (gross_w + resting_w) / self.cop(rows.outdoor_c, supply_c) + backup_w

    def heat_w(self, rows: SpaceHeating, as_logged: bool = False) -> tuple[Floats, Floats]:
        """Return the heat that the electricity gives, and the supply that this takes.

        With `as_logged`, the COP is that at the logged supply, where there is one.
        """
        power_w, backup_w = np.nan_to_num(rows.compressor_w), np.nan_to_num(rows.backup_w)
        least_w, kept = least_heat_w(self._ratings), self.kept(rows.outdoor_c)
        lead_k_w = np.exp(-self.point["log_water_conductance"])
        running_c = rows.air_c + (rows.air_c - rows.outdoor_c) * 0.8
        for _ in range(_ROUNDS):
            if as_logged:
                running_c = np.where(np.isnan(rows.supply_c), running_c, rows.supply_c)
            gross_w = power_w * self.cop(rows.outdoor_c, running_c)
            cycled_w = (gross_w - RESTING_SHARE * least_w).clip(0) / (1 - RESTING_SHARE)
            gross_w = np.minimum(gross_w, cycled_w)
            heat_w = gross_w * kept + backup_w
            given_w = rows.steady_heat_w if rows.metered.any() else heat_w
            supply_c = self.supply_c(rows, given_w, gross_w + backup_w)
            running_c = supply_c + (least_w - gross_w).clip(0) * lead_k_w
        return heat_w + 0 * rows.power_w, supply_c

    def refined(self, rows: SpaceHeating, spreads: Mapping[str, float]) -> "HeatSupply":
        """Return the most probable one, if this is the centre of priors with these spreads."""
        priors = Priors.of((self.point[axis], spreads[axis]) for axis in AXES)
        shows_supply = (rows.supply_c > LEAST_SUPPLY_C + 0.1) & ~rows.hidden
        metered = rows.metered & ~rows.hidden
        supply_blocks = np.flatnonzero(shows_supply) * rows.step_s // _SUPPLY_BLOCK_S
        usual_w = np.abs(rows.heat_w[metered]).mean() if metered.any() else 1.0

        def at(parameters: Floats) -> HeatSupply:
            return replace(self, point=dict(zip(AXES, priors.values(parameters), strict=True)))

        def errors(parameters: Floats) -> list[Floats]:
            """Return those of supply and of heat, over the least that is trusted."""
            heat_w, supply_c = at(parameters).heat_w(rows)
            supply_k = block_means((supply_c - rows.supply_c)[shows_supply], supply_blocks)
            heat = block_means((heat_w - rows.heat_w)[metered], rows.blocks[metered])
            return [supply_k / _LEAST_SUPPLY_ERROR_K, heat / usual_w / _LEAST_HEAT_ERROR]

        best, covariance, misfit = filter.least_errors(errors, len(AXES), _ALIKE)
        covariance *= np.outer(priors.spreads, priors.spreads)
        return replace(at(best), covariance=covariance, misfit=misfit)

    def with_own_map(self, rows: SpaceHeating) -> "HeatSupply":
        """Return it with a COP that is a plane, if that suits the meters far better than Carnot's.

        So it is with a ground source, or where pumps take much of the electricity.
        """
        used = rows.metered & ~rows.hidden & (rows.compressor_w > 0)
        if self.pump.map or not used.any():
            return self
        heat_w, supply_c = (each[used] for each in self.heat_w(rows))
        outdoor_c, supply_c = rows.outdoor_c[used], supply_c.clip(LEAST_SUPPLY_C)
        backup_w = np.nan_to_num(rows.backup_w[used])
        power_w = (heat_w - backup_w) / self.cop(outdoor_c, supply_c) / self.kept(outdoor_c)
        usual_c = np.array([outdoor_c, supply_c]) @ power_w / max(power_w.sum(), 1)
        terms = power_w * np.array([1 + 0 * power_w, outdoor_c - usual_c[0], supply_c - usual_c[1]])
        *terms_w, metered_w, carnot_w = (
            block_means(each, rows.blocks[used])
            for each in (*terms, rows.heat_w[used] - backup_w, heat_w - backup_w)
        )
        # Outdoors and supply move together, so the slopes lean on Carnot's.
        usual = self.cop(*usual_c)
        slopes = np.array([self.cop(*(usual_c + step)) - usual for step in _SLOPE_K * np.eye(2)])
        slopes /= _SLOPE_K
        off_w = max(rms(carnot_w - metered_w), _LEAST_HEAT_ERROR * np.abs(metered_w).mean(), 1e-9)
        leans = np.diag([0, *(off_w / np.abs(slopes).clip(1e-3))])
        plane = lsq_linear(
            np.vstack([np.transpose(terms_w), leans]),
            np.r_[metered_w, leans @ [0, *slopes]],
            ([0, 0, -np.inf], [np.inf, np.inf, _LEAST_SLOPE * slopes[1]]),
        ).x
        is_better = rms(plane @ terms_w - metered_w) < _FAR_BETTER * off_w
        is_needed = off_w > _CLEAR_ERROR * np.abs(metered_w).mean() and is_better
        cops = [float(plane[0] - plane[1:] @ usual_c), *plane[1:].tolist()]
        is_beyond = self.pump.carnot_share * np.exp(self.point["log_cop"]) > _MOST_CARNOT_SHARE
        if not (is_needed or is_beyond) or np.dot(cops, _RATED) < 1:
            return self
        own = PerformanceMap(cop=cops, power_w=[self.pump.heat_w / float(usual), 0, 0])
        pump = self.pump.model_copy(update={"map": own})
        return replace(self, pump=pump, point=dict(self.point) | {"log_cop": 0.0})

    @cached_property
    def _ratings(self) -> dict[str, float]:
        return self.pump.ratings()
