"""The recorder, which writes a controller's rows, replans and checkpoints to the run folder."""

import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from heatlab.simulators.base import Entity, Now, Signals, StepSimulator
from heatlab.twin.core.files import append_whole
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import Span
from heatlab.twin.feeds.prices import ObjectiveTable
from heatlab.twin.home.tariff import Objective, Tariff
from heatlab.twin.records.checkpoints import Checkpoint, from_text
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.lines import Checksums
from heatlab.twin.records.steps import HEADER, format_row, row_values

HEATER_OFF = {"on": False, "power_w": 0.0}


def row_of(now: Now, signals: Signals, was_on: bool, objective: Objective) -> str:
    """Return a step's line of `steps.csv`."""
    return format_row(now.time_s, row_values(signals, Tariff(objective, {"on": was_on})))


def checkpoint_of(now: Now, signals: Signals, heater: Signals) -> Checkpoint:
    """Return the states that the other boxes have sent, with the heater's of the step before."""
    saved, twin = signals["controller_state"], signals.get("twin_state")
    return Checkpoint(
        time_s=now.time_s,
        room=signals["room_state"],
        backup=signals["backup_state"],
        heater=heater,
        controller=saved and from_text(saved),
        twin=twin and from_text(twin),
    )


class _Recorder(Entity):
    params = ("name", "folder", "objective", "_state")
    inputs = (
        *("indoor_c", "measured_c", "outdoor_c", "ghi_w_m2", "price_eur_mwh", "extra_eur_mwh"),
        *("low_c", "high_c", "requested", "applied", "power_w", "quality"),
        *("replan", "room_state", "backup_state", "controller_state", "twin_state"),
    )

    def __init__(
        self,
        span: Span,
        name: str,
        folder: str,
        objective: dict[str, Any] | None = None,
        _state: Signals | None = None,
    ) -> None:
        self._objective = parse(ObjectiveTable, objective or {}, table="objective")
        self._heater: Signals = _state or HEATER_OFF
        run = RunFolder(Path(folder))
        self._checkpoints = run.checkpoints(name)
        self._steps, self._replans = run.steps_path(name), run.replans_path(name)
        self._steps.parent.mkdir(parents=True, exist_ok=True)
        self._checksums = Checksums(self._steps.parent)
        for path in (self._steps, self._replans):
            path.touch()
        if not self._steps.stat().st_size:
            append_whole(self._steps, HEADER.encode())

    def step(self, now: Now, signals: Signals) -> Signals:
        if now.checkpoints and "room_state" in signals:
            checkpoint = checkpoint_of(now, signals, self._heater)
            checksums = self._checksums.before(now.time_s)
            replace(checkpoint, checksums=checksums).write(self._checkpoints)
        if signals.get("replan"):
            append_whole(self._replans, json.dumps(signals["replan"]).encode() + b"\n")
        # Row by row, so that a reader is never more than a step behind and a kill loses nothing.
        row = row_of(now, signals, self._heater["on"], self._objective)
        append_whole(self._steps, row.encode())
        self._heater = {"on": signals["applied"], "power_w": signals["power_w"]}
        return {}


class RecorderSimulator(StepSimulator):
    """Writes a row for each entity at each step, once the step's power is known."""

    model = "Recorder"
    entity: ClassVar[Any] = _Recorder

    def init(
        self,
        sid: str,
        time_resolution: float = 1.0,
        _first_step: int = 0,
        _clock: Callable[[], Now] | None = None,
        _after_step: Callable[[], None] = lambda: None,
        **span: Any,
    ) -> dict[str, Any]:
        self._after_step = _after_step
        return super().init(sid, time_resolution, _first_step, _clock, **span)

    def step(self, time: int, inputs: dict[str, Any], max_advance: int) -> int:
        following = super().step(time, inputs, max_advance)
        self._after_step()
        return following
