"""A whole calibration: choose on most of a log, test on the rest, then fit to all."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from heatlab.twin.arrays import Floats
from heatlab.twin.calibration.arx import ORDERS, Arx, latest_c
from heatlab.twin.calibration.checks import held_out
from heatlab.twin.calibration.choosing import Candidate, choose, held_out_error_k
from heatlab.twin.calibration.fitted import Fit
from heatlab.twin.calibration.fitting import check_fits, on_one_thread, refit, with_covariance
from heatlab.twin.calibration.prediction import from_before, predicted_c, rms
from heatlab.twin.calibration.preparing import Preparation
from heatlab.twin.calibration.room_log import RoomLog
from heatlab.twin.calibration.verdict import HOURS_AHEAD
from heatlab.twin.clock import DAY_S
from heatlab.twin.data.context import duration
from heatlab.twin.data.reading import blamed_on
from heatlab.twin.errors import InputError

HORIZONS_H = (1, HOURS_AHEAD, 24)
_LEAST_S = 1.5 * DAY_S


@dataclass(frozen=True, eq=False)
class Assessment:
    """A fit to a whole log, and how the same kind of fit did on a part without seeing it."""

    fit: Fit
    log: RoomLog  # with the readings as they were logged
    prepared: RoomLog  # as the fit saw it
    preparation: Preparation
    chosen: Candidate
    tried: list[Candidate]
    tested: slice  # the rows that chose nothing
    arx_order: int
    predictions_c: dict[int, dict[str, Floats]]  # by hours ahead and model, for the tested rows

    @classmethod
    @on_one_thread()
    def of(cls, log: RoomLog, cooling: bool | None = None, knows_timing: bool = False) -> Self:
        """Calibrate. With `cooling` None, the log tells whether the heater heats or cools."""
        _check_length(log)
        tested = held_out(log)
        with blamed_on("in the three quarters of it that choose the structure"):
            preparation = Preparation.of(log.without(tested), cooling, knows_timing)
            log, prepared = preparation.retimed(log), preparation.applied(log)
            parts = len(prepared) // len(log)
            chosen, tried = choose(
                prepared.without(slice(tested.start * parts, tested.stop * parts))
            )
        arx = _best_arx(log.without(tested))
        predictions_c = {}
        for hours in HORIZONS_H:
            steps = log.steps_in(hours)
            models = {
                "twin": predicted_c(chosen.fit, prepared, steps * parts)[::parts],
                "arx": arx.predicted_c(log, steps),
                "persistence": from_before(latest_c(log), log, steps),
            }
            shared = np.isfinite(sum(models.values()) + log.measured_c)
            predictions_c[hours] = {
                name: np.where(shared, values, np.nan)[tested] for name, values in models.items()
            }
        whole = with_covariance(prepared, refit(prepared, chosen.fit))
        return cls(
            whole, log, prepared, preparation, chosen, tried, tested, arx.order, predictions_c
        )

    def errors_k(self, hours: int) -> dict[str, float]:
        """Return each model's root mean square error on the tested rows; NaN if there are none."""
        tested_c = self.log.measured_c[self.tested]
        return {name: rms(values - tested_c) for name, values in self.predictions_c[hours].items()}


def _check_length(log: RoomLog) -> None:
    if log.known_s < _LEAST_S:
        raise InputError(
            f"weather and heat are known for {duration(log.known_s)}; "
            f"a calibration needs {duration(_LEAST_S)}, and two weeks are better"
        )
    check_fits(log)


def _best_arx(log: RoomLog) -> Arx:
    """Choose the order as the twin's structure is chosen."""

    def predict(order: int, rest: RoomLog) -> Floats:
        return Arx.fit(rest, order).predicted_c(log, log.steps_in(HOURS_AHEAD))

    with np.errstate(over="ignore", invalid="ignore"):  # an order too high may be unstable
        order = min(ORDERS, key=lambda order: held_out_error_k(log, partial(predict, order)))
    return Arx.fit(log, order)
