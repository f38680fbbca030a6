"""One heater has one lab, however its server is spelt."""

import socket

import pytest

from heatlab import InputError
from heatlab.twin.core.settings import parse
from heatlab.twin.devices.settings import Devices
from heatlab.twin.live.claims import claimed

NAMES = {
    "broker.test": ["192.0.2.7", "2001:db8::7"],
    "alias.test": ["192.0.2.7"],
    "other.test": ["192.0.2.8"],
    "own.test": ["127.0.1.1"],
}


@pytest.fixture(autouse=True)
def resolver(monkeypatch):
    real = socket.getaddrinfo

    def resolve(host, port, **options):
        hosts = NAMES.get(host.lower().rstrip("."), [host])
        return [
            each for h in hosts for each in real(h, port, flags=socket.AI_NUMERICHOST, **options)
        ]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)


@pytest.fixture
def lab(tmp_path):
    def of(*servers):
        tables = {"links": {}, "heaters": {}}
        for name, server in zip("ab", servers, strict=False):
            host, _, port = server.partition(" ")
            tables["links"][name] = {"protocol": "mqtt", "host": host, "port": int(port or 1883)}
            tables["heaters"][name] = {"link": name, "topic": "t", "command_topic": str(tmp_path)}
        return parse(Devices, tables, table="live")

    return of


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("broker.test", "Broker.Test."),
        ("broker.test", "alias.test"),
        ("broker.test", "192.0.2.7"),
        ("broker.test", "2001:DB8:0:0:0:0:0:7"),
        ("alias.test", "::ffff:c000:207"),
        ("broker.test", "alias.test 8883"),
        ("unknown.test", "UNKNOWN.test."),
        ("localhost", "own.test"),
        ("localhost.", "0:0:0:0:0:0:0:1"),
        ("127.0.0.1", "127.1"),
        ("127.0.0.1", "0.0.0.0"),
    ],
)
def test_another_spelling_is_the_same_heater(lab, first, second):
    busy = pytest.raises(InputError, match="already in use by a running heatlab")
    with claimed(lab(first)), busy, claimed(lab(second)):
        pass
    with pytest.raises(InputError, match="the same device"), claimed(lab(first, second)):
        pass
    with claimed(lab(second)):  # neither refusal has left a claim behind
        pass


@pytest.mark.parametrize("other", ["other.test", "broker.test 1884", "localhost", "unknown.test"])
def test_another_server_has_other_heaters(lab, other):
    with claimed(lab("broker.test")), claimed(lab(other)):
        assert len(set(lab("broker.test", other).heater_addresses().values())) == 2
