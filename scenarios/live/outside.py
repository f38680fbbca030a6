"""What a lab reaches out to: its sources, its devices and its clock, real or emulated."""

from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Self

from heatlab.scenarios.live.folder import Values
from heatlab.scenarios.live.loading import live_of
from heatlab.scenarios.runs.rigs import simulated_feeds
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.devices.settings import Devices
from heatlab.twin.emulation.lab import EmulatedLab
from heatlab.twin.feeds.arriving import Feeds
from heatlab.twin.lab.claims import claimed
from heatlab.twin.lab.clocks import Clock, EmulatedClock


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
            emulated = live.emulator, s.room, s.comfort, span, feeds.weather_at, emulator_state
            emulator = stack.enter_context(EmulatedLab(*emulated))
            devices, clock = (
                emulator.devices(),
                EmulatedClock(emulator, live.speed, feeds.faults, s.end_s),
            )
        if claim:
            stack.enter_context(claimed(devices))
        cooling, state = s.comfort.cooling, saved.get("hardware")
        hardware = Hardware(devices, cooling, clock.steady_s, state=state, wall_s=clock.wall_s)
        stack.enter_context(hardware)
        if emulator is not None:
            emulator.announce()
        return cls(feeds, devices, hardware, clock, emulator)
