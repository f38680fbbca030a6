"""heatlab: a co-simulation testbed for heating that learns to follow electricity prices.

The names in `__all__` are the whole public interface. Every sub-package is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from heatlab.controllers.base import Briefing, Controller, Observation, Outlook
    from heatlab.scenarios.agents import Policy, make_env
    from heatlab.scenarios.api import resume
    from heatlab.scenarios.calibrate.calibration import calibrate
    from heatlab.scenarios.run.result import Run
    from heatlab.scenarios.run.simulation import run
    from heatlab.scenarios.schema.files import init
    from heatlab.scenarios.study.scheduler import study
    from heatlab.scenarios.whatif.fork import whatif
    from heatlab.simulators.controller import ControllerSimulator
    from heatlab.simulators.feeds import ForecastSimulator, PriceSimulator, WeatherSimulator
    from heatlab.simulators.guard import BackupSimulator
    from heatlab.simulators.plant import HeaterSimulator, RoomSimulator
    from heatlab.simulators.recorder import RecorderSimulator
    from heatlab.simulators.twin import TwinSimulator
    from heatlab.twin.core.errors import HeatlabError, InputError

# Imported at first use, so that the command line starts quickly.
_HOMES = {
    "run": "scenarios.run.simulation",
    "resume": "scenarios.api",
    "init": "scenarios.schema.files",
    "study": "scenarios.study.scheduler",
    "calibrate": "scenarios.calibrate.calibration",
    "whatif": "scenarios.whatif.fork",
    "make_env": "scenarios.agents",
    "Policy": "scenarios.agents",
    "TwinSimulator": "simulators.twin",
    "Run": "scenarios.run.result",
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
