"""The box that prices each step, and gives its row, replan and checkpoint to the record."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from heatlab.simulators.base import Entity, Now, Ports, StepSimulator
from heatlab.twin.core.files import append_whole
from heatlab.twin.core.layout import ROOM, Layout, Signals
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import Span
from heatlab.twin.feeds.prices import ObjectiveTable
from heatlab.twin.home.tariff import Tariff
from heatlab.twin.records.checkpoints import Checkpoint, from_text
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.lines import Checksums
from heatlab.twin.records.series import SeriesWriter
from heatlab.twin.records.steps import format_row, header, row_values
from heatlab.twin.records.totals import Tally, write_homes

HEATER_OFF = {"on": False, "power_w": 0.0}
_MONEY = ("cost_eur", "objective_eur")  # in a wired world, every column is an output


@dataclass(slots=True)
class Entry:
    """What a step adds to the record."""

    row: str  # a line of steps.csv
    replan: str | None  # a line of replans.jsonl
    checkpoint: Checkpoint | None
    heater: Signals  # what it did, which the next step has to know


class Record(Protocol):
    """Where the steps of one controller are kept."""

    def add(self, now: Now, entry: Entry) -> None:
        """Keep a step."""


class _Files:
    """A simulation's record. A write that fails ends the run."""

    def __init__(self, run: RunFolder, name: str, layout: Layout) -> None:
        self._checkpoints = run.checkpoints(name)
        self._steps, self._replans = run.steps_path(name), run.replans_path(name)
        self._steps.parent.mkdir(parents=True, exist_ok=True)
        self._checksums = Checksums(self._steps.parent)
        for path in (self._steps, self._replans):
            path.touch()
        if not self._steps.stat().st_size:
            append_whole(self._steps, header(layout).encode())

    def add(self, now: Now, entry: Entry) -> None:
        if entry.checkpoint:
            checksums = self._checksums.before(now.time_s)
            replace(entry.checkpoint, checksums=checksums).write(self._checkpoints)
        if entry.replan:
            append_whole(self._replans, entry.replan.encode())
        # Row by row, so that a reader is never more than a step behind and a kill loses nothing.
        append_whole(self._steps, entry.row.encode())


class FleetFiles:
    """What a fleet's record has beside its rows: each home's scores, and some homes' series."""

    def __init__(self, tally: Tally, series: SeriesWriter, homes_path: Path) -> None:
        self.tally, self._series, self._path, self._is_written = tally, series, homes_path, True

    def add(self, time_s: int, row: Signals) -> Signals:
        """Take a step's columns for each home, and return the fleet's."""
        self._is_written = False
        self._series.add(time_s, row)
        return self.tally.add(time_s, row)

    def write(self) -> None:
        """Bring the files up to date."""
        if not self._is_written:
            self._series.write()
            write_homes(self._path, self.tally.table())
        self._is_written = True


class _Recorder(Entity):
    params = ("name", "folder", "objective", "_state", "_layout", "_record", "_tariff", "_fleet")

    def __init__(
        self,
        span: Span,
        name: str,
        folder: str,
        objective: dict[str, Any] | None = None,
        _state: Signals | None = None,
        _layout: Layout = ROOM,
        _record: Record | None = None,
        _tariff: Tariff | None = None,
        _fleet: FleetFiles | None = None,
    ) -> None:
        self._heater, self._layout = _state or HEATER_OFF, _layout
        self._fleet, self._last_step = _fleet, span.steps - 1
        rates = parse(ObjectiveTable, objective or {}, table="objective")
        self._tariff = _tariff or Tariff(rates, self._heater)
        self._record = _record or _Files(RunFolder(Path(folder)), name, _layout)

    @staticmethod
    def ports(layout: Layout) -> Ports:
        columns = (signal.name for signal in layout.of_a_home if signal.role != "score")
        states = ("replan", "room_state", "controller_state", "twin_state", "grid_state")
        return Ports(
            (*columns, "extra_eur_mwh", "quality"),
            (),
            states,
            (*_MONEY, *layout.select("total").names),
        )

    def step(self, now: Now, signals: Signals) -> Signals:
        checkpoint = self._checkpoint(now, signals) if signals.get("room_state") else None
        values = row_values(now.time_s, signals, self._tariff, self._layout.of_a_home)
        if self._fleet:
            values = self._fleet.add(now.time_s, values)
        row = format_row(now.time_s, values, self._layout)
        replan = json.dumps(signals["replan"]) + "\n" if signals.get("replan") else None
        self._heater = {"on": signals["applied"], "power_w": signals["power_w"]}
        for name in self._layout.carried:
            self._heater[name] = signals[name]
        self._record.add(now, Entry(row, replan, checkpoint, self._heater))
        if now.step == self._last_step:  # a user's world may go on
            self.close()
        return values

    def close(self) -> None:
        if self._fleet:
            self._fleet.write()

    def _checkpoint(self, now: Now, signals: Signals) -> Checkpoint:
        controller, twin = signals["controller_state"], signals.get("twin_state")
        heater = self._heater | self._tariff.state()
        if self._fleet:
            self._fleet.write()
            heater["fleet"] = self._fleet.tally.state()
        return Checkpoint(
            time_s=now.time_s,
            heater=heater,
            controller=controller and from_text(controller),
            twin=twin and from_text(twin),
            grid=(grid := signals.get("grid_state")) and from_text(grid),
            **signals["room_state"],
        )


class RecorderSimulator(StepSimulator):
    """Writes a row for each entity at each step, once the step's power is known.

    Parameters
    ----------
    folder : str
        Where it writes `NAME/steps.csv`.
    objective : dict, optional
        The scenario's table of this name.

    Attributes
    ----------
    indoor_c, measured_c, outdoor_c, low_c, high_c, ghi_w_m2, price_eur_mwh, power_w : float
        Inputs. The columns of `steps.csv`, each in the unit that its name ends in.
    requested, applied : bool
        Inputs. What was asked for, and what the heater did.
    extra_eur_mwh : float, quality : str
        Optional inputs. What the objective adds to the price, and the step's quality.

    Examples
    --------
    >>> import heatlab
    >>> box = heatlab.RecorderSimulator()
    >>> _ = box.init("Recorder", 300, start="2024-12-01", days=1)
    >>> _ = box.create(1, "Recorder", name="a", folder="record")
    >>> given = dict.fromkeys(("indoor_c", "measured_c", "low_c", "high_c"), 21.0)
    >>> given |= {"outdoor_c": 5.0, "ghi_w_m2": 0.0, "requested": True, "applied": True}
    >>> given |= {"power_w": 6000.0, "price_eur_mwh": 500.0}
    >>> _ = box.step(0, {"a": {key: {"source": value} for key, value in given.items()}}, 1)
    >>> import pandas
    >>> pandas.read_csv("record/a/steps.csv")["cost_eur"].tolist()
    [0.25]
    """

    model, entity = "Recorder", _Recorder

    def init(
        self,
        sid: str,
        time_resolution: float = 1.0,
        *arguments: Any,
        _after_step: Callable[[], None] = lambda: None,
        **keys: Any,
    ) -> dict[str, Any]:
        self._after_step = _after_step
        return super().init(sid, time_resolution, *arguments, **keys)

    def step(self, time: int, inputs: dict[str, Any], max_advance: int) -> int:
        following = super().step(time, inputs, max_advance)
        self._after_step()
        return following
