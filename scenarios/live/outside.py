"""What a lab reaches out to: sources, devices, clock, webhook and heartbeat."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Self

import numpy as np

from heatlab.scenarios.live.folder import Values
from heatlab.scenarios.live.scenario import live_of
from heatlab.scenarios.run.world import simulated_feeds
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.log import say
from heatlab.twin.core.time import wall_s
from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.devices.settings import Devices
from heatlab.twin.emulator.lab import EmulatedLab
from heatlab.twin.emulator.settings import Emulation
from heatlab.twin.feeds.arrivals import Feeds
from heatlab.twin.live.claims import claimed
from heatlab.twin.live.clocks import Clock, EmulatedClock
from heatlab.twin.live.record import Keeper
from heatlab.twin.live.webhook import Outbox, address_in

_WAITING_EVENTS = 200


@dataclass(frozen=True)
class Outside:
    """A lab's sources, devices and clock."""

    feeds: Feeds
    devices: Devices
    hardware: Hardware
    clock: Clock
    emulator: EmulatedLab | None

    @classmethod
    def reach(
        cls,
        scenario: Scenario,
        stack: ExitStack,
        clock: Clock,
        next_s: int,
        saved: Values | None = None,
        claim: bool = True,
    ) -> Self:
        """Connect to the real devices, or start the emulated ones. `stack` ends both.

        `saved` is the lab's state.
        """
        saved = saved or {}
        s, live, emulator = scenario, live_of(scenario), None
        devices: Devices = live
        if live.emulator is None:
            feeds = Feeds.live(s, s.prices, s.tariff, s.objective.extra, s.weather)
        else:
            feeds = simulated_feeds(scenario)
            span = s.model_copy(update={"start": datetime.fromtimestamp(next_s, UTC)})
            if emulator_state := saved.get("emulator"):  # behind, if the newest state was damaged
                emulator_state = emulator_state | {"time_s": next_s}
            emulator = stack.enter_context(emulated(span, live.emulator, feeds, emulator_state))
            devices, clock = (
                emulator.devices(),
                EmulatedClock(emulator, live.speed, feeds.faults, s.end_s),
            )
        if claim:
            stack.enter_context(claimed(devices))
        cooling, state = s.comfort.cooling, saved.get("hardware")
        told: Values = {"state": state, "wall_s": clock.wall_s, "home": s.briefing().home}
        hardware = Hardware(devices, cooling, clock.steady_s, **told)
        stack.enter_context(hardware)
        if emulator is not None:
            emulator.announce()
        return cls(feeds, devices, hardware, clock, emulator)


def emulated(
    scenario: Scenario, emulation: Emulation, feeds: Feeds, state: Values | None = None
) -> EmulatedLab:
    """Return a scenario's room or home behind real protocols, from its start on."""
    s = scenario

    def terms(time_s: int) -> dict[str, float]:
        dimmed_w = s.tariff.dimmed_w(np.array([wall_s(time_s, s.timezone)])).item()
        return {"dimmed_w": dimmed_w if dimmed_w < math.inf else math.nan}

    told: Values = {"tariff": s.tariff, "terms": terms if s.tariff.dimming else None}
    return EmulatedLab(emulation, s.home or s.room, s.comfort, s, feeds.weather_at, state, **told)


def call_out(scenario: Scenario, keeper: Keeper, stack: ExitStack) -> Callable[[], None]:
    """Send each event to the log and the webhook. Return what beats after each step."""
    live = live_of(scenario)
    keeper.listeners.append(lambda event: say(f"{event['time']} {event['message']}"))
    if live.webhook_env:
        url = address_in(live.webhook_env, "live.webhook_env")
        webhook = stack.enter_context(closing(Outbox(url, _WAITING_EVENTS)))
        keeper.listeners.append(lambda event: webhook.send(posted(scenario, event)))
    if live.heartbeat_env:
        url = address_in(live.heartbeat_env, "live.heartbeat_env")
        return stack.enter_context(closing(Outbox(url, 1))).send
    return lambda: None


def posted(scenario: Scenario, event: Mapping[str, str]) -> dict[str, str]:
    """Return an event as the webhook gets it. Chat services show its `text`."""
    return {"lab": scenario.title, **event, "text": f"{scenario.title}: {event['message']}"}
