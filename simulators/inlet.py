"""The box through which a user's own world gives a run its weather, prices and other signals."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import mosaik_api_v3

from heatlab.simulators.base import ticks_of
from heatlab.simulators.extra.connection import CallError
from heatlab.simulators.extra.guest import as_numbers
from heatlab.simulators.extra.table import FLOWS, FORECASTS
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.layout import Signals


class InletSimulator(mosaik_api_v3.Simulator):
    """Gathers the newest value of each input as its one output, `fed`."""

    def __init__(self) -> None:
        super().__init__({"type": "time-based", "models": {}})
        self._fed: dict[str, Signals] = {}
        self._sent: dict[tuple[str, str], dict[str, Any]] = {}

    def init(
        self,
        sid: str,
        time_resolution: float = 1.0,
        *,
        names: Sequence[str],
        constants: Mapping[str, float],
        at_end: Callable[[], None],
    ) -> dict[str, Any]:
        self._names, self._constants, self._at_end = names, constants, at_end
        self._sid, self._ticks = sid, ticks_of(sid, time_resolution)
        attrs = [*names, "fed"]
        self.meta["models"]["Inlet"] = {"public": True, "params": ["name"], "attrs": attrs}
        return self.meta

    def create(self, num: int, model: str, name: str) -> list[dict[str, str]]:
        self._fed[name] = dict(self._constants)
        return [{"eid": name, "type": model}]

    def step(self, time: int, inputs: dict[str, Any], max_advance: int) -> int:
        for eid, fed in self._fed.items():
            for name in self._names:
                sent = self._sent.setdefault((eid, name), {})
                arrived = inputs.get(eid, {}).get(name, {})
                sent |= {source: value for source, value in arrived.items() if value is not None}
                if sent:
                    fed[name] = self._value(name, sent)
                elif name not in FORECASTS:
                    raise InputError(
                        f"{self._sid}.{eid} has no value for its input {name}; connect one of "
                        f"your entities to it, with initial_data if that is time-shifted"
                    )
        return time + self._ticks

    def get_data(self, outputs: dict[str, list[str]]) -> dict[str, Signals]:
        return {eid: {"fed": dict(self._fed[eid])} for eid in outputs}

    def finalize(self) -> None:
        if hasattr(self, "_at_end"):
            self._at_end()

    def _value(self, name: str, sent: dict[str, Any]) -> Any:
        if len(sent) > 1 and name not in FLOWS:
            raise InputError(f"{name} is connected to {' and '.join(sent)}; it takes one source")
        values = []
        for source, value in sent.items():
            try:
                values.append(as_numbers(name, value, name in FORECASTS))
            except CallError as error:
                raise InputError(f"{source} {error}") from None
        return sum(values) if name in FLOWS else values[0]
