"""The quantities that a file can hold."""

from dataclasses import dataclass
from typing import Literal

Kind = Literal["price", "temperature", "irradiance", "power", "share"]


@dataclass(frozen=True)
class Quantity:
    """A quantity, and the limits beyond which a value is a fault or a code for "missing"."""

    kind: Kind
    unit: str
    low: float
    high: float

    @property
    def is_instant(self) -> bool:
        """Whether a value is a reading at a moment. If not, it is the mean of an interval."""
        return self.kind == "temperature"


QUANTITIES = {
    "price_eur_mwh": Quantity("price", "EUR/MWh", -99_998, 99_998),
    "outdoor_c": Quantity("temperature", "°C", -80, 60),
    "ghi_w_m2": Quantity("irradiance", "W/m²", -50, 2000),
    "indoor_c": Quantity("temperature", "°C", -30, 70),
    "power_w": Quantity("power", "W", -1e8, 1e8),
    "heat_w": Quantity("power", "W", -1e8, 1e8),
    "heater_on": Quantity("share", "share", 0, 1),
}
WEATHER = ("outdoor_c", "ghi_w_m2")
