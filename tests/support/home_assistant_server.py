"""A real Home Assistant on loopback, which tests can kill and restart."""

from pathlib import Path

import httpx
import paho
from server_process import ServerProcess
from services import program
from waiting import eventually

_ROOT = Path(__file__).resolve().parents[2]
_PYTHON = _ROOT / ".venv-home-assistant" / "bin" / "python"
_LAUNCHER = _ROOT / "twin" / "emulator" / "home_assistant_launcher.py"


class HomeAssistant(ServerProcess):
    """Use as `with HomeAssistant(tmp_path) as server`. Its URL and tokens outlast a restart.

    `link` is its table, and `environment` holds the token once it has started.
    """

    def __init__(self, folder, fahrenheit=False):
        self.python = program(str(_PYTHON), install="run .ci/services")
        super().__init__(folder / "home-assistant")
        (self.folder / "deps").mkdir()
        self.options = ["--fahrenheit"] if fahrenheit else []
        self.url = f"http://127.0.0.1:{self.port}"
        self.link = {"protocol": "home-assistant", "url": self.url, "timeout_s": 60}

    @property
    def environment(self):
        return {"HOME_ASSISTANT_TOKEN": (self.folder / "token").read_text()}

    @property
    def user_token(self):
        """The token of a user who is no administrator."""
        return (self.folder / "user-token").read_text()

    def command(self):
        return [self.python, "-I", _LAUNCHER, self.folder, str(self.port), *self.options]

    def start(self):
        super().start()
        eventually(lambda: self._request("config")["state"] == "RUNNING")

    def install(self, package):
        """Load a package of watchdogs, in place of the last one."""
        self.call("emulated_lab.install", package=package)

    def connect(self, broker):
        """Set up its MQTT integration, with heatlab's own copy of the client library."""
        (self.folder / "deps" / "paho").symlink_to(Path(paho.__file__).parent)
        self.call("emulated_lab.connect", port=broker.port)

    def states(self):
        return {each["entity_id"]: each for each in self._request("states")}

    def pretend(self, entity, state, **attributes):
        """Show an entity that has no device behind it."""
        self._request(f"states/{entity}", {"state": state, "attributes": attributes})

    def call(self, action, **data):
        return self._request(f"services/{action.replace('.', '/')}", data)

    def state(self, entity):
        return self._request(f"states/{entity}")["state"]

    def show(self, entities):
        """Make entities report, as their devices would. The launcher has the keys of each."""
        self.call("emulated_lab.report", entities=entities)

    def commands(self):
        """Return the commands that entities got since the last call, as [entity, what, value]."""
        return self.call("emulated_lab.collect?return_response")["service_response"]["commands"]

    def _request(self, path, body=None):
        reply = httpx.request(
            "GET" if body is None else "POST",
            f"{self.url}/api/{path}",
            json=body,
            headers={"Authorization": f"Bearer {self.environment['HOME_ASSISTANT_TOKEN']}"},
            timeout=60,
            trust_env=False,
        )
        return reply.raise_for_status().json()
