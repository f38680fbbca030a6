"""OCHRE's home behind the public protocol of a plant."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from heatlab.simulators.extra.connection import CallError, Remote
from heatlab.simulators.extra.guest import Guest, Setup
from heatlab.simulators.extra.table import ADDRESS
from heatlab.simulators.ochre import environment
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.settings import Settings, parse
from heatlab.twin.core.time import HOUR_S, STEP_S, STEPS_PER_DAY, local_time
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.home.pv import PvArray
from heatlab.twin.plants.base import Plant, Site

_SIMULATOR = Path(__file__).with_name("simulator.py")
_TAKEN = ("outdoor_c", "setpoint_c", "tank_setpoint_c", "battery_w", "most_power_w")
_POWERS = ("heat", "tank_heat", "backup", "draw", "hot_water_short", "load")
_OWN_METERS = ("space_heating", "water_heating", "fan", "duct_loss")
_MOST_DAYS = 364
_KEY = "home.plant_settings"


class _Keys(Settings):
    pv: bool
    battery: bool
    initial_c: float
    climate_c: float
    timeout_s: float


class Ochre(Plant):
    """A detached American house with an air-to-air heat pump and a heat-pump water heater.

    Its PV and battery are sized by `[home.pv]` and `[home.battery]`. With `pv` or `battery` false
    it has none of its own. `climate_c` is the year's mean, from which ground and mains follow.
    """

    takes = "setpoint"
    measures: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("tank_middle_c", "attic_c", "garage_c"), "°C"),
        "humidity_percent": "%",
    }
    meters: ClassVar[Mapping[str, str]] = {
        **{f"{name}_w": "W" for name in (*_POWERS, *_OWN_METERS)},
        "on": "",
    }

    @classmethod
    def signals(cls, **settings: Any) -> tuple[str, Mapping[str, str], Mapping[str, str]]:
        measures, meters = dict(cls.measures), dict(cls.meters)
        if settings.get("pv", True):
            meters["pv_w"] = "W"
        if settings.get("battery", True):
            measures["battery_kwh"], meters["battery_w"] = "kWh", "W"
        return cls.takes, measures, meters

    def __init__(
        self,
        site: Site,
        pv: bool = True,
        battery: bool = True,
        initial_c: float = 20.3,
        climate_c: float = 10.5,
        timeout_s: float = 300,
    ) -> None:
        super().__init__(site)
        given = {"pv": pv, "battery": battery, "initial_c": initial_c, "climate_c": climate_c}
        keys = parse(_Keys, given | {"timeout_s": timeout_s}, table=_KEY)
        params = _params(site, keys)
        if not environment.is_installed():
            raise InputError(f"OCHRE is not installed; run: {environment.COMMAND}")
        _, measures, meters = self.signals(**given)
        self._measured, self._metered = ("indoor_c", "tank_c", *measures), ("power_w", *meters)
        self._setup = Setup(
            sid="OCHRE",
            tick_s=STEP_S,
            steps=site.steps + 1,
            inputs=(*_TAKEN, "other_w"),
            outputs=(*self._measured, *self._metered),
            params=params,
        )
        self._command = [str(environment.python()), "-I", "-u", str(_SIMULATOR), ADDRESS]
        self._timeout_s, self._at_s = keys.timeout_s, 0

    @cached_property
    def _guest(self) -> Guest:
        """It starts when it is first asked, as that takes seconds."""
        with _explained():
            guest = Guest(Remote(self._command, None, "OCHRE", self._timeout_s), self._setup)
            self.close = guest.close  # type: ignore[method-assign]
            guest.begin(0, {})
        return guest

    def measure(self) -> dict[str, float]:
        return {name: self._guest.values[name] for name in self._measured}

    def step(self, inputs: dict[str, Any]) -> dict[str, float]:
        given = {name: inputs[name] for name in _TAKEN if inputs.get(name) is not None}
        given["other_w"] = inputs.get("load_w", 0.0) - inputs.get("pv_w", 0.0)
        self._at_s += STEP_S
        with _explained():
            self._guest.begin(self._at_s, given)
        return {name: self._guest.values[name] for name in self._metered}


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except CallError as error:
        raise HeatlabError(f"OCHRE {error}") from None


def _params(site: Site, keys: _Keys) -> dict[str, Any]:
    """Return what the simulator's model is created with."""
    home, weather = site.home, site.weather()
    if home is None or home.tank is None or len(home.zones) > 1:
        raise InputError("it has one zone and a tank, so it needs [home.tank], and no more zones")
    if site.steps > _MOST_DAYS * STEPS_PER_DAY:
        raise InputError(f"OCHRE holds one year's inputs, so a run has at most {_MOST_DAYS} days")
    if not (0 <= keys.initial_c <= 35 and -5 <= keys.climate_c <= 30 and keys.timeout_s > 0):
        raise InputError(f"{_KEY}: initial_c is 0 to 35, climate_c -5 to 30, timeout_s above 0")
    start, array = local_time(site.start_s, site.timezone), home.pv or PvArray()
    standard = (start.utcoffset() or timedelta()) - (start.dst() or timedelta())
    place = {"latitude": array.latitude, "longitude": array.longitude, "mean_c": keys.climate_c}
    known = site.steps + HOUR_S // STEP_S  # so that its last hour is a whole one
    return {
        "start_s": site.start_s,
        "steps": known,
        "seed": site.seed,
        "place": place | {"timezone": standard.total_seconds() / HOUR_S},
        "weather": {name: weather[name][:known].tolist() for name in WEATHER},
        "initial_c": keys.initial_c,
        "tank": {"setpoint_c": home.tank.own_setpoint_c, "hysteresis_k": home.tank.hysteresis_k},
        "pv": array.model_dump() if keys.pv else None,
        "battery": home.battery.model_dump() if keys.battery and home.battery else None,
    }
