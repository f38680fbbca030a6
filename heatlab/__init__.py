"""heatlab: a co-simulation testbed for heating that learns to follow electricity prices.

The names in `__all__` are the whole public interface. Every sub-package is private.
"""

import sys
from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Imported at first use, so that the command line starts quickly. __init__.pyi tells editors.
_HOMES = {
    "run": "scenarios.api",
    "resume": "scenarios.api",
    "init": "scenarios.schema.files",
    "study": "scenarios.api",
    "bench": "scenarios.api",
    "calibrate": "scenarios.api",
    "whatif": "scenarios.api",
    "figures": "scenarios.api",
    "wire": "scenarios.api",
    "make_env": "scenarios.gym.environments",
    "Policy": "scenarios.gym.policy",
    "FleetPolicy": "scenarios.gym.fleet",
    "TwinSimulator": "simulators.twin",
    "Run": "scenarios.api",
    "HeatlabError": "twin.core.errors",
    "InputError": "twin.core.errors",
    "Controller": "controllers.base",
    "Coordinator": "controllers.base",
    "Plant": "twin.plants.base",
    "Site": "twin.plants.base",
    "Device": "twin.devices.own",
    "Briefing": "controllers.base",
    "Observation": "controllers.base",
    "Outlook": "controllers.base",
    "Plan": "controllers.base",
    "WeatherSimulator": "simulators.feeds",
    "ForecastSimulator": "simulators.feeds",
    "PriceSimulator": "simulators.feeds",
    "RoomSimulator": "simulators.plant",
    "ControllerSimulator": "simulators.controller",
    "BackupSimulator": "simulators.guard",
    "HeaterSimulator": "simulators.plant",
    "RecorderSimulator": "simulators.recorder",
    "GridSimulator": "simulators.grid",
}
__all__ = sorted(_HOMES)

if sys.modules.get("gymnasium"):  # it is too slow to import just for this
    import_module("heatlab.envs")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'heatlab' has no attribute {name!r}")
    return getattr(import_module(f"heatlab.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
