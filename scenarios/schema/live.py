"""The `[live]` table, with its status page and the schedule of its trial."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator, model_validator

from heatlab.twin.core.randomness import generator
from heatlab.twin.core.settings import Settings, Variable, suggestion
from heatlab.twin.core.time import local_time
from heatlab.twin.devices.mqtt_tables import Publishing
from heatlab.twin.devices.settings import Devices
from heatlab.twin.emulator.settings import Emulation

TOKEN_VARIABLE = "HEATLAB_TOKEN"


class StatusPage(Settings):
    """The status page and the health route. They listen on 127.0.0.1 alone."""

    enabled: bool = True
    """Whether to serve them."""
    port: int = Field(default=8765, ge=0, le=65535)
    """The port; 0 takes any free one."""
    hosts: list[Annotated[str, Field(pattern=r"^[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?$")]] = Field(
        default=[], max_length=20
    )
    """Host names, without a port, under which a reverse proxy of yours passes the page on."""


@dataclass(frozen=True)
class Block:
    """Whole local days under one controller."""

    start_s: int
    end_s: int
    learner: bool


class Trial(Settings):
    """In control mode, lets the learner and the thermostat take turns in randomised blocks."""

    start: date
    """The first day. Blocks begin at local midnight."""
    block_days: int = Field(default=3, ge=1, le=28)
    """The length of a block."""
    washout_days: int = Field(default=1, ge=0)
    """The first days of each block, which are not counted: the last block's heat is still there."""
    pairs: int = Field(default=10, ge=1, le=500)
    """How many blocks each of the two gets. After them the learner stays in charge."""

    @field_validator("start", mode="before")
    @classmethod
    def _is_a_day(cls, value: Any) -> date:
        try:
            day = date.fromisoformat(value) if isinstance(value, str) else value
        except ValueError:
            day = None
        if type(day) is not date or not 1971 <= day.year < 2200:
            raise ValueError(f"should be a day, like 2026-01-12, not {repr(value)[:60]}")
        return day

    @model_validator(mode="after")
    def _leaves_a_day_to_count(self) -> Self:
        if self.washout_days >= self.block_days:
            raise ValueError(
                f"washout_days ({self.washout_days}) must be below block_days ({self.block_days})"
            )
        return self

    def thermostat_rules(self, time_s: int, seed: int, timezone: str) -> bool:
        """Tell whether a step is in one of the thermostat's blocks."""
        index = (local_time(time_s, timezone).date() - self.start).days // self.block_days
        return 0 <= index < 2 * self.pairs and not self._is_learners(index, seed)

    def blocks(self, seed: int, timezone: str) -> list[Block]:
        """Return the whole schedule."""
        days = (self.start + timedelta(i * self.block_days) for i in range(2 * self.pairs + 1))
        edges_s = [int(datetime.combine(d, time(), ZoneInfo(timezone)).timestamp()) for d in days]
        return [
            Block(start_s, end_s, self._is_learners(index, seed))
            for index, (start_s, end_s) in enumerate(pairwise(edges_s))
        ]

    def _is_learners(self, index: int, seed: int) -> bool:
        # Blocks come in pairs, and a coin decides which of a pair is the learner's. So the two get
        # equal time in nearly the same season, and nobody chooses whose weather is milder.
        pair, place = divmod(index, 2)
        coin = generator(seed, f"trial from {self.start}", pair).integers(2)
        return bool(place == coin)


class Live(Devices):
    """The lab that `heatlab live` runs. `heatlab run` simulates the room or home instead."""

    mode: Literal["shadow", "control"] = "shadow"
    """In `shadow` no command is sent. `control` needs hard limits and fail-safes."""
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
    publish: Publishing | None = None
    trial: Trial | None = None

    @model_validator(mode="after")
    def _publishes_to_a_broker(self) -> Self:
        links = (self.emulator or self).links
        brokers = [name for name, link in links.items() if link.protocol == "mqtt"]
        if self.publish and self.publish.link not in brokers:
            hint = suggestion(self.publish.link, brokers)
            raise ValueError(f"publish.link: there is no such MQTT link; {hint}")
        return self

    @model_validator(mode="after")
    def _is_real_or_emulated(self) -> Self:
        if self.emulator is None and self.speed != 1:
            raise ValueError("speed is for an emulated lab; a real room keeps its own pace")
        if self.emulator is not None and (self.links or self.commanded or self.sensors.bound()):
            tables = "controls" if self.controls else "heaters"
            raise ValueError(
                f"an emulator brings its own devices: drop links, sensors and {tables}"
            )
        return self
