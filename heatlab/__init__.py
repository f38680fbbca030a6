"""heatlab: a co-simulation testbed for heating that learns to follow electricity prices.

The names in `__all__` are the whole public interface. Every sub-package is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from heatlab.controllers.base import Briefing, Controller, Observation, Outlook
    from heatlab.scenarios.api import Run, calibrate, resume, run, study, whatif
    from heatlab.scenarios.gym import Policy, make_env
    from heatlab.scenarios.schema.files import init
    from heatlab.simulators.controller import ControllerSimulator
    from heatlab.simulators.feeds import ForecastSimulator, PriceSimulator, WeatherSimulator
    from heatlab.simulators.guard import BackupSimulator
    from heatlab.simulators.plant import HeaterSimulator, RoomSimulator
    from heatlab.simulators.recorder import RecorderSimulator
    from heatlab.simulators.twin import TwinSimulator
    from heatlab.twin.core.errors import HeatlabError, InputError

# Imported at first use, so that the command line starts quickly.
_HOMES = {
    "run": "scenarios.api",
    "resume": "scenarios.api",
    "init": "scenarios.schema.files",
    "study": "scenarios.api",
    "calibrate": "scenarios.api",
    "whatif": "scenarios.api",
    "make_env": "scenarios.gym",
    "Policy": "scenarios.gym",
    "TwinSimulator": "simulators.twin",
    "Run": "scenarios.api",
    "HeatlabError": "twin.core.errors",
    "InputError": "twin.core.errors",
    "Controller": "controllers.base",
    "Briefing": "controllers.base",
    "Observation": "controllers.base",
    "Outlook": "controllers.base",
    "WeatherSimulator": "simulators.feeds",
    "ForecastSimulator": "simulators.feeds",
    "PriceSimulator": "simulators.feeds",
    "RoomSimulator": "simulators.plant",
    "ControllerSimulator": "simulators.controller",
    "BackupSimulator": "simulators.guard",
    "HeaterSimulator": "simulators.plant",
    "RecorderSimulator": "simulators.recorder",
}
__all__ = [
    "BackupSimulator",
    "Briefing",
    "Controller",
    "ControllerSimulator",
    "ForecastSimulator",
    "HeaterSimulator",
    "HeatlabError",
    "InputError",
    "Observation",
    "Outlook",
    "Policy",
    "PriceSimulator",
    "RecorderSimulator",
    "RoomSimulator",
    "Run",
    "TwinSimulator",
    "WeatherSimulator",
    "calibrate",
    "init",
    "make_env",
    "resume",
    "run",
    "study",
    "whatif",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'heatlab' has no attribute {name!r}")
    return getattr(import_module(f"heatlab.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
