"""The program that steps an FMU, unpacked in its working folder."""

import ctypes
from pathlib import Path
from typing import Any

from heatlab.twin.core.worker import Channel, serve


class _Unit:
    """An initialised instance. A variable is given by its type and its reference."""

    def __init__(self, fmpy: Any, order: dict[str, Any]) -> None:
        folder = str(fmpy.extract(order["file"], str(Path("unit").absolute())))
        for resource, file in order.get("resources", {}).items():
            Path(file).replace(Path(folder, resource))
        for library, if_missing in order.get("libraries", []):
            _load(library, if_missing)
        description = fmpy.read_model_description(folder, validate=False)
        self._is_fmi2 = description.fmiVersion.startswith("2.")
        # Without debug logging, some units keep even their errors to themselves.
        self._fmu = fmu = fmpy.instantiate_fmu(
            folder, description, "CoSimulation", debug_logging=True, logger=_log
        )
        self._order, self._time_s = order, order["start_time_s"]
        for constant in order["constants"]:
            self._set(*constant)
        self._set_inputs(order["first_values"])
        times = {"startTime": self._time_s, "stopTime": order["stop_time_s"]}
        if self._is_fmi2:
            fmu.setupExperiment(**times)
            fmu.enterInitializationMode()
        else:
            fmu.enterInitializationMode(**times)
        fmu.exitInitializationMode()

    def outputs(self) -> list[float]:
        return [getattr(self._fmu, f"get{kind}")([at])[0] for kind, at in self._order["outputs"]]

    def step(self, values: list[float]) -> None:
        self._set_inputs(values)
        outcome = self._fmu.doStep(self._time_s, self._order["step_s"])
        if not self._is_fmi2 and outcome[1]:
            raise RuntimeError("it asked to end the simulation")
        self._time_s += self._order["step_s"]

    def end(self) -> None:
        self._fmu.terminate()
        self._fmu.freeInstance()

    def _set_inputs(self, values: list[float]) -> None:
        for (kind, reference), value in zip(self._order["inputs"], values, strict=True):
            self._set(kind, reference, value)

    def _set(self, kind: str, reference: int, value: Any) -> None:
        if kind == "Enumeration":
            kind = "Integer" if self._is_fmi2 else "Int64"
        if "Int" in kind or kind == "Boolean":
            value = int(value)
        getattr(self._fmu, f"set{kind}")([reference], [value])


def _load(library: str, if_missing: str) -> None:
    """Load a library, so that the unit's binary finds it wherever it lies."""
    try:
        ctypes.CDLL(library, ctypes.RTLD_GLOBAL)
    except OSError as error:
        raise RuntimeError(f"{error}\n{if_missing}") from None


def _log(*fields: Any) -> None:
    """Print a unit's message unless its status is OK. Both versions of FMI end on these fields."""
    status, _category, message = fields[-3:]
    if status and message:
        print(message.decode(errors="replace"))


def _work(channel: Channel) -> None:
    import fmpy

    channel.answer(None)
    if order := channel.receive():
        unit = _Unit(fmpy, order)
        channel.answer(unit.outputs())
        while values := channel.receive():
            unit.step(values)
            channel.answer(unit.outputs())
        unit.end()


if __name__ == "__main__":
    serve(_work)
