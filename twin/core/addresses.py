"""Network addresses, and which of them mean the same machine."""

import socket
import threading
from contextlib import suppress
from ipaddress import IPv6Address, ip_address

_THIS_MACHINE = "127.0.0.1"
_RESOLVER_S = 10


def is_loopback(host: str) -> bool:
    """Tell whether a name or an address is that of this machine alone."""
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def plain_host(host: str) -> str:
    """Return one spelling for all that mean the same without asking a resolver."""
    host = host.lower().rstrip(".")
    with suppress(ValueError):
        address = ip_address(host.partition("%")[0])
        host = str((isinstance(address, IPv6Address) and address.ipv4_mapped) or address)
    return _THIS_MACHINE if is_loopback(host) else host


def aliases(host: str) -> set[str]:
    """Return a host and each address that it has now. All of this machine's count as one."""
    found = {plain_host(host)}

    def resolve() -> None:
        with suppress(OSError, UnicodeError):
            for family, *_, place in socket.getaddrinfo(host, 0, type=socket.SOCK_DGRAM):
                found.add(_THIS_MACHINE if _is_own(family, place) else plain_host(str(place[0])))

    resolver = threading.Thread(target=resolve, daemon=True)
    resolver.start()
    resolver.join(_RESOLVER_S)
    return set(found)


def _is_own(family: int, place: tuple[object, ...]) -> bool:
    """A socket can be bound only to an address of this machine. Nothing is sent."""
    with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.bind(place)
        return True
    return False
