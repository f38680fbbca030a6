"""The `[live]` table."""

from typing import Literal, Self

from pydantic import Field, model_validator

from heatlab.scenarios.schema.status_page import StatusPage
from heatlab.scenarios.schema.trial import Trial
from heatlab.twin.devices.settings import Devices, Sensors
from heatlab.twin.emulation.settings import Emulation
from heatlab.twin.tokens import Variable


class Live(Devices):
    """The lab that `heatlab live` runs. `heatlab run` simulates `[room]` in its place."""

    mode: Literal["shadow", "control"] = "shadow"
    """In `shadow` no command is sent. `control` needs hard limits and minimum times."""
    controller: str | None = None
    """Which of `controllers` runs. The default is the one that is not thermostat or optimum."""
    controller_timeout_s: float = Field(default=20, ge=0.1, le=120)
    """A controller that takes longer to answer in a step is restarted."""
    speed: float = Field(default=1, ge=1, le=1e9)
    """How many times faster than the clock an emulated lab runs, if the machine keeps up."""
    webhook_env: Variable | None = None
    """The environment variable with an address that every event is posted to."""
    heartbeat_env: Variable | None = None
    """The environment variable with an address that is fetched after every step."""
    emulator: Emulation | None = None
    status: StatusPage = Field(default_factory=StatusPage)
    trial: Trial | None = None

    @model_validator(mode="after")
    def _is_real_or_emulated(self) -> Self:
        if self.emulator is None and self.speed != 1:
            raise ValueError("speed is for an emulated lab; a real room keeps its own pace")
        if self.emulator is not None and (self.links or self.heaters or self.sensors != Sensors()):
            raise ValueError("an emulator brings its own devices: drop links, sensors and heaters")
        return self
