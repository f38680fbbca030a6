"""The boxes of a lab that touch its devices, its controller's process or its folder."""

import json
from contextlib import suppress
from typing import Any, ClassVar

from heatlab.simulators.base import Entity, Now, Signals
from heatlab.simulators.controller import ControllerSimulator, keeps_map, observation_of
from heatlab.simulators.lab.site import Lab
from heatlab.simulators.recorder import HEATER_OFF, RecorderSimulator, checkpoint_of, row_of
from heatlab.simulators.supervised import sense, simulator
from heatlab.simulators.twin import TwinSimulator
from heatlab.twin.clock import STEP_S, iso
from heatlab.twin.errors import InputError
from heatlab.twin.feeds.extra import ObjectiveTable
from heatlab.twin.records import quality
from heatlab.twin.records.events import read_events
from heatlab.twin.safety.sensors import IRRADIANCE_W_M2, OUTDOOR_C, usable
from heatlab.twin.settings import parse
from heatlab.twin.span import Span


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
        keeper, full_w = self._lab.keeper, self._lab.supervisor.indoor.twin.full_w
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
