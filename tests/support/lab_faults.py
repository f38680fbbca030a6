"""Faults that only a lab's insides can give. Each lasts as long as its `monkeypatch`."""

from heatlab.controllers.proxy import Proxy
from heatlab.twin.devices.broker import Session
from heatlab.twin.devices.driver import DeviceError, FailSafeError
from heatlab.twin.devices.modbus import Modbus
from heatlab.twin.devices.mqtt import _client_id
from heatlab.twin.emulator.room import Relay
from heatlab.twin.live import state
from heatlab.twin.live.supervisor import Supervisor


def miscount_timers(monkeypatch, factor):
    """Let each emulated relay run its timer for this many times as long as it is told."""
    receive = Relay.receive

    def miscounting(relay, what, value, time_s):
        receive(relay, what, int(value * factor) if what == "timer" else value, time_s)

    monkeypatch.setattr(Relay, "receive", miscounting)


def before_the_controller_starts(monkeypatch, action):
    """Do something in the midst of a lab's start."""
    start = Proxy.start
    monkeypatch.setattr(Proxy, "start", lambda proxy: (action(), start(proxy)))


def fill_the_disk(monkeypatch):
    """Let each write fail that needs new space."""

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(state, "append_whole", full)
    monkeypatch.setattr(state, "write_atomically", full)


def fail_to_release_the_first_heater(monkeypatch):
    """Return a list that gets the heater of each attempt to hand one back."""
    release, tries = Modbus.release, []

    def fail_for_one(driver, heater):
        tries.append(heater.target)
        if heater.target == tries[0]:
            raise DeviceError("it does not answer")
        release(driver, heater)

    monkeypatch.setattr(Modbus, "release", fail_for_one)
    return tries


def fail_to_read_heaters(monkeypatch, when, **details):
    """Let a heater give no answer whenever `when()` holds."""
    read = Modbus.read_heater

    def failing(driver, heater):
        if when():
            raise DeviceError("it does not answer", **details)
        return read(driver, heater)

    monkeypatch.setattr(Modbus, "read_heater", failing)


def find_fail_safes_lacking(monkeypatch, reasons):
    """Let each heater fail its check for as long as this list holds a reason."""

    def check(*_):
        if reasons:
            raise FailSafeError(reasons[0])

    monkeypatch.setattr(Modbus, "check_heater", check)


def release_the_heater(monkeypatch, when):
    """Leave the heater to its own thermostat in the steps in which `when()` holds."""
    decide = Supervisor.decide

    def releasing(supervisor, *arguments):
        decision = decide(supervisor, *arguments)
        supervisor.released = frozenset(["heater"] * when())
        return decision

    monkeypatch.setattr(Supervisor, "decide", releasing)


def oust_from_the_broker(devices):
    """Connect to the test's broker under the lab's own id, so that it sends the lab's last will."""
    session = Session(
        devices.links["broker"], client_id=_client_id(devices.heaters["heater"].target)
    )
    session.sync()
    session.close(keep_will=False)
