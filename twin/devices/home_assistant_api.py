"""Requests to Home Assistant's REST API."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any

import httpx
from pydantic import field_validator

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.settings import FilePath, Variable, matching, secret
from heatlab.twin.core.time import DAY_S, HOUR_S
from heatlab.twin.devices.driver import (
    DeviceError,
    LinkError,
    LinkTable,
    SetUpError,
    cause_of,
    tls_context,
)

# Each refused request is a failed login. These add up to a ban, and no later success undoes them.
_WAITS_AFTER_REFUSALS_S = (HOUR_S / 4, 6 * HOUR_S, 7 * DAY_S)
_LONGEST_EXCERPT = 160
SETTERS = {
    **dict.fromkeys(("climate", "water_heater"), ("set_temperature", "temperature")),
    **dict.fromkeys(("number", "input_number"), ("set_value", "value")),
    **dict.fromkeys(("select", "input_select"), ("select_option", "option")),
    **dict.fromkeys(("switch", "input_boolean"), ("turn_", "")),
}
"""The action that sets an entity of each domain, and its key. A switch's ends in on or off."""

_Url = Annotated[
    str,
    matching(
        r"https?://([\w.-]{1,253}|\[[0-9A-Fa-f:]{2,39}\])(:\d{1,5})?(/[\w./-]{0,200})?",
        "an address like http://192.168.1.20:8123, with no credentials",
    ),
]


class HomeAssistantLink(LinkTable):
    """A Home Assistant."""

    usual_ports = (8123, 80, 443)

    url: _Url
    """Its address, with the port: `http://homeassistant.local:8123`."""
    token_env: Variable = "HOME_ASSISTANT_TOKEN"
    """The environment variable that holds a long-lived access token."""
    ca_file: FilePath | None = None
    """The certificate, in PEM form, of the authority to trust. The default is the system's."""

    @field_validator("url")
    @classmethod
    def _is_its_root(cls, url: str) -> str:
        try:
            port = httpx.URL(url).port
            usable = port is None or 0 < port < 2**16
        except httpx.InvalidURL:
            usable = False
        if not usable:
            raise ValueError("its host or port is not valid")
        return url.rstrip("/").removesuffix("/api")

    @property
    def server(self) -> tuple[str, int]:
        url = httpx.URL(self.url)
        return url.host, url.port or (443 if url.scheme == "https" else 80)


def domain(entity: str) -> str:
    return entity.partition(".")[0]


class Api:
    """`before_sending` may raise, to stop a request whose connection took too long."""

    def __init__(
        self,
        link: HomeAssistantLink,
        before_sending: Callable[[], None] = lambda: None,
        now_s: Callable[[], float] = time.monotonic,
    ) -> None:
        token = secret(link.token_env, "token_env").strip()
        if not token.isascii():
            raise InputError(f"token_env: {link.token_env} holds characters that no token has")
        self._link, self._before_sending = link, before_sending
        self._now_s = now_s
        self._refusals, self._quiet_until_s = 0, -math.inf
        self._client = httpx.Client(
            base_url=f"{link.url}/api/",
            headers={"Authorization": f"Bearer {token}"},
            timeout=link.timeout_s,
            # Plain HTTP has no certificate, and loading the authorities takes a while.
            verify=tls_context(link.ca_file) if link.url.startswith("https") else False,
            trust_env=False,  # a proxy for the internet has no business with the token
        )

    def request(self, path: str, body: dict[str, Any] | None = None) -> httpx.Response:
        """GET, or POST a body. Any status is returned."""
        if self._now_s() < self._quiet_until_s:
            raise self._token_refused()
        method = "GET" if body is None else "POST"
        try:
            return self._client.request(method, path, json=body, extensions={"trace": self._trace})
        except httpx.HTTPError as error:
            cause, is_slow = cause_of(error), isinstance(error, httpx.ReadTimeout)
        if is_slow and path.startswith("services/"):  # it answers only once the action has ended
            raise DeviceError(
                f"Home Assistant has not confirmed the command within timeout_s, "
                f"{self._link.timeout_s:g} s; it may still carry it out"
            )
        raise LinkError(f"cannot reach Home Assistant at {self._link.url}: {cause}")

    def json(self, path: str, body: dict[str, Any] | None = None) -> Any:
        """Return the answer to a request that must succeed."""
        reply = self.request(path, body)
        if reply.status_code == 401:
            waits_s = _WAITS_AFTER_REFUSALS_S
            self._quiet_until_s = self._now_s() + waits_s[min(self._refusals, len(waits_s) - 1)]
            self._refusals += 1
            raise self._token_refused()
        if reply.status_code == 403:
            raise LinkError(
                "Home Assistant has banned this computer; "
                "delete its address from ip_bans.yaml there, and restart Home Assistant"
            )
        if reply.status_code == 404 and path.startswith("states/"):
            raise SetUpError(f"Home Assistant has no entity {path.removeprefix('states/')}")
        if reply.status_code != 200:
            raise DeviceError(self._failure(path, reply))
        self._refusals = 0
        try:
            return reply.json()
        except ValueError:
            raise LinkError(f"{self._link.url} does not answer as Home Assistant does") from None

    def state(self, entity: str) -> dict[str, Any]:
        """Return that of an entity that is available."""
        state = self.json(f"states/{entity}")
        if state["state"] == "unavailable":
            raise DeviceError(f"{entity} is unavailable")
        return state

    def call(self, entity: str, service: str, **data: Any) -> None:
        self.json(f"services/{domain(entity)}/{service}", {"entity_id": entity, **data})

    def save_states(self) -> None:
        """After a power cut it would otherwise go back to those of up to 15 minutes before."""
        self.json("services/homeassistant/save_persistent_states", {})

    def close(self) -> None:
        self._client.close()

    def _token_refused(self) -> LinkError:
        return LinkError(
            f"Home Assistant refuses the token in {self._link.token_env}; "
            f"put a new one there, and start heatlab again"
        )

    def _failure(self, path: str, reply: httpx.Response) -> str:
        """Add Home Assistant's own words, but no proxy's web page."""
        said = "" if "html" in reply.headers.get("content-type", "") else reply.text
        with suppress(ValueError, LookupError, TypeError):
            said = str(reply.json()["message"])
        said = " ".join(scrubbed(said).split())
        said = "".join(filter(str.isprintable, said[:_LONGEST_EXCERPT]))
        what = f"{self._link.url}/api/{path} answers {reply.status_code}"
        if path.startswith("services/"):
            action = path.removeprefix("services/").replace("/", ".")
            what = f"Home Assistant could not do {action}, and its log tells more"
        return f"{what} ({said})" if said else what

    def _trace(self, event: str, _info: Any) -> None:
        if event.endswith("send_request_headers.started"):
            self._before_sending()
