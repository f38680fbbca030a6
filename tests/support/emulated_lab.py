"""An emulated lab in constant weather, and the hardware that reaches it."""

import time
from contextlib import contextmanager

from homes_plant import COMFORT, home_of

from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import Span
from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.devices.settings import Devices
from heatlab.twin.emulator.lab import EmulatedLab
from heatlab.twin.emulator.settings import Emulation
from heatlab.twin.home.guard import Comfort
from heatlab.twin.plants.room import Room


@contextmanager
def emulated(emulation=None, room=None, comfort=None, outdoor_c=0.0, state=None):
    """Yield the lab and its hardware, which is in shadow mode and counts ages in the lab's time."""
    comfort = parse(Comfort, comfort or {})
    tables = parse(Emulation, emulation or {}), parse(Room, room or {}), comfort, Span()
    with (
        EmulatedLab(*tables, lambda _: (outdoor_c, 0.0), state) as lab,
        Hardware(lab.devices(), comfort.cooling, lab.now_s) as hardware,
    ):
        lab.announce()
        yield lab, hardware


@contextmanager
def emulated_home(emulation=None, changes=None, state=None):
    """Likewise for the reference home with PV, load and a battery. Its hardware may command."""
    home = home_of({"pv": {"peak_w": 5000}, "load": {}, "battery": {}} | (changes or {}))
    tables = parse(Emulation, emulation or {}), home, COMFORT, Span()
    with (
        EmulatedLab(*tables, lambda _: (2.0, 300.0), state) as lab,
        Hardware(lab.devices(), now_s=lab.now_s, home=home.nameplate(COMFORT)) as hardware,
    ):
        lab.announce()
        lab.home = home
        hardware.allow_commands()
        yield lab, hardware


def hardware_of(link, indoor, heaters, cooling=False, now_s=time.time, state=None, **sensors):
    """Return the hardware of devices that are all on one link."""

    def linked(keys):
        meter = {"power": linked(keys["power"])} if "power" in keys else {}
        return {"link": "only"} | keys | meter

    tables = {
        "links": {"only": link},
        "sensors": {role: linked(keys) for role, keys in (sensors | {"indoor": indoor}).items()},
        "heaters": {name: linked(keys) for name, keys in heaters.items()},
    }
    return Hardware(parse(Devices, tables, table="live"), cooling, now_s, "live", state, now_s)
