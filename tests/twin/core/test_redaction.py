import pytest

from heatlab.twin.core import log
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.settings import secret


@pytest.fixture(autouse=True)
def nothing_read_yet(monkeypatch):
    monkeypatch.setattr(log, "_known", set())


@pytest.mark.parametrize(
    "text",
    [
        "403 for url 'https://api.example/v1?zone=BE&access_token=hunter2&day=1'",
        "https://api.example/v1?key=hunter2",
        "cannot reach mqtt://lab:hunter2@broker:1883",
        "{'Authorization': 'Bearer hunter2', 'Accept': '*/*'}",
        "Illegal header value b'Bearer hunter2hunter2'",
        '{"password": "my hunter2 here"}',
        "Client(api_key='hunter2')",
        "wrong password: hunter2",
        "eyJhbGciOiJIUzI1NiJ9.hunter2.abc is expired",
        "refused sk-4f9hunter2Qx81bT0aZ77mK",
        "https://hooks.example/services/T0/B0/4f9hunter2Qx81bT0aZ77mK",
    ],
)
def test_what_has_the_shape_of_a_secret_is_hidden(text):
    assert "hunter2" not in scrubbed(text) and "***" in scrubbed(text)
    assert scrubbed(scrubbed(text)) == scrubbed(text)


@pytest.mark.parametrize(
    "text",
    [
        "token_env: the environment variable HOME_ASSISTANT_TOKEN is not set",
        "controller.mine.api_key: unknown key; did you mean hours?",
        'token_env = "INFLUXDB_TOKEN"',
        "KeyError: 'price_eur_mwh' (mine.py, line 4)",
        "zigbee2mqtt/0x00158d0001a2b3c4/set was silent at 2024-12-02T01:00:00Z",
        "The steps are in /tmp/4f9a8b7c6d5e4f3a2b1c0d9e/run",
        "The page is at http://127.0.0.1:8123/status",
    ],
)
def test_ordinary_messages_stay_whole(text):
    assert scrubbed(text) == text


def test_a_secret_that_was_read_is_hidden_in_each_spelling(monkeypatch):
    monkeypatch.setenv("LAB", "me:a b/c")
    secret("LAB", "password_env")
    assert scrubbed("me:a b/c, me%3Aa%20b%2Fc, bWU6YSBiL2M=, a b/c") == "***, ***, ***, ***"


def test_a_variable_counts_by_its_name_and_a_short_one_only_as_a_word(monkeypatch):
    for name, value in {"MQTT_PASSWORD": "heat", "SORT_KEY": "price", "ROOM": "attic"}.items():
        monkeypatch.setenv(name, value)
    assert scrubbed("heat, heater, price, attic") == "***, heater, price, attic"
