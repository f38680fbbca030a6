"""A home's lab: its devices as a plant, and its bill."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import cast

from heatlab.scenarios.live.loop import Lab
from heatlab.scenarios.run.world import Parts
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.layout import Signals
from heatlab.twin.home.guard import Guard
from heatlab.twin.home.tariff import Peak, Tariff, month_of
from heatlab.twin.live.home_commander import HomeCommander
from heatlab.twin.live.home_supervisor import HomeSupervisor
from heatlab.twin.plants.base import InstrumentedPlant, State
from heatlab.twin.records import quality
from heatlab.twin.records.steps import as_billed, times_s_of

_OF_A_ZONE = ("measured_c", "indoor_c")


@dataclass(eq=False)
class HomeLab(Lab):
    """A lab that steers a home.

    `signals` has the newest value of each of the layout's signals: of this step's start, or of the
    step before. It is replaced as a whole, so any thread may read it.
    """

    commander: HomeCommander
    tariff: Tariff = field(kw_only=True)
    signals: Signals = field(default_factory=dict)
    _is_billed_right: bool = False  # the tariff has metered the record's rows, and no others

    @property
    def supervisor(self) -> HomeSupervisor:
        return self.commander.supervisor

    def next_step(self) -> None:
        super().next_step()
        if self.now.is_repeated or self.now.is_rewound:
            self._is_billed_right = False
        if not self._is_billed_right and not self.now.is_repeated:
            self.tariff.peak, self._is_billed_right = self._recorded_peak(), True

    def _parts(self, guard: Guard) -> Parts:
        return Parts(_Devices(self), guard, tariff=cast(Tariff, _Billing(self.tariff)))

    def _recorded_peak(self) -> Peak:
        """Return the month's peak by the record, which outlasts a kill and a wrong clock."""
        peak, keeper = Peak(self.span.timezone, self.tariff.peak.floor_w), self.keeper
        with suppress(InputError, OSError):  # control must go on
            rows = keeper.folder.steps(keeper.name)
            rows = rows[times_s_of(rows) >= month_of(self.now.time_s, peak.timezone)[0]]
            for metered in zip(times_s_of(rows).tolist(), as_billed(rows)["grid_w"], strict=True):
                peak.add(*metered)
        peak.move_to(self.now.time_s)
        return peak


@dataclass
class _Billing:
    """A tariff for powers that need not all be metered."""

    tariff: Tariff

    def step(self, signals: Signals, time_s: int) -> Signals:
        return self.tariff.step(signals | as_billed(signals), time_s)

    def state(self) -> State:
        return self.tariff.state()


class _Devices(InstrumentedPlant):
    """The hardware as a plant. Only an emulated home gives the signals that are hidden."""

    def __init__(self, lab: HomeLab) -> None:
        self._lab, self.layout = lab, lab.layout
        self._at_start = self.layout.select("measurement", over_step=False).names
        self._hidden = [signal for signal in self.layout if signal.hidden]

    def measure(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        lab, commander, supervisor = self._lab, self._lab.commander, self._lab.supervisor
        words = lab.begin_measuring(time_s) + [quality.PRICE] * lab.feeds.price_is_estimate(time_s)
        readings, weather = commander.readings.signals, (signals["outdoor_c"], signals["ghi_w_m2"])
        shown = supervisor.sense(time_s, wall_s, readings, weather, *words, unit=commander.unit())
        for kind, message in lab.feeds.troubles(time_s).items():
            supervisor.note(kind, message)
        shown = dict.fromkeys(self._at_start, math.nan) | commander.levels() | shown
        # The tariff takes None for a zone whose comfort it cannot judge.
        measured = {
            name: supervisor.believed_c(name) if name.endswith(_OF_A_ZONE) else shown[name]
            for name in self._at_start
        }
        lab.signals = lab.signals | signals | measured
        truth = self._truth(lab.emulator.truth if lab.emulator else None, over_step=False)
        return measured | truth | {"shown": shown}

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        lab = self._lab
        lab.signals = lab.signals | lab.supervisor.decided | signals
        lab.show(outdoor_c=signals["outdoor_c"])
        outcome = lab.commander.run_step(time_s, lab.mode)
        lab.signals = lab.signals | outcome
        history = lab.emulator.history if lab.emulator else ()
        ended = next((each for each in reversed(history) if each["time_s"] <= time_s), None)
        return outcome | self._truth(ended, over_step=True)

    def state(self) -> State | None:
        return emulator.state()["room"] if (emulator := self._lab.emulator) else None

    def _truth(self, truth: Signals | None, over_step: bool) -> Signals:
        names = (signal.name for signal in self._hidden if signal.over_step == over_step)
        return {name: truth[name] for name in names} if truth else {}
