"""The boxes of a live lab."""

import json
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, ClassVar

from heatlab.controllers.proxy import Proxy
from heatlab.simulators.base import Entity, Now, Signals
from heatlab.simulators.controller import ControllerSimulator, keeps_map, observation_of
from heatlab.simulators.recorder import HEATER_OFF, RecorderSimulator, checkpoint_of, row_of
from heatlab.simulators.supervised import sense, simulator
from heatlab.simulators.twin import TwinSimulator
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY, Span, is_replan_time, iso, wall_s
from heatlab.twin.emulator.lab import EmulatedLab
from heatlab.twin.feeds.arrivals import Feeds
from heatlab.twin.feeds.prices import ObjectiveTable
from heatlab.twin.live.commander import Commander
from heatlab.twin.live.operator import Mode, Operator
from heatlab.twin.live.pace import EndedError, MisdatedError, Pace
from heatlab.twin.live.record import Keeper
from heatlab.twin.live.sensors import IRRADIANCE_W_M2, OUTDOOR_C, usable
from heatlab.twin.records import quality
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files, pack
from heatlab.twin.records.folder import read_events

# What the boxes of a lab share: its parts, and the step in hand.

_SOURCE_S = 5  # how long a step waits for a file or a service
_LOCKSTEP_SOURCE_S = 600


@dataclass(eq=False)
class Lab:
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
    now: Now = field(init=False)
    saved: Signals = field(default_factory=dict)  # the supervisor, as the step began

    def __post_init__(self) -> None:
        self.supervisor = self.commander.supervisor
        is_emulated, saved = self.emulator is not None, self.keeper.found
        self.pace = Pace(self.span, self.commander, self.keeper, is_emulated, saved.get("pace"))
        self._switch: tuple[Mode, int | None] | None = None
        if self.emulator is None:  # an emulated lab goes back to the step's start along with us
            self.commander.save = lambda: self.keeper.save(self.save_state())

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
        )
        lockstep = self.commander.clock.lockstep
        self.feeds.advance(time_s, _LOCKSTEP_SOURCE_S if lockstep else _SOURCE_S)
        self.keep_feeds()

    def save_state(self) -> dict[str, Any]:
        """Return what the next process needs."""
        return self.operator.save_state() | {
            "pace": self.pace.save_state(),
            "hardware": self.commander.hardware.save_state(),
            "supervisor": self.supervisor.save_state(),
            "timeline": self.commander.timeline.save_state(),
            "holding": self.commander.holding,
            "emulator": self.emulator and self.emulator.state(),
        }

    def _checkpointed_controller(self) -> tuple[int, bytes] | None:
        for file in reversed(checkpoint_files(self.keeper.folder.checkpoints(self.keeper.name))):
            with suppress(InputError):
                if (checkpoint := Checkpoint.read(file)).controller is not None:
                    return checkpoint.time_s, pack(checkpoint.controller)
        return None


# The boxes of a lab that touch its devices, its controller's process or its folder.


class _Box(Entity):
    params: ClassVar[tuple[str, ...]] = ("_lab",)

    def __init__(self, span: Span, _lab: Lab) -> None:
        self._lab = _lab


class _Weather(_Box):
    """The lab's own sensors, or else the weather source."""

    outputs = ("outdoor_c", "ghi_w_m2", "coming_weather")

    def step(self, now: Now, signals: Signals) -> Signals:
        outdoor_c, ghi_w_m2 = self._lab.feeds.weather_at(now.time_s)
        sensed_c, sensed_w_m2 = _sensed_weather(self._lab)
        return {
            "outdoor_c": outdoor_c if sensed_c is None else sensed_c,
            "ghi_w_m2": ghi_w_m2 if sensed_w_m2 is None else max(sensed_w_m2, 0.0),
            "coming_weather": None,
        }


def _sensed_weather(lab: Lab) -> tuple[float | None, float | None]:
    readings, safety = lab.commander.readings, lab.supervisor.safety
    outdoor_c = usable(readings.outdoor, OUTDOOR_C, safety)
    return outdoor_c, usable(readings.irradiance, IRRADIANCE_W_M2, safety)


class _Room(_Box):
    inputs = ("outdoor_c", "ghi_w_m2", "heat_w")
    outputs = ("indoor_c", "measured_c", "room_state", "valid")

    def step(self, now: Now, signals: Signals) -> Signals:
        lab, emulator = self._lab, self._lab.emulator
        if now.checkpoints:
            lab.saved = lab.supervisor.save_state()
        is_guessed = lab.feeds.weather_is_stand_in(now.time_s) and None in _sensed_weather(lab)
        guess = "No sensor or source gives the present weather, so nothing is learned."
        lab.supervisor.note("weather", guess if is_guessed else "")
        words = [quality.WEATHER] * is_guessed + [quality.PARTIAL] * lab.pace.is_late
        reading = lab.commander.readings.indoor
        return sense(lab.supervisor, lab.feeds, now, reading, signals, *words) | {
            "indoor_c": emulator and emulator.indoor_c,
            "room_state": emulator.state()["room"] if emulator and now.checkpoints else None,
        }


class _Controller(_Box):
    inputs, outputs = ControllerSimulator.entity.inputs, ControllerSimulator.entity.outputs

    def step(self, now: Now, signals: Signals) -> Signals:
        lab, supervisor = self._lab, self._lab.supervisor
        if not lab.pace.is_recorded:
            return {"requested": False, "replan": None, "controller_state": None}
        if supervisor.unlearn_steps:
            lab.controller.unlearn(now.time_s - supervisor.unlearn_steps * STEP_S)
        feeds = signals["forecast"] and signals["forecast"] | signals["known_prices"]
        answer = lab.controller.step(observation_of(now, signals), feeds, now.checkpoints, lab.mode)
        is_down = "controller-down" in lab.feeds.faults.at(now.time_s)
        supervisor.note_controller("it is down" if is_down else answer.problem)
        problem = lab.controller.plan_problem
        supervisor.note("replan", problem and f"The old plan stays in force: {problem}.")
        if answer.state_error:
            lab.keeper.tell(now.time_s, "afresh", f"It starts afresh: {answer.state_error}.")
        record = dict(answer.planned or {})
        lab.show(feeds=feeds)
        if not keeps_map(now.wall_s):
            record.pop("policy_map", None)
        requested = bool(answer.requested) and not is_down
        is_baseline = lab.mode() == "control" and lab.is_baseline(now.time_s)
        return {
            "requested": requested and not is_baseline,
            "replan": record,
            "controller_state": answer.state,
        }


class _Backup(_Box):
    inputs = ("requested", "measured_c")
    outputs = ("applied", "low_c", "high_c", "backup_state")

    def step(self, now: Now, signals: Signals) -> Signals:
        lab, supervisor = self._lab, self._lab.supervisor
        on, _ = supervisor.decide(lab.mode(), signals["requested"], lab.is_baseline(now.time_s))
        lab.show(requested=signals["requested"])
        values = on, supervisor.low_c, supervisor.high_c, lab.saved
        return dict(zip(self.outputs, values, strict=True))


class _Heater(_Box):
    """Its step lasts until the step's end, as only then its power is known."""

    inputs = ("applied", "outdoor_c")
    outputs = ("on", "heat_w", "power_w", "quality")

    def step(self, now: Now, signals: Signals) -> Signals:
        lab = self._lab
        lab.show(outdoor_c=signals["outdoor_c"])
        outcome = lab.commander.run_step(now.time_s, lab.mode)
        return outcome._asdict() | {"heat_w": 0.0}  # the room gets its heat without us


class _Twin(_Box):
    """Keeps the steps that a clock repeats from the twin, and passes its alarms on."""

    plain = TwinSimulator.entity
    params, inputs, outputs = (*plain.params, "_lab"), plain.inputs, plain.outputs

    def __init__(self, span: Span, _lab: Lab, **params: Any) -> None:
        self._lab, self._plain = _lab, self.plain(span, **params)
        self._anew = lambda: self.plain(span, **params | {"_state": _lab.twin_state()})
        self._drifted: bool | None = None

    def step(self, now: Now, signals: Signals) -> Signals:
        if not self._lab.pace.is_recorded:
            return dict.fromkeys(self.outputs)
        if self._lab.pace.rewound_to_s is not None:
            self._plain, self._drifted = self._anew(), None
        keeper, full_w = self._lab.keeper, self._lab.supervisor.indoor.expectation.full_w
        if len(self._lab.commander.devices.heaters) > 1 and keeper.heater and full_w:
            signals = signals | {"was_on": keeper.heater["power_w"] / full_w}  # one may run alone
        found = self._plain.step(now, signals)
        if self._drifted not in (None, found["drifting"]):
            with suppress(InputError):
                for event in read_events(keeper.folder.events_path(keeper.name))[-1:]:
                    if event["kind"].startswith("drift"):
                        keeper.pass_on(event)
        self._drifted = found["drifting"]
        return found

    def close(self) -> None:
        self._plain.close()


class _Recorder(_Box):
    params, inputs = ("_lab", "objective"), RecorderSimulator.entity.inputs

    def __init__(self, span: Span, _lab: Lab, objective: dict[str, Any]) -> None:
        self._lab, self._objective = _lab, parse(ObjectiveTable, objective, table="objective")

    def step(self, now: Now, signals: Signals) -> Signals:
        lab, keeper = self._lab, self._lab.keeper
        before = keeper.heater or HEATER_OFF
        keeper.heater = {"on": signals["applied"], "power_w": signals["power_w"]}
        if not lab.pace.is_recorded:
            keeper.save(lab.save_state())
            return {}
        if now.checkpoints:
            with suppress(OSError):  # the row below fails too, and says so
                checkpoint_of(now, signals, before).write(keeper.folder.checkpoints(keeper.name))
        lines = {
            keeper.steps_path: row_of(now, signals, bool(before["on"]), self._objective),
            keeper.market_path: f"{iso(now.time_s)},{lab.feeds.market_eur_mwh!r}\n",
        }
        if signals["replan"]:
            lines[keeper.folder.replans_path(keeper.name)] = json.dumps(signals["replan"]) + "\n"
        keeper.end_step(now.time_s, lines, lab.save_state())
        kept = "Control goes on, and rows wait in memory."
        problem = keeper.problem and f"The record cannot be written: {keeper.problem}. {kept}"
        lab.supervisor.note("disk", problem)
        return {}


class Recorder(RecorderSimulator):
    entity: ClassVar[Any] = _Recorder


Weather, Room = simulator("Weather", _Weather), simulator("Room", _Room)
Controller, Backup = simulator("Controller", _Controller), simulator("Backup", _Backup)
Heater, Twin = simulator("Heater", _Heater), simulator("Twin", _Twin)
