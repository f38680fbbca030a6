"""Simulators that do nothing, with the attributes of heatlab's: what mosaik itself costs."""

import pkgutil
from typing import Any

import mosaik_api_v3

from heatlab.scenarios.run.world import SIMULATORS
from heatlab.simulators.base import BUNDLE

_REAL = {model: pkgutil.resolve_name(where) for model, where in SIMULATORS.items()}


class Empty(mosaik_api_v3.Simulator):
    """Stands in for the simulator whose id it is started with."""

    def __init__(self) -> None:
        super().__init__({})

    def init(self, sid: str, time_resolution: float = 1.0, **params: Any) -> dict[str, Any]:
        self._after_step = params.get("_after_step", lambda: None)
        ports = _REAL[sid].entity.ports(params["_layout"])
        self._outputs = dict.fromkeys(ports.outputs + ports.own_outputs, 0.0)
        if params["_layout"].actions:
            self._outputs = self._outputs | {BUNDLE: self._outputs}
        return _REAL[sid]().init(sid, time_resolution, **params)

    def create(self, num: int, model: str, **params: Any) -> list[dict[str, str]]:
        return [{"eid": "only", "type": model}]

    def step(self, time: int, inputs: dict[str, Any], max_advance: int) -> int:
        self._after_step()
        return time + 1

    def get_data(self, outputs: dict[str, list[str]]) -> dict[str, Any]:
        return {"only": self._outputs}
