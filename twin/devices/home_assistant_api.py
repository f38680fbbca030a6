"""Requests to Home Assistant's REST API."""

from collections.abc import Callable
from typing import Annotated, Any

import httpx
from pydantic import field_validator

from heatlab.twin.devices.driver import DeviceError, LinkError, cause_of, tls_context
from heatlab.twin.devices.tables import LinkTable
from heatlab.twin.errors import InputError
from heatlab.twin.settings import FilePath, matching
from heatlab.twin.tokens import Variable, secret

_Url = Annotated[
    str,
    matching(
        r"https?://([\w.-]{1,253}|\[[0-9A-Fa-f:]{2,39}\])(:\d{1,5})?(/[\w./-]{0,200})?",
        "an address like http://192.168.1.20:8123, with no credentials",
    ),
]


class HomeAssistantLink(LinkTable):
    """A Home Assistant."""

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


class Api:
    """`before_sending` may raise, to stop a request whose connection took too long."""

    def __init__(
        self, link: HomeAssistantLink, before_sending: Callable[[], None] = lambda: None
    ) -> None:
        token = secret(link.token_env, "token_env").strip()
        if not token.isascii():
            raise InputError(f"token_env: {link.token_env} holds characters that no token has")
        self._link, self._before_sending = link, before_sending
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
        method = "GET" if body is None else "POST"
        try:
            return self._client.request(method, path, json=body, extensions={"trace": self._trace})
        except httpx.HTTPError as error:
            cause = cause_of(error)
        problem = f"cannot reach Home Assistant at {self._link.url}: {cause}"
        raise LinkError(problem)

    def json(self, path: str, body: dict[str, Any] | None = None) -> Any:
        """Return the answer to a request that must succeed."""
        reply = self.request(path, body)
        if reply.status_code in (401, 403):
            raise LinkError(f"Home Assistant refuses the token in {self._link.token_env}")
        if reply.status_code == 404 and path.startswith("states/"):
            raise DeviceError(f"Home Assistant has no entity {path.removeprefix('states/')}")
        if reply.status_code != 200:
            raise DeviceError(f"{self._link.url}/api/{path} answers {reply.status_code}")
        try:
            return reply.json()
        except ValueError:
            raise LinkError(f"{self._link.url} does not answer as Home Assistant does") from None

    def close(self) -> None:
        self._client.close()

    def _trace(self, event: str, _info: Any) -> None:
        if event.endswith("send_request_headers.started"):
            self._before_sending()
