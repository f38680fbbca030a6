"""The program that steps EnergyPlus, on the building and weather in its working folder."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from heatlab.twin.core.worker import Channel, serve

IDF, EPW = "room.idf", "weather.epw"
OUTDOOR = ["Environment", "Site Outdoor Air Drybulb Temperature"]
_WEATHER_RUN = 3  # the kind of simulation that is neither sizing nor a design day
# What warms a cubic metre of bare air by a kelvin in a step. No zone is quicker than its air, so
# a controller with this gain is stable in any.
_AIR_W_K_M3 = 4.0
_MOST_ERROR_LINES = 12


class _Engine:
    """Goes through the days before the run, and then takes a value for each input at each step.

    An input is an actuator's name, type and control. An output is a variable's key and name, or a
    meter's name. With `hold`, the first input keeps the first output at `initial_c` until the run.
    """

    def __init__(self, channel: Channel, api: Any, order: dict[str, Any]) -> None:
        self._channel, self._api, self._order = channel, api, order
        self._data, self._state = api.exchange, api.state_manager.new_state()
        self._sensors: list[tuple[Callable[[Any, int], float], int]] = []
        self._lead_steps = order["lead_steps"]
        self._holding_w = self._error_k = 0.0

    def run(self) -> None:
        runtime, state = self._api.runtime, self._state
        runtime.set_console_output_status(state, False)
        for output in self._order["outputs"]:
            if len(output) > 1:
                self._data.request_variable(state, *reversed(output))
        # From any later callback, the heat would arrive a step late.
        runtime.callback_begin_zone_timestep_before_set_current_weather(
            state, self._guarded(self._begin)
        )
        runtime.callback_end_zone_timestep_after_zone_reporting(state, self._guarded(self._end))
        runtime.run_energyplus(state, ["-w", EPW, IDF])
        self._channel.fail(_errors(), bad_input=not self._sensors)

    def _guarded(self, callback: Callable[[], None]) -> Callable[[object], None]:
        """EnergyPlus would print an exception and go on."""

        def guarded(_: object) -> None:
            try:
                if self._data.api_data_fully_ready(self._state):
                    callback()
            except Exception as error:
                self._channel.fail(repr(error))

        return guarded

    def _begin(self) -> None:
        if self._order["only_check"]:
            self._connect()
            self._channel.answer(None)
            os._exit(0)
        if self._data.kind_of_sim(self._state) != _WEATHER_RUN:
            return
        if not self._sensors:
            self._connect()
        if self._lead_steps and not self._order["hold"]:
            return
        values = (self._holding_w, 0.0) if self._lead_steps else self._channel.receive()
        if values is None:
            os._exit(0)
        for actuator, value in zip(self._actuators, values, strict=True):
            self._data.set_actuator_value(self._state, actuator, float(value))

    def _end(self) -> None:
        if not self._sensors or self._data.kind_of_sim(self._state) != _WEATHER_RUN:
            return
        readings = [read(self._state, handle) for read, handle in self._sensors]
        if self._lead_steps:
            if self._order["hold"]:
                self._hold(readings[0], **self._order["hold"])
            self._lead_steps -= not self._data.warmup_flag(self._state)
        if not self._lead_steps:
            self._channel.answer(readings)

    def _hold(self, indoor_c: float, initial_c: float, heat_w: float) -> None:
        error_k = initial_c - indoor_c
        change_w = _AIR_W_K_M3 * self._volume_m3 * (error_k - self._error_k / 2)
        self._holding_w = min(max(self._holding_w + change_w, -heat_w), heat_w)
        self._error_k = error_k

    def _connect(self) -> None:
        data, state, order = self._data, self._state, self._order
        self._actuators = [
            self._found(data.get_actuator_handle(state, *rest, name), "Actuator", [name, *rest])
            for name, *rest in order["inputs"]
        ]
        for output in order["outputs"]:
            if len(output) > 1:
                handle = data.get_variable_handle(state, *reversed(output))
                sensor = data.get_variable_value, self._found(handle, "OutputVariable", output)
            else:
                handle = data.get_meter_handle(state, *output)
                sensor = data.get_meter_value, self._found(handle, "OutputMeter", output)
            self._sensors.append(sensor)
        if order["hold"]:
            zone = order["outputs"][0][0]
            volume = data.get_internal_variable_handle(state, "Zone Air Volume", zone)
            self._volume_m3 = data.get_internal_variable_value(state, volume)

    def _found(self, handle: int, kind: str, fields: list[str]) -> int:
        if handle == -1:
            from heatlab.twin.plants.foreign import nearest  # slow to import

            names = [
                ",".join([each.key, each.name, each.type] if kind == "Actuator" else [each.key])
                for each in self._data.get_api_data(self._state)
                if each.what == kind
            ]
            # It lists only the variables that were asked for.
            hint = "" if kind == "OutputVariable" else f"; {nearest(','.join(fields), names)}"
            what = kind.removeprefix("Output").lower()
            self._channel.fail(f"it has no {what} {','.join(fields)!r}{hint}", bad_input=True)
        return handle


def _errors() -> str:
    """Return what EnergyPlus holds to be severe or fatal, with the lines that explain it."""
    path = Path("eplusout.err")
    text = path.read_text(errors="replace") if path.exists() else ""
    found = re.findall(r"\*\* +(?:Severe|Fatal) +\*\*.*(?:\n *\*\* +~~~.*)*", text)
    lines = [" ".join(line.split()) for line in "\n".join(found).splitlines()]
    if len(lines) > _MOST_ERROR_LINES:
        lines[_MOST_ERROR_LINES - 1 : -1] = ["..."]
    return "\n  ".join(["it reports", *lines]) if lines else "it ended before the run did"


def _work(channel: Channel) -> None:
    from pyenergyplus.api import EnergyPlusAPI

    api = EnergyPlusAPI()
    channel.answer(None)
    if order := channel.receive():
        _Engine(channel, api, order).run()


if __name__ == "__main__":
    serve(_work)
