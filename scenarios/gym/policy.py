"""What an agent sees and answers: the same in the environment and as a controller in a run."""

import math
from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from heatlab.controllers.base import (
    Briefing,
    Controller,
    FleetBriefing,
    Observation,
    Outlook,
    Request,
    State,
)
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.layout import APPLIED, Layout, Signals
from heatlab.twin.core.time import HOUR_S, STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR
from heatlab.twin.home.nameplate import Nameplate
from heatlab.twin.home.tariff import Peak

Vector = NDArray[np.float32]
Bounds = tuple[float, float]

_HOURS = 24
_MEAN_WEIGHT = 1 - math.exp(-STEP_S / (2 * HOUR_S))
# No bound depends on a scenario's data, so that an agent trained on one winter loads on another.
_AIR_C, _WATER_C, _BAND_C = (-100.0, 100.0), (0.0, 100.0), (0.0, 40.0)
_SUN_W_M2, _PRICE_EUR_MWH, _METER_W = (-50.0, 2000.0), (-2e4, 2e4), 1e5
_LARGEST = 1e9  # for a plant's own signal without limits, since Gymnasium wants finite ones
_PRESENT = {
    "measured_c": _AIR_C,
    "mean_c": _AIR_C,
    "outdoor_c": _AIR_C,
    "ghi_w_m2": _SUN_W_M2,
    "was_on": (0.0, 1.0),
    "quarter": (0.0, 95.0),
}
_NOW = slice(len(_PRESENT))
_COMING = {
    "price_eur_mwh": _PRICE_EUR_MWH,
    "outdoor_c": _AIR_C,
    "ghi_w_m2": _SUN_W_M2,
    "low_c": _BAND_C,
    "high_c": _BAND_C,
}
_OTHERS = itemgetter("outdoor_c", "ghi_w_m2", "was_on", "quarter")
SEEN = ("time_s", "quarter", "measured_c", "outdoor_c", "ghi_w_m2", "was_on", "power_w")
_DECIMALS = {"_c": 1, "_w": 0}  # as finely as a device takes a temperature or a power


class Policy(Controller):
    """A controller that sees what the Gymnasium environment shows. Only `choose` must be written.

    While `valid` is false it asks for nothing, which leaves a room to the backup rule, and a home
    to the heat pump's own control. It does not need Gymnasium itself.

    Parameters
    ----------
    briefing
        What every controller is told at the start. A subclass may take settings after it.

    Examples
    --------
    >>> import heatlab
    >>> class Thrifty(heatlab.Policy):
    ...     def choose(self, features):
    ...         return int(features[6] < features[6:18].mean())  # cheap among 12 hours
    >>> import numpy as np
    >>> features = np.full(126, 100, np.float32)
    >>> features[6] = 40
    >>> Thrifty(briefing=None).choose(features)
    1
    """

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        self._plate = briefing.home if briefing else None
        self._features = Features(self._plate, briefing.timezone if briefing else "UTC")

    def choose(self, features: Vector) -> Any:
        """Return an action of the environment: in a room, 1 to ask for heat, or 0.

        In a home it is a vector of the action space, or a dict of named actions.

        Parameters
        ----------
        features
            From 0 to 5: the measured temperature and its running mean [°C], the outdoor
            temperature [°C], the irradiance [W/m²], whether the heater ran, and the quarter of
            the day. Then 24 hourly values each of the price [EUR/MWh], the outdoor temperature
            [°C], the irradiance [W/m²], and the band's lower and upper edge [°C]. A home's own
            follow, as the environment's `feature_names` lists them.
        """
        raise NotImplementedError("a policy needs its own choose(features)")

    def act(self, observation: Observation) -> Request:
        if not observation.valid:
            return {} if self._plate else False
        seen = {name: getattr(observation, name) for name in SEEN}
        # Not made a bool here, so that an answer such as 0.7 is reported and not rounded up.
        answer = self.choose(self._features.of(seen, observation.readings))
        return named(answer, self._plate) if self._plate else answer

    def replan(self, outlook: Outlook) -> None:
        self._features.look_ahead(outlook)

    def save_state(self) -> State:
        return self._features.save_state()

    def load_state(self, state: State) -> None:
        self._features.load_state(state)


class Features:
    """Encodes what a controller knows as numbers: of one room or home, or a row for each."""

    def __init__(self, plate: Nameplate | None, timezone: str) -> None:
        self._plate, self._mean_c = plate, None
        self._series = _COMING | (_coming_in(plate) if plate else {})
        self._readings = _readings_in(plate) if plate else {}
        self._least, self._most = np.reshape([*self._readings.values()], (-1, 2)).T
        self._peak = Peak(timezone, plate.peak_floor_w if plate else 0.0)
        self._expect(0, np.zeros((len(self._series), 0), np.float32))

    def bounds(self, layout: Layout) -> dict[str, Bounds]:
        """Return the lowest and the highest value of each feature, by its name."""
        coming = {
            f"{name}+{hour}h": edges
            for name, edges in self._series.items()
            for hour in range(_HOURS)
        }
        own = {  # 0 stands for a reading that is missing
            each.name: (
                max(min(each.bounds[0], 0), -_LARGEST),
                min(max(each.bounds[1], 0), _LARGEST),
            )
            for each in layout.readings
        }
        return _PRESENT | coming | (self._readings or own)

    def look_ahead(self, outlook: Outlook) -> None:
        """Take in a replan's outlook."""
        price_eur_mwh = outlook.price_eur_mwh + outlook.extra_eur_mwh
        series = [price_eur_mwh, outlook.outdoor_c, outlook.ghi_w_m2, outlook.low_c, outlook.high_c]
        if self._plate:
            series += [outlook.export_eur_mwh, outlook.dimmed_w]
            series += [edge for zone in self._plate.zones[1:] for edge in outlook.bands[zone]]
        least, most = np.array([*self._series.values()]).T[..., None]
        self._expect(int(outlook.time_s[0]), np.clip(series, least, most).astype(np.float32))

    def of(self, seen: Signals, readings: Mapping[str, Any]) -> Vector:
        """Take in an `Observation`'s fields. What is not known, as beyond an outlook, is zero."""
        measured_c = seen["measured_c"]
        mean_c = measured_c if self._mean_c is None else self._mean_c
        self._mean_c = mean_c = mean_c + _MEAN_WEIGHT * (measured_c - mean_c)
        step = (seen["time_s"] - self._issued_s) // STEP_S
        coming = self._vectors[step if 0 <= step < len(self._vectors) else -1]
        present = measured_c, mean_c, *_OTHERS(seen)
        if not readings and isinstance(measured_c, float):  # a plain room, quickly
            vector = coming.copy()
            vector[_NOW] = present
            return vector
        shape = np.shape(measured_c)
        if self._plate:
            further = np.clip(self._in_a_home(seen, readings, shape), self._least, self._most)
        else:
            further = _stacked([*readings.values()], shape)
        vector = np.empty((*shape, len(coming) + further.shape[-1]), np.float32)
        vector[..., : len(coming)], vector[..., len(coming) :] = coming, further
        vector[..., _NOW] = _stacked(present, shape)
        return vector

    def save_state(self) -> State:
        """Return the running mean, the last outlook and, in a home, the month's peak."""
        state = {"mean_c": self._mean_c, "issued_s": self._issued_s, "coming": self._coming}
        return state | ({"peak": self._peak.state()} if self._plate else {})

    def load_state(self, state: State) -> None:
        """Take what `save_state` returned."""
        if len(state["coming"]) != len(self._series):
            raise InputError("this state is of a policy in another kind of room or home")
        self._mean_c = state["mean_c"]
        self._peak = Peak(self._peak.timezone, self._peak.floor_w, **state.get("peak", {}))
        self._expect(state["issued_s"], state["coming"])

    def _in_a_home(
        self, seen: Signals, readings: Mapping[str, Any], shape: tuple[int, ...]
    ) -> Floats:
        time_s, peak = seen["time_s"], self._peak
        if not np.isnan(readings["grid_w"]).any():
            peak.add(time_s - STEP_S, readings["grid_w"])
        headroom_w = peak.headroom_w(time_s)  # first, as it may begin a month
        known = {"power_w": seen["power_w"], "peak_w": peak.billed_w, "headroom_w": headroom_w}
        known |= readings
        return _stacked([known[name] for name in self._readings], shape)

    def _expect(self, issued_s: int, coming: Vector) -> None:
        """Lay out the coming hours for all steps of an outlook at once. The last row is zero."""
        self._issued_s, self._coming = issued_s, coming
        padded = np.hstack([coming, np.zeros((len(coming), STEPS_PER_DAY), np.float32)])
        hours = sliding_window_view(padded, STEPS_PER_DAY, axis=1)[..., ::STEPS_PER_HOUR]
        self._vectors = np.hstack([np.zeros((hours.shape[1], len(_PRESENT)), np.float32), *hours])


def asked(
    action: Any, plate: Nameplate | FleetBriefing, homes: tuple[int, ...] = ()
) -> dict[str, Floats]:
    """Return what vectors of a home's action space ask of each action, or NaN for nothing.

    The first half scales from -1 and 1 to each range. In the second, above 0 asks for that value.
    """
    count = len(plate.actions)
    try:
        numbers = np.asarray(action, float)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if numbers.shape != (*homes, 2 * count) or not np.isfinite(numbers).all():
        raise InputError(
            f"the action is an array of shape {(*homes, 2 * count)} with finite numbers: a value "
            f"for each of {', '.join(plate.actions)}, and then for each whether it is asked for"
        )
    least, most = np.moveaxis(np.array([*plate.actions.values()]).T, -2, 0)
    values = least + (np.clip(numbers[..., :count], -1, 1) + 1) / 2 * (most - least)
    values[numbers[..., count:] <= 0] = math.nan
    return {
        name: values[..., n].round(_DECIMALS.get(name[-2:], 0)) + 0.0
        for n, name in enumerate(plate.actions)
    }


def named(action: Any, plate: Nameplate) -> Request:
    """Return one home's action as a controller answers it. A dict, or None, is that already."""
    if action is None or isinstance(action, Mapping):
        return action
    return {name: float(v) for name, v in asked(action, plate).items() if not math.isnan(v)}


def _stacked(columns: Any, shape: tuple[int, ...]) -> Floats:
    """Return numbers, or arrays over homes, side by side, with zero for NaN."""
    table = np.empty((len(columns), *shape))
    if shape:
        for n, column in enumerate(columns):
            table[n] = column
    else:
        table[:] = columns
    table[np.isnan(table)] = 0
    return table.T


def _most_power_w(plate: Nameplate) -> float:
    battery_w = plate.battery.power_w if plate.battery else 0.0
    return plate.heat_pump.heat_w + plate.heat_pump.backup_w + battery_w


def _coming_in(plate: Nameplate) -> dict[str, Bounds]:
    """Return a home's further series. Without dimming, the cap is all that it could draw."""
    edges = {f"{p}{edge}": _BAND_C for p in plate.prefixes[1:] for edge in ("low_c", "high_c")}
    return {"export_eur_mwh": _PRICE_EUR_MWH, "dimmed_w": (0.0, _most_power_w(plate))} | edges


def _readings_in(plate: Nameplate) -> dict[str, Bounds]:
    """Return a home's further features, of the devices that it has."""
    heat_w = 4 * plate.heat_pump.heat_w + plate.heat_pump.backup_w  # in mild air it gives more
    meter_w = _METER_W + _most_power_w(plate)
    bounds = {f"{prefix}measured_c": _AIR_C for prefix in plate.prefixes[1:]}
    bounds |= {"power_w": (0.0, heat_w), "heat_w": (-heat_w, heat_w), "supply_c": _WATER_C}
    bounds |= {"load_w": (0.0, meter_w), "grid_w": (-meter_w, meter_w)}
    bounds |= {"peak_w": (0.0, meter_w), "headroom_w": (0.0, 3 * meter_w)}
    if plate.heat_pump.backup_w:
        bounds["backup_w"] = 0.0, plate.heat_pump.backup_w
    if plate.tank:
        bounds |= {"tank_c": _WATER_C, "tank_middle_c": _WATER_C, "tank_heat_w": (0.0, heat_w)}
        bounds["legionella_due_h"] = 0.0, 7.0 * _HOURS
    if plate.pv:
        bounds["pv_w"] = 0.0, meter_w
    if battery := plate.battery:
        bounds["battery_kwh"] = 0.0, battery.capacity_kwh
        bounds["battery_w"] = -battery.power_w, battery.power_w
    actions = plate.actions.items()
    return bounds | {APPLIED + name: (min(least, 0.0), most) for name, (least, most) in actions}
