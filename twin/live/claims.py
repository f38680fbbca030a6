"""Keeping two processes of one machine off one heater, whatever their folders."""

import errno
import hashlib
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import combinations
from pathlib import Path

from heatlab.twin.core.addresses import aliases
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import locked
from heatlab.twin.devices.settings import Devices


def identities(devices: Devices) -> dict[str, set[str]]:
    """Return each heater's address under every name of its server. A shared one means the same."""
    links = {heater.link for heater in devices.commanded.values()}
    hosts = {link: aliases(devices.links[link].server[0]) for link in links}
    return {
        name: {devices.heater_address(name, host) for host in hosts[heater.link]}
        for name, heater in devices.commanded.items()
    }


@contextmanager
def claimed(devices: Devices) -> Iterator[None]:
    """Hold every heater, or raise an InputError. The system frees them if the process dies."""
    found, table = identities(devices), "live.controls" if devices.controls else "live.heaters"
    for one, other in combinations(found, 2):
        if shared := found[one] & found[other]:
            both = f"{one} and {other}" if devices.controls else "both heaters"
            raise InputError(f"{table}: {both} are the same device, {min(shared)}")
    with ExitStack() as stack:
        for name, addresses in found.items():
            for address in sorted(addresses):
                key = f"heatlab-{hashlib.sha256(address.encode()).hexdigest()[:32]}"
                if_busy = f"{table}.{name}: {address} is already in use by a running heatlab"
                stack.enter_context(_held(key, if_busy))
        yield


@contextmanager
def _held(key: str, if_busy: str) -> Iterator[None]:
    if sys.platform != "linux":
        with locked(Path(tempfile.gettempdir(), f"{key}.lock"), if_busy):
            yield
        return
    # A name without a file is the same for every user, and for a service with a /tmp of its own.
    with socket.socket(socket.AF_UNIX) as name:
        try:
            name.bind(f"\0{key}")
        except OSError as error:
            raise InputError(if_busy) if error.errno == errno.EADDRINUSE else error from None
        yield
