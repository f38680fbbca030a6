"""A running lab, and what it hands to the boxes: plant, guard, feeds, host, record and clock."""

import json
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from heatlab.controllers.base import Observation
from heatlab.controllers.proxy import Proxy
from heatlab.scenarios.run.world import Parts, Rig
from heatlab.simulators.base import Now
from heatlab.simulators.controller import Reply
from heatlab.simulators.feeds import Arriving
from heatlab.simulators.recorder import Entry
from heatlab.simulators.twin import Followed
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.layout import ROOM, Layout, Signals
from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY, Span, is_replan_time, iso, wall_s
from heatlab.twin.emulator.lab import EmulatedLab
from heatlab.twin.feeds.arrivals import Feeds
from heatlab.twin.home.guard import Guard
from heatlab.twin.live.commander import Commander, RoomCommander
from heatlab.twin.live.home_supervisor import HomeSupervisor
from heatlab.twin.live.operator import Mode, Operator
from heatlab.twin.live.pace import EndedError, MisdatedError, Pace
from heatlab.twin.live.plant import SupervisedPlant
from heatlab.twin.live.record import Keeper
from heatlab.twin.live.sensors import IRRADIANCE_W_M2, OUTDOOR_C, usable
from heatlab.twin.live.supervisor import Supervisor
from heatlab.twin.plants.base import State
from heatlab.twin.records import quality
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files, pack
from heatlab.twin.records.folder import event_line

_SOURCE_S = 5  # how long a step waits for a file or a service
_LOCKSTEP_SOURCE_S = 600


@dataclass(eq=False)
class Lab(ABC):
    """A running lab. `next_step` moves `now` on."""

    span: Span
    feeds: Feeds
    commander: Commander
    controller: Proxy
    keeper: Keeper
    emulator: EmulatedLab | None
    operator: Operator
    exiting: threading.Event
    is_baseline: Callable[[int], bool] = lambda time_s: False  # a trial's block
    show: Callable[..., None] = lambda **news: None  # for the status page
    after_step: Sequence[Callable[[], None]] = ()
    keep_feeds: Callable[[], None] = lambda: None
    twin_state: Callable[[], Any] = lambda: None  # as the record has it
    layout: Layout = ROOM
    now: Now = field(init=False)

    def __post_init__(self) -> None:
        is_emulated, saved = self.emulator is not None, self.keeper.found
        self.pace = Pace(self.span, self.commander, self.keeper, is_emulated, saved.get("pace"))
        self._switch: tuple[Mode, int | None] | None = None
        if self.emulator is None:  # an emulated lab goes back to the step's start along with us
            self.commander.save = lambda: self.keeper.save(self.save_state())

    @property
    def supervisor(self) -> Supervisor | HomeSupervisor:
        return self.commander.supervisor

    def rig(self) -> Rig:
        """Return what the boxes work on in this lab."""
        parts = self._parts(Guard(_OperatorStage(self), self.supervisor))
        parts = replace(parts, host=_Host(self), record=_Record(self))
        return Rig(self.layout, lambda name: parts, _Feeds(self), lambda: self.now, self.next_step)

    @abstractmethod
    def _parts(self, guard: Guard) -> Parts:
        """Return the devices as a plant, with this guard and what else its kind of lab has."""

    def begin_measuring(self, time_s: int) -> list[str]:
        """Note whether the weather is known, and return what is known of the step's quality."""
        is_guessed = self.feeds.weather_is_stand_in(time_s) and None in self.sensed_weather()
        guess = "No sensor or source gives the present weather, so nothing is learned."
        self.supervisor.note("weather", guess if is_guessed else "")
        return [quality.WEATHER] * is_guessed + [quality.PARTIAL] * self.pace.is_late

    def mode(self) -> Mode:
        """Return what the operator wants, unless that is for the lab to exit.

        A stop or a hand-back is carried out here, so that no wait of the lab holds it up.
        """
        if self.exiting.is_set():
            raise EndedError("it was asked to exit")
        mode = self.operator()
        before, self._switch = self._switch, (mode, self.operator.switched_at_ns)
        if before and mode != before[0]:
            self.keeper.amend(self.operator.save_state())
        self.commander.attend(mode, is_asked_anew=self._switch != before)
        self.operator.answer(self.commander.pending)
        return mode

    def next_step(self) -> None:
        """Go to the step that the clock shows."""
        span, pace = self.span, self.pace
        if pace.time_s is not None:
            for chore in self.after_step:
                chore()
        self.mode()
        time_s = pace.advance(self.mode)
        if pace.rewound_to_s is not None:
            self.controller.forget(pace.rewound_to_s, self._checkpointed_controller())
            self.keeper.spool.flush()
            self.keeper.save(self.save_state())
            if pace.rewound_to_s < span.start_s:
                raise MisdatedError("its start was misdated, and it starts again at once")
        self.controller.keep_state(pace.doubt_s > 0)
        step = (time_s - span.start_s) // STEP_S
        day_before = (self.keeper.next_s - STEP_S - span.start_s) // STEP_S // STEPS_PER_DAY
        needs_plan = step == 0 or not pace.is_continued or self.controller.owes_replan
        self.now = Now(
            step,
            time_s,
            wall_s(time_s, span.timezone),
            replans=needs_plan or is_replan_time(time_s, span.timezone),
            checkpoints=step > 0 and (step // STEPS_PER_DAY > day_before or step == span.steps - 1),
            is_repeated=not pace.is_recorded,
            is_rewound=pace.rewound_to_s is not None,
        )
        lockstep = self.commander.clock.lockstep
        self.feeds.advance(time_s, _LOCKSTEP_SOURCE_S if lockstep else _SOURCE_S)
        self.keep_feeds()

    def save_state(self) -> dict[str, Any]:
        """Return what the next process needs."""
        return {
            **self.operator.save_state(),
            **self.commander.state(),
            "pace": self.pace.save_state(),
            "supervisor": self.supervisor.state(),
            "timeline": self.commander.timeline.save_state(),
            "emulator": self.emulator and self.emulator.state(),
        }

    def sensed_weather(self) -> tuple[float | None, float | None]:
        """Return the outdoor temperature and the irradiance, where a sound sensor gives them."""
        readings, safety = self.commander.readings, self.supervisor.safety
        outdoor_c = usable(readings.outdoor, OUTDOOR_C, safety)
        return outdoor_c, usable(readings.irradiance, IRRADIANCE_W_M2, safety)

    def _checkpointed_controller(self) -> tuple[int, bytes] | None:
        for file in reversed(checkpoint_files(self.keeper.folder.checkpoints(self.keeper.name))):
            with suppress(InputError):
                if (checkpoint := Checkpoint.read(file)).controller is not None:
                    return checkpoint.time_s, pack(checkpoint.controller)
        return None


@dataclass(eq=False)
class RoomLab(Lab):
    """A lab that switches a room's heaters."""

    commander: RoomCommander

    @property
    def supervisor(self) -> Supervisor:
        return self.commander.supervisor

    def _parts(self, guard: Guard) -> Parts:
        return Parts(_Heaters(self), guard, followed=_Followed(self))


class _Feeds(Arriving):
    """The lab's own weather sensors go before the source."""

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab.feeds, lab.layout)
        self._lab = lab

    def weather(self, now: Now) -> tuple[float, float]:
        outdoor_c, ghi_w_m2 = super().weather(now)
        sensed_c, sensed_w_m2 = self._lab.sensed_weather()
        return (
            outdoor_c if sensed_c is None else sensed_c,
            ghi_w_m2 if sensed_w_m2 is None else max(sensed_w_m2, 0.0),
        )


class _Heaters(SupervisedPlant):
    """The hardware as a plant. Its `step` lasts until the step's end, when the power is known."""

    def __init__(self, lab: RoomLab) -> None:
        super().__init__(lab.supervisor, lab.feeds)
        self._lab = lab

    def measure(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        lab, words = self._lab, self._lab.begin_measuring(time_s)
        judged = self._judged(time_s, wall_s, lab.commander.readings.indoor, signals, *words)
        return judged | {"indoor_c": lab.emulator and lab.emulator.indoor_c}

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        lab = self._lab
        lab.show(outdoor_c=signals["outdoor_c"])
        outcome = lab.commander.run_step(time_s, lab.mode)
        return outcome | {"heat_w": 0.0}  # the room gets its heat without us

    def state(self) -> State | None:
        return emulator.state()["room"] if (emulator := self._lab.emulator) else None


@dataclass
class _OperatorStage:
    """The stage that tells the supervisor what the operator and a trial want."""

    lab: Lab

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        wanted = {"mode": self.lab.mode(), "is_baseline": self.lab.is_baseline(time_s)}
        self.lab.show(requested=signals["requested"])
        return wanted

    def state(self) -> dict[str, Any]:
        return {}


@dataclass
class _Host:
    """The controller's process. Whatever that does, the lab goes on."""

    lab: Lab

    def step(self, now: Now, seen: Observation, feeds: Signals | None, with_map: bool) -> Reply:
        lab, supervisor = self.lab, self.lab.supervisor
        if supervisor.unlearn_steps:
            lab.controller.unlearn(now.time_s - supervisor.unlearn_steps * STEP_S)
        answer = lab.controller.step(seen, feeds, now.checkpoints, lab.mode)
        is_down = "controller-down" in lab.feeds.faults.at(now.time_s)
        supervisor.note_controller("it is down" if is_down else answer.problem)
        problem = lab.controller.plan_problem
        supervisor.note("replan", problem and f"The old plan stays in force: {problem}.")
        if answer.state_error:
            lab.keeper.tell(now.time_s, "afresh", f"It starts afresh: {answer.state_error}.")
        replan = dict(answer.planned or {})
        lab.show(feeds=feeds)
        if not with_map:
            replan = {key: replan[key] for key in replan if key not in ("policy_map", "plan")}
        is_baseline = lab.mode() == "control" and lab.is_baseline(now.time_s)
        requested = not (is_down or is_baseline) and (answer.requested or False)
        return Reply(requested, replan, answer.state)

    def close(self) -> None:
        """Leave the process to the lab, which outlasts its boxes."""


@dataclass
class _Followed(Followed):
    """A lab may be rewound, have several heaters, and send alarms out."""

    lab: RoomLab

    def rewound_state(self) -> Any:
        return self.lab.twin_state()

    def heated(self, was_on: Any) -> Any:
        heater, full_w = self.lab.keeper.heater, self.lab.supervisor.indoor.expectation.full_w
        if len(self.lab.commander.devices.heaters) > 1 and heater and full_w:
            return heater["power_w"] / full_w  # one may run alone
        return was_on

    def alarm(self, time_s: int, kind: str, message: str) -> None:
        self.lab.keeper.pass_on(json.loads(event_line(time_s, kind, message)))


@dataclass
class _Record:
    """The lab's folder. A write that fails is a trouble, and control goes on."""

    lab: Lab

    def add(self, now: Now, entry: Entry) -> None:
        lab, keeper = self.lab, self.lab.keeper
        keeper.heater = entry.heater
        if now.is_repeated:
            keeper.save(lab.save_state())
            return
        if entry.checkpoint:
            with suppress(OSError):  # the row below fails too, and says so
                entry.checkpoint.write(keeper.folder.checkpoints(keeper.name))
        lines = {
            keeper.steps_path: entry.row,
            keeper.market_path: f"{iso(now.time_s)},{lab.feeds.market_eur_mwh!r}\n",
        }
        if entry.replan:
            lines[keeper.folder.replans_path(keeper.name)] = entry.replan
        keeper.end_step(now.time_s, lines, lab.save_state())
        kept = "Control goes on, and rows wait in memory."
        problem = keeper.problem and f"The record cannot be written: {keeper.problem}. {kept}"
        lab.supervisor.note("disk", problem)
