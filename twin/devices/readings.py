"""What the devices of a lab report."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Report:
    """How far a device's word can be trusted."""

    age_s: float | None = None
    """The time since the device last reported; None if that is unknown."""
    alive: bool | None = None
    """Whether the device is there, be its report old; None if the protocol cannot tell."""
    problem: str = ""
    """Why the value is missing."""


@dataclass(frozen=True)
class Reading(Report):
    """A sensor's value in °C, W or W/m². It is finite or None, but need not be plausible."""

    value: float | None = None


@dataclass(frozen=True)
class HeaterState(Report):
    """What a heater says that it was told. What it did is in `power`."""

    on: bool | None = None
    """None if that is unknown, or the heater is `foreign`."""
    foreign: bool = False
    """A heat pump holds a setpoint or mode that is neither its on nor its off."""
    setpoint_c: float | None = None
    defrosting: bool = False
    power: Reading | None = None
    interrupted: bool = False
    """A guard may have switched it since the last reading, or a thermostat has not let go yet."""


@dataclass(frozen=True)
class Readings:
    """Every device at one moment. A sensor that the lab lacks is None."""

    indoor: Reading
    heaters: dict[str, HeaterState]
    outdoor: Reading | None = None
    irradiance: Reading | None = None
    power: Reading | None = None
