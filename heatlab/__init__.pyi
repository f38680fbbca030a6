from heatlab.controllers.base import Briefing, Controller, Coordinator, Observation, Outlook, Plan
from heatlab.scenarios.api import Run, bench, calibrate, figures, resume, run, study, whatif, wire
from heatlab.scenarios.gym.environments import make_env
from heatlab.scenarios.gym.fleet import FleetPolicy
from heatlab.scenarios.gym.policy import Policy
from heatlab.scenarios.schema.files import init
from heatlab.simulators.controller import ControllerSimulator
from heatlab.simulators.feeds import ForecastSimulator, PriceSimulator, WeatherSimulator
from heatlab.simulators.grid import GridSimulator
from heatlab.simulators.guard import BackupSimulator
from heatlab.simulators.plant import HeaterSimulator, RoomSimulator
from heatlab.simulators.recorder import RecorderSimulator
from heatlab.simulators.twin import TwinSimulator
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.devices.own import Device
from heatlab.twin.plants.base import Plant, Site

__version__: str
__all__ = [
    "BackupSimulator",
    "Briefing",
    "Controller",
    "ControllerSimulator",
    "Coordinator",
    "Device",
    "FleetPolicy",
    "ForecastSimulator",
    "GridSimulator",
    "HeaterSimulator",
    "HeatlabError",
    "InputError",
    "Observation",
    "Outlook",
    "Plan",
    "Plant",
    "Policy",
    "PriceSimulator",
    "RecorderSimulator",
    "RoomSimulator",
    "Run",
    "Site",
    "TwinSimulator",
    "WeatherSimulator",
    "bench",
    "calibrate",
    "figures",
    "init",
    "make_env",
    "resume",
    "run",
    "study",
    "whatif",
    "wire",
]
