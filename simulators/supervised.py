"""The boxes of a run that is under the safety logic: a simulation with faults, or a lab.

Those of one room share its supervisor, so they run in one process.
"""

from dataclasses import asdict, dataclass, field
from typing import Any

from heatlab.simulators.base import Entity, Now, Signals, StepSimulator
from heatlab.simulators.plant import HeaterSimulator, RoomSimulator
from heatlab.twin.core.time import STEP_S, Span
from heatlab.twin.devices.driver import Reading
from heatlab.twin.feeds.arrivals import Feeds
from heatlab.twin.live.simulated import FaultyDevices, is_cut_off
from heatlab.twin.live.supervisor import Supervisor
from heatlab.twin.records import quality

HEATER = "heater"


@dataclass
class Site:
    """What the boxes of one simulated room share."""

    supervisor: Supervisor
    feeds: Feeds
    devices: FaultyDevices
    saved: Signals = field(default_factory=dict)  # as the step of a checkpoint began


def sense(
    supervisor: Supervisor, feeds: Feeds, now: Now, reading: Reading, signals: Signals, *words: str
) -> Signals:
    """Begin the supervisor's step, and return the signals that follow from the reading."""
    words += (quality.PRICE,) * feeds.price_is_estimate(now.time_s)
    weather = signals["outdoor_c"], signals["ghi_w_m2"]
    measured_c, valid = supervisor.sense(now.time_s, now.wall_s, reading, weather, *words)
    for kind, message in feeds.troubles(now.time_s).items():
        supervisor.note(kind, message)
    return {"measured_c": measured_c, "valid": valid}


class _Feeder(Entity):
    params = ("_feeds",)

    def __init__(self, span: Span, _feeds: Feeds) -> None:
        self._feeds = _feeds

    def _replans(self, now: Now) -> bool:
        self._feeds.advance(now.time_s)
        return now.replans or self._feeds.late_news


class _Weather(_Feeder):
    outputs = ("outdoor_c", "ghi_w_m2", "coming_weather")

    def step(self, now: Now, signals: Signals) -> Signals:
        return dict(zip(self.outputs, (*self._feeds.weather_at(now.time_s), None), strict=True))


class _Forecast(_Feeder):
    inputs = ("coming_weather",)  # empty here, but it keeps this box from running a step ahead
    outputs = ("forecast",)

    def step(self, now: Now, signals: Signals) -> Signals:
        return {"forecast": self._feeds.forecast(now.time_s) if self._replans(now) else None}


class _Prices(_Feeder):
    outputs = ("price_eur_mwh", "extra_eur_mwh", "known_prices", "late_news")

    def step(self, now: Now, signals: Signals) -> Signals:
        feeds = self._feeds
        known = feeds.known_prices(now.time_s) if self._replans(now) else None
        values = feeds.paid_eur_mwh, feeds.extra_eur_mwh, known, feeds.late_news
        return dict(zip(self.outputs, values, strict=True))


class _Wrapping(Entity):
    """A box of a plain simulation, with a room's site around it."""

    plain: Any

    def __init__(self, span: Span, _site: Site, **params: Any) -> None:
        self._site, self._plain = _site, self.plain(span, **params)

    def close(self) -> None:
        self._plain.close()


class _Room(_Wrapping):
    plain = RoomSimulator.entity
    params, inputs, outputs = (*plain.params, "_site"), plain.inputs, (*plain.outputs, "valid")

    def step(self, now: Now, signals: Signals) -> Signals:
        site, room = self._site, self._plain.step(now, signals)
        if now.checkpoints:
            site.saved = site.supervisor.save_state() | {"devices": asdict(site.devices)}
        faults = site.feeds.faults.at(now.time_s)
        reading = site.devices.reading(now.time_s, room["measured_c"], signals["outdoor_c"], faults)
        return room | sense(site.supervisor, site.feeds, now, reading, signals)


class _Backup(Entity):
    params = ("_site",)
    inputs = ("requested", "measured_c")
    outputs = ("applied", "low_c", "high_c", "backup_state")

    def __init__(self, span: Span, _site: Site) -> None:
        self._site = _site

    def step(self, now: Now, signals: Signals) -> Signals:
        supervisor = self._site.supervisor
        is_down = "controller-down" in self._site.feeds.faults.at(now.time_s)
        supervisor.note_controller("it is down" if is_down else "")
        on, _ = supervisor.decide("control", signals["requested"])
        values = on, supervisor.low_c, supervisor.high_c, self._site.saved
        return dict(zip(self.outputs, values, strict=True))


class _Heater(_Wrapping):
    plain = HeaterSimulator.entity
    params, inputs, outputs = (*plain.params, "_site"), plain.inputs, (*plain.outputs, "quality")

    def step(self, now: Now, signals: Signals) -> Signals:
        supervisor, relay = self._site.supervisor, self._site.devices
        faults = self._site.feeds.faults.at(now.time_s)
        seen = relay.run(now.time_s, supervisor.commands(now.time_s).get(HEATER), faults)
        problem = "it cannot be reached" if is_cut_off(faults) else ""
        heater = self._plain.step(now, signals | {"applied": relay.on})
        ended = now.time_s + STEP_S, {HEATER: seen}, relay.on, heater["power_w"], problem
        return heater | {"quality": supervisor.end_step(*ended)}


def simulator(model: str, entity: type[Entity]) -> type[StepSimulator]:
    """Return a simulator that stands in for the usual one of a model."""
    return type(f"{model}Simulator", (StepSimulator,), {"model": model, "entity": entity})


Weather, Forecast = simulator("Weather", _Weather), simulator("Forecast", _Forecast)
Prices, Room = simulator("Prices", _Prices), simulator("Room", _Room)
Backup, Heater = simulator("Backup", _Backup), simulator("Heater", _Heater)
