"""The web server beside a live lab. Whatever goes wrong in here, control goes on.

Anyone on this machine may look. Only who has the token may switch.
"""

import asyncio
import hmac
import json
import logging
import os
import re
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from http import HTTPStatus
from importlib.resources import files
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware, RequestResponseEndpoint
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from uvicorn.protocols.http.h11_impl import H11Protocol

from heatlab.scenarios.live.page import Now, condition
from heatlab.scenarios.live.status import Recent, Savings
from heatlab.scenarios.schema.live import TOKEN_VARIABLE, StatusPage
from heatlab.twin.core.errors import HeatlabError
from heatlab.twin.records.folder import RunFolder

FORMAT = 1
MOST_CLIENTS = 32
LONGEST_REQUEST_S = 10.0
CONFIRMATION_S = 8.0  # of a stop, within the time that a request gets
RETRY_S = 30.0

_ADDRESS = "127.0.0.1"
_LOOPBACK = {"127.0.0.1", "localhost", "[::1]"}
_MOST_BODY_BYTES = 1024
_LEAST_TOKEN_LENGTH = 16
_ASK_AGAIN_S = 0.05
_SLACK_S = 60
_SWITCHES = ("/stop", "/shadow", "/control")
_FILES = {
    "/": ("status.html", "text/html"),
    "/status.css": ("status.css", "text/css"),
    "/status.js": ("status.js", "text/javascript"),
    "/chart.js": ("chart.js", "text/javascript"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Connection": "close",  # so that a connection's time limit is that of one request
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Server": "heatlab",
    "X-Content-Type-Options": "nosniff",
}


class Site(Starlette):
    """The routes of a lab, and who is let in."""

    def __init__(
        self,
        settings: StatusPage,
        folder: RunFolder,
        status: Callable[[], Now],
        switch: Callable[[str], None],
        savings: Savings,
    ) -> None:
        self._proxies, self._recent = set(settings.hosts), Recent(folder, savings)
        self._status, self._switch = status, switch
        self._token = os.environ.get(TOKEN_VARIABLE, "").strip()
        super().__init__(
            routes=[
                *(Route(path, _file) for path in _FILES),
                Route("/status", self._everything),
                Route("/health", self._health),
                *(Route(path, self._switched, methods=["POST"]) for path in _SWITCHES),
            ],
            middleware=[Middleware(BaseHTTPMiddleware, self._screened)],
            exception_handlers={HTTPException: _unrouted, Exception: _failed},
        )
        self.router.redirect_slashes = False

    async def _screened(self, request: Request, route: RequestResponseEndpoint) -> Response:
        if refusal := _body_refusal(request.headers):
            return refusal
        await request.body()  # a small one is read, so that its sender gets the answer
        return self._site_refusal(request.headers) or await route(request)

    def _site_refusal(self, headers: Headers) -> Response | None:
        """Keep out other sites' pages, also those whose own name is made to point here."""
        host = headers.get("Host", "").lower()
        if _without_port(host) not in _LOOPBACK | self._proxies:
            cause = "unknown host name; use 127.0.0.1, or add it to live.status.hosts"
            return _error(HTTPStatus.FORBIDDEN, cause)
        if "Origin" in headers:
            origin = headers["Origin"].lower().partition("://")[2]
            if origin != host and _without_port(origin) not in self._proxies:
                return _error(HTTPStatus.FORBIDDEN, "pages of other sites are not served")
        return None

    @property
    def _lock(self) -> str | None:
        """Why nobody can switch, if that is so."""
        if len(self._token) >= _LEAST_TOKEN_LENGTH and re.fullmatch(r"[!-~]+", self._token):
            return None
        return (
            f"switching is off: start the lab with {TOKEN_VARIABLE} set to {_LEAST_TOKEN_LENGTH} "
            f"or more ASCII characters, without spaces"
        )

    async def _switched(self, request: Request) -> Response:
        if self._lock:
            return _error(HTTPStatus.FORBIDDEN, self._lock)
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        matches = hmac.compare_digest(token.strip().encode(), self._token.encode())
        if scheme.lower() != "bearer" or not matches:
            cause = "the token is missing or wrong"
            return _error(HTTPStatus.UNAUTHORIZED, cause, {"WWW-Authenticate": "Bearer"})
        mode = request.scope["path"].removeprefix("/")
        try:
            # These are not Starlette's threads, so no stop waits in line behind readers.
            await asyncio.to_thread(self._switch, mode)
        except HeatlabError as error:
            return _error(HTTPStatus.CONFLICT, str(error))
        if mode != "stop":
            return _json({"mode": mode})
        return await self._stopped(waits="respond-async" not in request.headers.get("Prefer", ""))

    async def _stopped(self, waits: bool) -> Response:
        """Report a stop as done only once every heater confirms it."""
        deadline_s = time.monotonic() + CONFIRMATION_S * waits
        while _awaits_a_stop(now := await asyncio.to_thread(self._status)):
            if time.monotonic() >= deadline_s:
                break
            await asyncio.sleep(_ASK_AGAIN_S)
        if now["stop"] is None:
            return _error(HTTPStatus.CONFLICT, f"it was switched to {now['asked_mode']}")
        said = {"mode": "stop", **now["stop"]}
        if said["confirmed"] or not waits:
            return _json(said, HTTPStatus.OK if said["confirmed"] else HTTPStatus.ACCEPTED)
        causes = [f"{h['name']} {h['unconfirmed']}" for h in now["heaters"] if h["unconfirmed"]]
        cause = "; ".join(causes) or "no heater has answered yet"
        error = f"the stop is not confirmed: {cause}; the lab keeps trying"
        return _json(said | {"error": error}, HTTPStatus.GATEWAY_TIMEOUT)

    def _health(self, request: Request) -> Response:
        health = _health_of(self._status())
        stalled = health["status"] == "stalled"
        return _json(health, HTTPStatus.SERVICE_UNAVAILABLE if stalled else HTTPStatus.OK)

    def _everything(self, request: Request) -> Response:
        now = self._status()
        now = now | self._recent.of(now["controller"])
        own = {"format": FORMAT, "health": _health_of(now), "lock": self._lock}
        return _json(now | own | {"condition": condition(now)})


def _health_of(now: Now) -> dict[str, Any]:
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


def _awaits_a_stop(now: Now) -> bool:
    return now["stop"] is not None and not now["stop"]["confirmed"]


def _body_refusal(headers: Headers) -> Response | None:
    if "Transfer-Encoding" in headers:
        return _error(HTTPStatus.LENGTH_REQUIRED, "send no body, or state its length")
    if int(headers.get("Content-Length", 0)) > _MOST_BODY_BYTES:
        return _error(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "no route takes a body")
    return None


def _without_port(host: str) -> str:
    return re.sub(r":\d+$", "", host)


def _file(request: Request) -> Response:
    name, kind = _FILES[request.scope["path"]]
    return Response(files("heatlab.scenarios.live").joinpath(name).read_bytes(), media_type=kind)


def _json(
    values: dict[str, Any], status: int = HTTPStatus.OK, headers: Mapping[str, str] | None = None
) -> Response:
    """Answer with JSON, which has null where Python has NaN."""
    plain = json.loads(json.dumps(values), parse_constant=lambda name: None)
    return Response(json.dumps(plain) + "\n", status, headers, "application/json")


def _error(status: int, cause: str, headers: Mapping[str, str] | None = None) -> Response:
    return _json({"error": cause}, status, headers)


async def _unrouted(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    cause = f"use {error.headers['Allow']}" if error.headers else "there is no such page"
    return _error(error.status_code, cause, error.headers)


async def _failed(request: Request, error: Exception) -> Response:
    # Its text could hold anything, and most routes need no token.
    cause = f"the status page failed with {type(error).__name__}; control goes on"
    return _error(HTTPStatus.INTERNAL_SERVER_ERROR, cause)


class _Connection(H11Protocol):
    """Has a time limit, and gives way to newer ones.

    uvicorn by itself would wait for ever for a request, and its own limit turns the newest client
    away, who may bring the stop.
    """

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._cut_off = self.loop.call_later(LONGEST_REQUEST_S, transport.abort)
        others = (each for each in self.connections if isinstance(each, _Connection))
        for oldest in sorted(others, key=lambda each: each._cut_off.when())[:-MOST_CLIENTS]:
            oldest.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._cut_off.cancel()
        super().connection_lost(exc)

    def shutdown(self) -> None:
        self.transport.abort()  # no client may hold up the lab's exit


def _server_of(site: Site) -> uvicorn.Server:
    config = uvicorn.Config(
        site,
        http=_Connection,
        ws="none",
        loop="asyncio",
        lifespan="off",
        workers=1,
        backlog=MOST_CLIENTS,
        headers=list(_HEADERS.items()),
        server_header=False,
        proxy_headers=False,
        log_config=None,
        log_level=logging.CRITICAL,  # a traceback could hold a secret
        access_log=False,
    )
    return uvicorn.Server(config)


@contextmanager
def serving(
    settings: StatusPage,
    folder: RunFolder,
    status: Callable[[], Now],
    switch: Callable[[str], None],
    warn: Callable[[str], None],
    savings: Savings,
) -> Iterator[str | None]:
    """Serve the page, and yield its address. A busy port yields None, and is tried again."""
    if not settings.enabled:
        yield None
        return
    server, ending = _server_of(Site(settings, folder, status, switch, savings)), threading.Event()
    listener = url = None
    try:
        listener = socket.create_server((_ADDRESS, settings.port))
        url = f"http://{_ADDRESS}:{listener.getsockname()[1]}"
    except OSError as error:
        warn(
            f"No status page on port {settings.port}: {os.strerror(error.errno or 0)}. The lab "
            f"runs without it until the port is free; live.status.port chooses another."
        )

    def work(listener: socket.socket | None) -> None:
        while listener is None and not ending.wait(RETRY_S):
            with suppress(OSError):
                listener = socket.create_server((_ADDRESS, settings.port))
        if listener is not None:
            with listener:
                server.run([listener])

    thread = threading.Thread(target=work, args=[listener], name="status page", daemon=True)
    thread.start()
    try:
        yield url
    finally:
        ending.set()
        server.should_exit = server.force_exit = True
        thread.join(LONGEST_REQUEST_S)
