"""The keys of a scenario."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from heatlab.controllers.protocol import Briefing
from heatlab.scenarios.schema.controllers import MOST_CONTROLLERS, ControllerTable
from heatlab.scenarios.schema.live import Live
from heatlab.twin.data.source import DataSource
from heatlab.twin.faults import Fault
from heatlab.twin.feeds.extra import ObjectiveTable
from heatlab.twin.feeds.prices import Prices
from heatlab.twin.feeds.series import is_named
from heatlab.twin.feeds.tariff import Tariff
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.following.settings import Following
from heatlab.twin.plant.room import Room
from heatlab.twin.records.influx_settings import InfluxDB
from heatlab.twin.rules.comfort import Comfort
from heatlab.twin.safety.settings import Safety
from heatlab.twin.settings import Settings, known_format
from heatlab.twin.span import Span

FORMAT = 1
LONGEST_TITLE = 200


class Report(Settings):
    """What the report shows beyond the usual."""

    paper: bool = False
    """Adds the five experiments of the paper. They need the controllers of the `paper` scenario."""


class Scenario(Span):
    """One room, its inputs, and the controllers to compare in it."""

    format: Annotated[int, known_format(FORMAT)] = FORMAT
    """The version of this file's format."""
    title: str = Field(default="", max_length=LONGEST_TITLE)
    """The heading of the report. The default is the file's name."""
    controllers: list[str] = Field(
        default=["thermostat", "mabrl", "optimum"], min_length=1, max_length=MOST_CONTROLLERS
    )
    """Types of controller, names of `[controller.NAME]` tables, or `file.py:Class`.
    If this key is left out, every such table runs too."""
    room: Room = Field(default_factory=Room)
    comfort: Comfort = Field(default_factory=Comfort)
    weather: Weather = Field(default_factory=Weather)
    prices: Prices = Field(default_factory=Prices)
    tariff: Tariff = Field(default_factory=Tariff)
    objective: ObjectiveTable = Field(default_factory=ObjectiveTable)
    twin: Following = Field(default_factory=Following)
    safety: Safety | None = None
    faults: list[Fault] = Field(default=[], max_length=1000)
    """What goes wrong on purpose. With any, the run is under the safety logic of a lab."""
    live: Live | None = None
    influxdb: InfluxDB | None = None
    report: Report = Field(default_factory=Report)
    controller: dict[str, ControllerTable] = Field(default={}, max_length=MOST_CONTROLLERS)

    @model_validator(mode="after")
    def _band_is_within_the_hard_limits(self) -> Self:
        if self.safety is not None:
            self.safety.check_against(self.comfort)
        return self

    def briefing(self) -> Briefing:
        """Return what each of its controllers is told once."""
        return Briefing.of(self, self.comfort, self.objective.rates())

    def is_synthetic(self, source: DataSource) -> bool:
        """Tell whether the data of one of its tables is generated."""
        unused = source is self.prices and self.tariff.fixed_eur_mwh is not None
        return source.synthetic or not (is_named(source) or unused)
