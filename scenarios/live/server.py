"""The web server beside a live lab."""

import hmac
import json
import os
import re
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from email.message import Message
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from socketserver import ThreadingTCPServer
from typing import Any, Self

from heatlab.scenarios.live.page import condition
from heatlab.scenarios.live.status import Recent, Savings
from heatlab.scenarios.schema.live import TOKEN_VARIABLE, StatusPage
from heatlab.twin.core.errors import HeatlabError
from heatlab.twin.records.folder import RunFolder

# What the status server answers, and to whom.

FORMAT = 1
MOST_BODY_BYTES = 1024
LEAST_TOKEN_LENGTH = 16
SWITCHES = ("/stop", "/shadow", "/control")
CONFIRMATION_S = 8.0  # within the time that the server gives a request
_ASK_AGAIN_S = 0.05
_SLACK_S = 60
_LOOPBACK = {"127.0.0.1", "localhost", "[::1]"}
_FILES = {
    "/": ("status.html", "text/html"),
    "/status.css": ("status.css", "text/css"),
    "/status.js": ("status.js", "text/javascript"),
    "/chart.js": ("chart.js", "text/javascript"),
}


@dataclass(frozen=True)
class Request:
    """What a client asks. `read` gives bytes of the body."""

    method: str
    path: str
    headers: Message
    read: Callable[[int], bytes]


@dataclass(frozen=True)
class Answer:
    """What it gets."""

    status: HTTPStatus
    body: bytes
    kind: str = "application/json"
    headers: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, values: dict[str, Any], status: HTTPStatus = HTTPStatus.OK) -> Self:
        """Return values as JSON, which has null where Python has NaN."""
        plain = json.loads(json.dumps(values), parse_constant=lambda name: None)
        return cls(status, json.dumps(plain).encode() + b"\n")

    @classmethod
    def error(cls, status: HTTPStatus, cause: str, headers: dict[str, str] | None = None) -> Self:
        """Return a refusal, or a failure."""
        return cls(status, cls.of({"error": cause}).body, headers=headers or {})


class Routes:
    """Anyone on this machine may look. Only who has the token may switch."""

    def __init__(
        self,
        settings: StatusPage,
        folder: RunFolder,
        status: Callable[[], dict[str, Any]],
        switch: Callable[[str], None],
        savings: Savings,
    ) -> None:
        self._proxies, self._recent = set(settings.hosts), Recent(folder, savings)
        self._status, self._switch = status, switch
        self._token = os.environ.get(TOKEN_VARIABLE, "").strip()
        self._views: dict[str, Callable[[], Answer]] = {
            **{path: partial(_file, *file) for path, file in _FILES.items()},
            "/status": self._everything,
            "/health": self._health,
        }

    def answer(self, request: Request) -> Answer:
        """Return the answer to any request."""
        if refusal := _body_refusal(request) or self._site_refusal(request.headers):
            return refusal
        switches = request.path in SWITCHES
        if not switches and request.path not in self._views:
            return Answer.error(HTTPStatus.NOT_FOUND, "there is no such page")
        if switches != (request.method == "POST"):
            allowed = "POST" if switches else "GET, HEAD"
            return Answer.error(HTTPStatus.METHOD_NOT_ALLOWED, f"use {allowed}", {"Allow": allowed})
        return self._switched(request) if switches else self._views[request.path]()

    def _site_refusal(self, headers: Message) -> Answer | None:
        """Keep out other sites' pages, also those whose own name is made to point here."""
        host = headers.get("Host", "").lower()
        if _without_port(host) not in _LOOPBACK | self._proxies:
            cause = "unknown host name; use 127.0.0.1, or add it to live.status.hosts"
            return Answer.error(HTTPStatus.FORBIDDEN, cause)
        if "Origin" in headers:
            origin = headers["Origin"].lower().partition("://")[2]
            if origin != host and _without_port(origin) not in self._proxies:
                return Answer.error(HTTPStatus.FORBIDDEN, "pages of other sites are not served")
        return None

    @property
    def _lock(self) -> str | None:
        """Why nobody can switch, if that is so."""
        if len(self._token) >= LEAST_TOKEN_LENGTH and re.fullmatch(r"[!-~]+", self._token):
            return None
        return (
            f"switching is off: start the lab with {TOKEN_VARIABLE} set to {LEAST_TOKEN_LENGTH} "
            f"or more ASCII characters, without spaces"
        )

    def _switched(self, request: Request) -> Answer:
        if self._lock:
            return Answer.error(HTTPStatus.FORBIDDEN, self._lock)
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        matches = hmac.compare_digest(token.strip().encode(errors="replace"), self._token.encode())
        if scheme.lower() != "bearer" or not matches:
            cause = "the token is missing or wrong"
            return Answer.error(HTTPStatus.UNAUTHORIZED, cause, {"WWW-Authenticate": "Bearer"})
        mode = request.path.removeprefix("/")
        try:
            self._switch(mode)
        except HeatlabError as error:
            return Answer.error(HTTPStatus.CONFLICT, str(error))
        if mode != "stop":
            return Answer.of({"mode": mode})
        return self._stopped(waits="respond-async" not in request.headers.get("Prefer", ""))

    def _stopped(self, waits: bool) -> Answer:
        """Report a stop as done only once every heater confirms it."""
        deadline_s = time.monotonic() + CONFIRMATION_S * waits
        while _awaits_a_stop(now := self._status()) and time.monotonic() < deadline_s:
            time.sleep(_ASK_AGAIN_S)
        if now["stop"] is None:
            return Answer.error(HTTPStatus.CONFLICT, f"it was switched to {now['asked_mode']}")
        said = {"mode": "stop", **now["stop"]}
        if said["confirmed"] or not waits:
            return Answer.of(said, HTTPStatus.OK if said["confirmed"] else HTTPStatus.ACCEPTED)
        causes = [f"{h['name']} {h['unconfirmed']}" for h in now["heaters"] if h["unconfirmed"]]
        cause = "; ".join(causes) or "no heater has answered yet"
        error = f"the stop is not confirmed: {cause}; the lab keeps trying"
        return Answer.of(said | {"error": error}, HTTPStatus.GATEWAY_TIMEOUT)

    def _health(self) -> Answer:
        health = _health_of(self._status())
        stalled = health["status"] == "stalled"
        return Answer.of(health, HTTPStatus.SERVICE_UNAVAILABLE if stalled else HTTPStatus.OK)

    def _everything(self) -> Answer:
        now = self._status()
        now = now | self._recent.of(now["controller"])
        own = {"format": FORMAT, "health": _health_of(now), "lock": self._lock}
        return Answer.of(now | own | {"condition": condition(now)})


def _health_of(now: dict[str, Any]) -> dict[str, Any]:
    """Only a loop that has stopped is unhealthy: a restart would not mend a dead sensor."""
    age_s = max(time.time() - now["stepped_at_s"], 0)
    troubles = {trouble["kind"] for trouble in now["troubles"]}
    # These two count before the step has ended, and has made events of them.
    if _awaits_a_stop(now):
        troubles.add("unconfirmed")
    if not all(heater["answers"] for heater in now["heaters"]):
        troubles.add("heater")
    stalled = age_s > 2 * now["step_wall_s"] + _SLACK_S
    return {
        "status": "stalled" if stalled else "troubled" if troubles else "ok",
        "mode": now["mode"],
        "asked_mode": now["asked_mode"],
        "step_age_s": round(age_s),
        "troubles": sorted(troubles),
    }


def _awaits_a_stop(now: dict[str, Any]) -> bool:
    return now["stop"] is not None and not now["stop"]["confirmed"]


def _body_refusal(request: Request) -> Answer | None:
    """No route takes a body. A small one is read, so that its sender gets the answer."""
    length = request.headers.get("Content-Length", "0").strip()
    if "Transfer-Encoding" in request.headers or not re.fullmatch(r"[0-9]{1,20}", length):
        return Answer.error(HTTPStatus.LENGTH_REQUIRED, "send no body, or state its length")
    if int(length) > MOST_BODY_BYTES:
        return Answer.error(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "no route takes a body")
    if len(request.read(int(length))) < int(length):
        return Answer.error(HTTPStatus.BAD_REQUEST, "the request was cut off")
    return None


def _without_port(host: str) -> str:
    return re.sub(r":\d+$", "", host)


def _file(name: str, kind: str) -> Answer:
    content = files("heatlab.scenarios.live").joinpath(name).read_bytes()
    return Answer(HTTPStatus.OK, content, f"{kind}; charset=utf-8")


# The web server beside a live lab. Whatever goes wrong in here, control goes on.

ADDRESS = "127.0.0.1"
MOST_CLIENTS = 32
LONGEST_REQUEST_S = 10.0
RETRY_S = 30.0
_POLL_S = 0.2
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class _Handler(BaseHTTPRequestHandler):
    """Serves one request, then hangs up."""

    server: "_Server"
    server_version, sys_version = "heatlab", ""

    def handle(self) -> None:
        # A socket's timeout restarts with each byte, so a trickle would never meet it.
        deadline = threading.Timer(LONGEST_REQUEST_S, _hang_up, [self.connection])
        deadline.daemon = True
        deadline.start()
        try:
            super().handle()
        finally:
            deadline.cancel()

    def do_GET(self) -> None:
        request = Request(self.command, self.path.partition("?")[0], self.headers, self.rfile.read)
        try:
            answer = self.server.routes.answer(request)
        except Exception as error:
            # Its text could hold anything, and this route needs no token.
            cause = f"the status page failed with {type(error).__name__}; control goes on"
            answer = Answer.error(HTTPStatus.INTERNAL_SERVER_ERROR, cause)
        self.send_response(answer.status)
        headers = {"Content-Type": answer.kind, "Content-Length": str(len(answer.body))}
        for name, value in (_HEADERS | headers | answer.headers).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(answer.body)

    do_HEAD = do_POST = do_GET  # noqa: N815

    def log_message(self, format: str, *arguments: Any) -> None:
        pass


class _Server(ThreadingTCPServer):
    """Has a thread for each client. When there are too many, the oldest gives way."""

    daemon_threads = True
    # On Windows the option would let two labs share a port.
    allow_reuse_address = not hasattr(socket, "SO_EXCLUSIVEADDRUSE")
    request_queue_size = MOST_CLIENTS
    timeout = _POLL_S

    def __init__(self, port: int, routes: Routes) -> None:
        self.routes = routes
        self._clients: dict[socket.socket, None] = {}
        super().__init__((ADDRESS, port), _Handler)

    def process_request(self, request: Any, client_address: Any) -> None:
        self._clients[request] = None
        for oldest in list(self._clients)[:-MOST_CLIENTS]:
            _hang_up(oldest)
        super().process_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        self._clients.pop(request, None)
        super().shutdown_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        pass  # a client that left


def _hang_up(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


@contextmanager
def serving(
    settings: StatusPage,
    folder: RunFolder,
    status: Callable[[], dict[str, Any]],
    switch: Callable[[str], None],
    warn: Callable[[str], None],
    savings: Savings,
) -> Iterator[str | None]:
    """Serve the page, and yield its address. A busy port yields None, and is tried again."""
    if not settings.enabled:
        yield None
        return
    routes, ending = Routes(settings, folder, status, switch, savings), threading.Event()
    try:
        server = _Server(settings.port, routes)
    except OSError as error:
        server = None
        warn(
            f"No status page on port {settings.port}: {error.strerror}. The lab runs without it "
            f"until the port is free; live.status.port chooses another."
        )

    def work(server: _Server | None) -> None:
        while server is None and not ending.wait(RETRY_S):
            with suppress(OSError):
                server = _Server(settings.port, routes)
        if server is not None:
            with server:
                while not ending.is_set():
                    server.handle_request()

    thread = threading.Thread(target=work, args=[server], name="status page", daemon=True)
    thread.start()
    try:
        yield f"http://{ADDRESS}:{server.server_address[1]}" if server else None
    finally:
        ending.set()
        thread.join()
