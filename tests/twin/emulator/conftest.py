import pytest
from home_assistant_server import HomeAssistant
from mosquitto_server import Mosquitto


@pytest.fixture(scope="module")
def running_home_assistant(tmp_path_factory):
    with HomeAssistant(tmp_path_factory.mktemp("emulation")) as server:
        yield server


@pytest.fixture
def home_assistant(running_home_assistant, monkeypatch):
    server = running_home_assistant
    if server.process is None:
        server.start()
    server.commands()  # those that an earlier test left
    for variable, secret in server.environment.items():
        monkeypatch.setenv(variable, secret)
    return server


@pytest.fixture
def mqtt(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture(
    params=["modbus", "mqtt", pytest.param("home_assistant", marks=pytest.mark.servers)]
)
def behind(request):
    """Return a function that makes the table of a lab whose devices all speak one protocol."""
    name = request.param
    links = {} if name == "modbus" else {name: request.getfixturevalue(name).link}

    def table(report_on_change=False, **heaters):
        heaters = {each: keys | {"link": name} for each, keys in (heaters or {"one": {}}).items()}
        keys = {"links": links, "sensor_link": name, "heaters": heaters}
        return keys | {"report_on_change": report_on_change}

    return table
