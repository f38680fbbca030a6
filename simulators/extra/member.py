"""One `[simulator.NAME]` at work for one controller: its wires, its faults and its state."""

import math
import shlex
from array import array
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

import numpy as np

from heatlab.simulators.extra.connection import CallError, Connection, Local, Remote
from heatlab.simulators.extra.guest import Guest, Setup, as_numbers
from heatlab.simulators.extra.outlook import spread
from heatlab.simulators.extra.table import FEEDS, FLOWS, FORECAST, FORECASTS, Input, SimulatorTable
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.layout import APPLIED, ROOM, Signals
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.time import STEP_S, Span, iso
from heatlab.twin.core.user_code import keywords_of, named_files
from heatlab.twin.plants.base import State
from heatlab.twin.records.checkpoints import pack, unpack

_BOUNDS = dict.fromkeys(FEEDS, (-1e5, 1e5)) | dict.fromkeys(FLOWS, (-1e7, 1e7))
_BOUNDS |= {name: ROOM[name].bounds for name in ("outdoor_c", "ghi_w_m2")} | {"pv_w": (-50, 1e7)}
_HINTS = {
    "pv_w": "; if its generation is negative, give the output a negative scale",
    "outdoor_c": "; for kelvin, give the output offset = -273.15",
}


def checked(name: str, value: Any) -> Any:
    """Return an output, or raise a CallError if heatlab reckons with it and it cannot be."""
    quantity = name.removeprefix(FORECAST)
    if (bounds := _BOUNDS.get(quantity)) is not None:
        for each in value if isinstance(value, list) else [value]:
            if math.isnan(each):
                raise CallError(f"gave {name} = nan, not a finite number")
            if not bounds[0] <= each <= bounds[1]:
                limits = f"{bounds[0]:,.0f} to {bounds[1]:,.0f}{_HINTS.get(quantity, '')}"
                raise CallError(f"gave {name} = {each:.6g}, outside {limits}")
    return value


class Member:
    """Each step is `begin`, then `finish`. Both return the outputs that are known by then."""

    def __init__(
        self, name: str, table: SimulatorTable, span: Span, state: State | None, keeps_past: bool
    ) -> None:
        """Start it, or go on from a state. One that saves none hears all its inputs again.

        Those would swell each checkpoint, so they are only kept with `keeps_past`.
        """
        self.table, self._name, self._key = table, name, f"simulator.{name}"
        actions = {each.attr: Input(signal=APPLIED + n) for n, each in table.actions.items()}
        self._wires = table.inputs | actions
        self._keeps_past = keeps_past
        self._forecasts = [name for name in table.outputs if name in FORECASTS]
        signals = [name for name in table.outputs if name not in FORECASTS]
        self._at_start = [name for name in signals if not table.is_over_step(name)]
        self._powers = {n: table.outputs[n].attr for n in signals if n.endswith("_w")}
        self._at_end = [n for n in signals if n not in (*self._at_start, *self._powers)]
        if state and not state.get("heard", self._wires).keys() >= self._wires.keys():
            state = None  # a fork has wired it anew
        self._zero_s: int = state["zero_s"] if state else span.start_s
        self._heard = {attr: array("d") for attr in self._wires}
        with self._explained(None):
            self._guest = Guest(self._connection(), self._setup(span))
        try:
            if state:
                self._restore(state, span.start_s)
        except BaseException:
            self.close()
            raise

    def begin(self, time_s: int, known: Signals) -> Signals:
        """Give it the newest value of each signal that it reads."""
        values = {}
        for attr, wire in self._wires.items():
            value = known.get(wire.signal)
            values[attr] = math.nan if value is None else float(value) * wire.scale + wire.offset
        with self._explained(time_s):
            self._hear(time_s, values)
            return self._outputs(self._at_start)

    def finish(self, time_s: int) -> Signals:
        """Let it go through the rest of the step."""
        with self._explained(time_s):
            means = self._guest.finish(time_s - self._zero_s, self._powers.values())
            powers = {name: self._scaled(name, means[attr]) for name, attr in self._powers.items()}
            return powers | self._outputs(self._at_end)

    def forecasts(self, time_s: int) -> dict[str, Floats]:
        """Return its newest forecasts over the coming 36 hours, by what they are of."""
        found = {}
        with self._explained(time_s):
            for name, values in self._outputs(self._forecasts).items():
                output = self.table.outputs[name]
                age_s = time_s - self._zero_s - self._guest.given_s[output.attr]
                found[name.removeprefix(FORECAST)] = spread(values, output.every_s, age_s)
        return found

    @property
    def saves(self) -> bool:
        """Whether it saves its own state."""
        return self._guest.saves

    def state(self) -> State | None:
        """Return its own state, or else all that it has heard, if that was kept."""
        if not self.saves and self._wires and not self._keeps_past:
            return None
        if not self.saves:
            heard = {attr: np.array(values) for attr, values in self._heard.items()}
            return {"zero_s": self._zero_s, "heard": heard}
        with self._explained("cannot save its state"):
            try:
                return {"zero_s": self._zero_s, "saved": unpack(pack(self._guest.state()))}
            except (TypeError, RecursionError) as error:
                raise CallError(f"answered save_state wrongly: {scrubbed(str(error))}") from None

    def close(self) -> None:
        """End it."""
        self._guest.close()

    def _connection(self) -> Connection:
        table = self.table
        if table.python:
            return Local(table.python, f"{self._key}.python", table.timeout_s)
        return Remote(shlex.split(table.cmd or ""), table.cwd, f"{self._key}.cmd", table.timeout_s)

    def _setup(self, span: Span) -> Setup:
        table, start = self.table, datetime.fromtimestamp(self._zero_s, UTC)
        stand_ins = {"%(start)s": f"{start:%Y-%m-%d %H:%M:%S}", "%(seed)s": span.seed}

        def filled(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: filled(item) for key, item in value.items()}
            if isinstance(value, list):
                return list(map(filled, value))
            file = next(named_files(value, table.cwd), None)
            return str(file) if file else stand_ins.get(value, value)

        lists = {table.outputs[name].attr for name in self._forecasts}
        return Setup(
            sid=self._name,
            tick_s=table.time_resolution,
            steps=(span.end_s - self._zero_s) // STEP_S + 1,  # an episode looks at one step more
            inputs=list(self._wires),
            outputs=[output.attr for output in table.outputs.values()],
            lists=lists - {o.attr for name, o in table.outputs.items() if name not in FORECASTS},
            needed={o.attr for name, o in table.outputs.items() if name in _BOUNDS},
            model=table.model,
            child=table.child,
            init=keywords_of(filled(table.init), f"{self._key}.init"),
            params=keywords_of(filled(table.params), f"{self._key}.params"),
        )

    def _restore(self, state: State, now_s: int) -> None:
        if ("saved" in state) != self.saves:
            raise InputError(f"{self._key}: {self.table.title} cannot go on from another's state")
        if self.saves:
            with self._explained("cannot go on from its state"):
                self._guest.load_state(state["saved"])
            return
        heard = {attr: state["heard"][attr].tolist() for attr in self._wires}
        for step, time_s in enumerate(range(self._zero_s, now_s, STEP_S)):
            with self._explained(time_s):
                self._hear(time_s, {attr: values[step] for attr, values in heard.items()})
                self._guest.finish(time_s - self._zero_s, ())

    def _hear(self, time_s: int, values: Mapping[str, float]) -> None:
        for attr, value in values.items() if self._keeps_past else ():
            self._heard[attr].append(value)
        self._guest.begin(time_s - self._zero_s, {a: v for a, v in values.items() if v == v})

    def _outputs(self, names: list[str]) -> Signals:
        values, outputs = self._guest.values, self.table.outputs
        given = (name for name in names if outputs[name].attr in values)
        return {name: self._scaled(name, values[outputs[name].attr]) for name in given}

    def _scaled(self, name: str, value: Any) -> Any:
        output = self.table.outputs[name]
        if isinstance(value, list):
            return checked(name, [each * output.scale + output.offset for each in value])
        return checked(name, value * output.scale + output.offset + 0.0)

    @contextmanager
    def _explained(self, when: int | str | None) -> Iterator[None]:
        try:
            yield
        except CallError as error:
            if when is None:
                raise InputError(f"{self._key}: {self.table.title} {error}") from error.__cause__
            self.close()
            when = when if isinstance(when, str) else f"failed at the step {iso(when)}"
            message = f"{self._key}: {self.table.title} {when}: it {error}"
            raise HeatlabError(message) from error.__cause__


class FromWorld:
    """Stands for the simulators of a user's own world, whose values arrive as the signal `fed`."""

    def __init__(self, table: SimulatorTable) -> None:
        self.table = table
        self._fed: Signals = {}

    def begin(self, time_s: int, known: Signals) -> Signals:
        """Check what has arrived."""
        if (fed := known.get("fed")) is None:
            raise InputError(
                f"{', '.join(self.table.outputs)} came from your own mosaik world, "
                f"so only that world can run this again"
            )
        try:
            self._fed = {
                name: checked(name, as_numbers(name, value, name in FORECASTS))
                for name, value in fed.items()
            }
        except CallError as error:
            raise HeatlabError(f"at the step {iso(time_s)}, your world {error}") from None
        return self._those(over_step=False)

    def finish(self, time_s: int) -> Signals:
        """Return the powers."""
        return self._those(over_step=True)

    def forecasts(self, time_s: int) -> dict[str, Floats]:
        """Return the forecasts, which begin with this step."""
        given = self._fed.keys() & set(FORECASTS)
        return {name.removeprefix(FORECAST): spread(self._fed[name]) for name in given}

    def state(self) -> None:
        """Return nothing, as only the world could go on."""

    def close(self) -> None:
        """Do nothing: the world ends its own simulators."""

    def _those(self, over_step: bool) -> Signals:
        return {
            name: value
            for name, value in self._fed.items()
            if name not in FORECASTS and self.table.is_over_step(name) == over_step
        }
