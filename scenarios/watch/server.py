"""The web server beside a live lab. Whatever goes wrong in here, control goes on."""

import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from heatlab.scenarios.schema.status_page import StatusPage
from heatlab.scenarios.watch.routes import Answer, Request, Routes
from heatlab.twin.records.folder import RunFolder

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
) -> Iterator[str | None]:
    """Serve the page, and yield its address. A busy port yields None, and is tried again."""
    if not settings.enabled:
        yield None
        return
    routes, ending = Routes(settings, folder, status, switch), threading.Event()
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
