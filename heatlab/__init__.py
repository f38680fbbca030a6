"""heatlab: a co-simulation testbed for heating that learns to follow electricity prices.

The names in `__all__` are the whole public interface. Every sub-package is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from heatlab.controllers.protocol import Briefing, Controller, Observation, Outlook
    from heatlab.scenarios.agents.making import make_env
    from heatlab.scenarios.agents.policy import Policy
    from heatlab.scenarios.calibration.calibrating import calibrate
    from heatlab.scenarios.resuming import resume
    from heatlab.scenarios.runs.result import Run
    from heatlab.scenarios.runs.running import run
    from heatlab.scenarios.schema.template import init
    from heatlab.scenarios.studies.running import study
    from heatlab.scenarios.whatif.forking import whatif
    from heatlab.simulators.backup import BackupSimulator
    from heatlab.simulators.controller import ControllerSimulator
    from heatlab.simulators.forecast import ForecastSimulator
    from heatlab.simulators.heater import HeaterSimulator
    from heatlab.simulators.prices import PriceSimulator
    from heatlab.simulators.recorder import RecorderSimulator
    from heatlab.simulators.room import RoomSimulator
    from heatlab.simulators.twin import TwinSimulator
    from heatlab.simulators.weather import WeatherSimulator
    from heatlab.twin.errors import HeatlabError, InputError

# Imported at first use, so that the command line starts quickly.
_HOMES = {
    "run": "scenarios.runs.running",
    "resume": "scenarios.resuming",
    "init": "scenarios.schema.template",
    "study": "scenarios.studies.running",
    "calibrate": "scenarios.calibration.calibrating",
    "whatif": "scenarios.whatif.forking",
    "make_env": "scenarios.agents.making",
    "Policy": "scenarios.agents.policy",
    "TwinSimulator": "simulators.twin",
    "Run": "scenarios.runs.result",
    "HeatlabError": "twin.errors",
    "InputError": "twin.errors",
    "Controller": "controllers.protocol",
    "Briefing": "controllers.protocol",
    "Observation": "controllers.protocol",
    "Outlook": "controllers.protocol",
    "WeatherSimulator": "simulators.weather",
    "ForecastSimulator": "simulators.forecast",
    "PriceSimulator": "simulators.prices",
    "RoomSimulator": "simulators.room",
    "ControllerSimulator": "simulators.controller",
    "BackupSimulator": "simulators.backup",
    "HeaterSimulator": "simulators.heater",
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
