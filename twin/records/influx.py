"""Copying a run folder to any version of InfluxDB: as the run goes, or afterwards.

A point with the tags and time of an earlier one replaces it, so sending a row twice is harmless.
"""

import json
import shlex
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from http import HTTPStatus
from urllib.parse import parse_qs, urlencode

from influxdb_client import InfluxDBClient
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException
from urllib3.exceptions import HTTPError, NewConnectionError
from urllib3.exceptions import TimeoutError as RequestTimeoutError

from heatlab.twin.core.errors import HeatlabError
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.settings import token_from
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.influx_settings import InfluxDB
from heatlab.twin.records.line_protocol import Backlog, Bookmark, series

_TIMEOUT_S = 20

BATCH_ROWS = 5000  # the size that InfluxData advises
POLL_S = 0.5
LONGEST_PAUSE_S = 10.0
_LONGEST_RETRY_AFTER_S = 300
PATIENCE_S = 3.0  # how long the end of a run waits for the next batch to be taken
_LONGEST_EXIT_S = 30.0
_BUSY_ATTEMPTS = 5

_BAD_POINTS = (HTTPStatus.BAD_REQUEST, HTTPStatus.UNPROCESSABLE_ENTITY)
_BUSY = (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE)


class WriteError(HeatlabError):
    """The server did not take every line. `status` is 0 if it gave no HTTP error."""

    def __init__(self, cause: str, status: int = 0, retry_after_s: int = 0) -> None:
        super().__init__(cause)
        self.status = status
        self.retry_after_s = retry_after_s


class _NoEndpointError(WriteError):
    """The path is unknown to the server, as opposed to the bucket."""


class Writer:
    """Sends to `/api/v2/write`, or to `/write` on a server from before 1.8."""

    def __init__(self, settings: InfluxDB) -> None:
        self._settings = settings
        self._token = token_from(settings.token_env)
        address, _, query = settings.url.partition("?")
        if query:
            options = {key: values[0] for key, values in parse_qs(query).items()}
            self._clients = [self._client_v1(address, options["db"], options.get("rp", ""))]
        else:
            database, _, policy = settings.bucket.partition("/")
            self._clients = [
                self._client(address),
                self._client_v1(f"{address.rstrip('/')}/write", database, policy),
            ]

    def write(self, lines: list[str]) -> None:
        """Return when the server has stored the lines, or raise a WriteError."""
        body = "\n".join(lines).encode()
        try:
            self._post(self._clients[0], body)
        except _NoEndpointError:
            if len(self._clients) == 1:
                raise
            self._post(self._clients[1], body)
            self._clients.reverse()

    def close(self) -> None:
        """Release the connections."""
        for client in self._clients:
            client.close()

    def _client(self, url: str, basic: bool = False) -> InfluxDBClient:
        return InfluxDBClient(url, self._token, timeout=_TIMEOUT_S * 1000, auth_basic=basic)

    def _client_v1(self, endpoint: str, database: str, policy: str) -> InfluxDBClient:
        # The client appends its own path, which ends up as the value of an unused option.
        query = urlencode({"db": database, "rp": policy, "precision": "s", "_": ""})
        return self._client(f"{endpoint}?{query}", basic=":" in self._token)

    def _post(self, client: InfluxDBClient, body: bytes) -> None:
        try:
            client.write_api(SYNCHRONOUS).write(
                self._settings.bucket, self._settings.org, body, write_precision="s"
            )
        except ApiException as error:
            raise self._explain(error) from None
        except (HTTPError, OSError, UnicodeError) as error:
            raise WriteError(_connection_fault(error)) from None
        # A login page or the server's own web interface answers 200 to anything.
        if client.api_client.last_response.data:
            raise WriteError("it answered with a page, which InfluxDB's write API never does")

    def _explain(self, error: ApiException) -> WriteError:
        if not error.status:  # how the client reports a fault of TLS
            return WriteError(self._quote(str(error.reason)))
        message = _server_message(error.body)
        if error.status == HTTPStatus.NOT_FOUND and not message:
            return _NoEndpointError("it has no write API at this address", error.status)
        cause = f"it answered {error.status}, {self._quote(message or str(error.reason))}"
        if error.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            name = self._settings.token_env
            cause += f"; check the token in {name}" if self._token else f"; {name} is not set"
        elif error.status == HTTPStatus.NOT_FOUND:
            cause += "; create it, or name another"
        wait = str(error.retry_after)
        return WriteError(cause, error.status, int(wait) if wait.isdecimal() else 0)

    def _quote(self, text: str) -> str:
        """Make a server's words fit for a terminal and a log."""
        words = scrubbed(text)[:300]
        return "".join(letter if letter.isprintable() else " " for letter in words).strip()


def _server_message(body: str | bytes | None) -> str:
    try:
        answer = json.loads(body or "")
        return str(answer.get("message") or answer.get("error") or "")
    except (ValueError, AttributeError):
        return ""


def _connection_fault(error: Exception) -> str:
    if isinstance(error, NewConnectionError):
        return f"no connection ({getattr(error.__cause__, 'strerror', None) or 'unreachable'})"
    if isinstance(error, RequestTimeoutError):
        return f"no answer within {_TIMEOUT_S} s"
    return f"the connection failed ({type(error).__name__})"


class _Transfer:
    """Moves batches from the folder to the server."""

    def __init__(self, folder: RunFolder, settings: InfluxDB, lasting: bool = False) -> None:
        self._backlog = Backlog(folder, settings.homes)
        self._bookmark = Bookmark(folder, settings) if lasting else None
        if self._bookmark:
            self._backlog.places = self._bookmark.read()
        self._writer = Writer(settings)
        self._batch_rows = BATCH_ROWS
        self.rows = 0
        # Trying again cannot help lines that are damaged or refused, and would hold up later ones.
        self.rejection: HeatlabError | None = None

    def advance(self) -> bool:
        """Send one batch, and tell whether more rows may be waiting."""
        batch = self._backlog.peek(self._batch_rows)
        if not batch.read:
            return False
        try:
            if batch.lines:
                self._writer.write(batch.lines)
        except WriteError as error:
            if error.status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE and len(batch.lines) > 1:
                self._batch_rows = len(batch.lines) // 2
                return True
            if error.status not in _BAD_POINTS:
                raise
            self.rejection = self.rejection or error
        self.rejection = self.rejection or batch.damage
        self._backlog.drop(batch)
        if self._bookmark:
            self._bookmark.write(batch.places)
        self.rows += batch.steps
        return batch.read == self._batch_rows

    def close(self) -> None:
        self._writer.close()


class _Stream:
    """A thread that follows the files. It is a daemon, so a hanging request holds nothing up."""

    def __init__(
        self, folder: RunFolder, settings: InfluxDB, alarm: Callable[[str], None] | None
    ) -> None:
        self._alarm = alarm  # only a lasting stream has one
        self._ending = threading.Event()
        self._abandoned = False
        self._progress_at = 0.0
        self._fault: str | None = None
        self._thread = threading.Thread(
            target=self._work, args=(folder, settings), name="influxdb", daemon=True
        )
        self._thread.start()

    def finish(self) -> str | None:
        """Wait for the last rows while they flow. Return why some are missing, if any are."""
        ended_at = self._progress_at = time.monotonic()
        self._ending.set()
        try:
            while self._thread.is_alive():
                deadline = min(self._progress_at + PATIENCE_S, ended_at + _LONGEST_EXIT_S)
                if time.monotonic() >= deadline:
                    return self._fault or "it is too slow to wait for"
                self._thread.join(deadline - time.monotonic())
            return self._fault
        finally:
            self._abandoned = True

    def _work(self, folder: RunFolder, settings: InfluxDB) -> None:
        try:
            with closing(_Transfer(folder, settings, self._alarm is not None)) as transfer:
                self._follow(transfer)
        except HeatlabError as error:
            self._note(str(error))
        except Exception as error:
            # Nothing here may fail the run. The text of an unknown error could hold the token.
            self._note(f"the writer failed with {type(error).__name__}")

    def _note(self, fault: str | None, is_new: bool = True) -> None:
        self._fault = fault
        if fault and is_new and self._alarm and not self._ending.is_set():
            self._alarm(fault)

    def _follow(self, transfer: _Transfer) -> None:
        pause_s, flowing = POLL_S, True
        while not self._abandoned:
            last_round, known = self._ending.is_set(), transfer.rejection
            try:
                more = transfer.advance()
            except HeatlabError as error:  # a file that cannot be read may come back too
                self._note(str(error), is_new=flowing)
                flowing = False
                if last_round:
                    return
                pause_s = min(2 * pause_s, LONGEST_PAUSE_S)
                asked_s = error.retry_after_s if isinstance(error, WriteError) else 0
                self._ending.wait(max(pause_s, min(asked_s, _LONGEST_RETRY_AFTER_S)))
                continue
            pause_s, flowing, self._progress_at = POLL_S, True, time.monotonic()
            self._note(str(transfer.rejection) if transfer.rejection else None, is_new=not known)
            if not more:
                if last_round:
                    return
                self._ending.wait(POLL_S)


@contextmanager
def streaming(
    folder: RunFolder, settings: InfluxDB, warn: Callable[[str], None], lasting: bool = False
) -> Iterator[None]:
    """Send rows as they are written. If some are missing at the end, `warn` is called once.

    A `lasting` stream goes on where the folder's last one ended, and warns as each outage begins.
    """

    def alarm(fault: str) -> None:
        warn(f"{_shortfall(settings, fault)}. The run folder keeps them all.")

    stream = _Stream(folder, settings, alarm if lasting else None)
    try:
        yield
    finally:
        fault: str | None = "the wait for it was interrupted"
        try:
            fault = stream.finish()
        finally:
            if fault:
                warn(
                    f"{_shortfall(settings, fault)}. The run folder has them all; "
                    f"send the rest with: heatlab send {shlex.quote(str(folder.path))}"
                )


def send(folder: RunFolder, settings: InfluxDB) -> int:
    """Send all of a run and return the number of its steps, or raise a HeatlabError."""
    with closing(_Transfer(folder, settings)) as transfer:
        try:
            while _advance_patiently(transfer):
                pass
            if transfer.rejection:
                raise transfer.rejection
        except WriteError as error:
            raise HeatlabError(_shortfall(settings, str(error))) from None
        return transfer.rows


def write_test_point(settings: InfluxDB) -> None:
    """Write one point to `heatlab_check`, or raise a HeatlabError that says why not."""
    with closing(Writer(settings)) as writer:
        try:
            writer.write([f"{series('heatlab_check', {})} ok=1i {int(time.time())}"])
        except WriteError as error:
            raise HeatlabError(f"{_named(settings)} took no point: {error}") from None


def _advance_patiently(transfer: _Transfer) -> bool:
    for attempt in range(_BUSY_ATTEMPTS - 1):
        try:
            return transfer.advance()
        except WriteError as error:
            if error.status not in _BUSY or error.retry_after_s > _LONGEST_RETRY_AFTER_S:
                raise
            time.sleep(max(error.retry_after_s, POLL_S * 2**attempt))
    return transfer.advance()


def _shortfall(settings: InfluxDB, fault: str) -> str:
    return f"Not every row reached {_named(settings)}: {fault}"


def _named(settings: InfluxDB) -> str:
    return f"InfluxDB at {settings.url.partition('?')[0]}"
