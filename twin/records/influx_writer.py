"""Writing lines to any version of InfluxDB, and saying why it failed."""

import json
from http import HTTPStatus
from urllib.parse import parse_qs, urlencode

from influxdb_client import InfluxDBClient
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException
from urllib3.exceptions import HTTPError, NewConnectionError
from urllib3.exceptions import TimeoutError as RequestTimeoutError

from heatlab.twin.errors import HeatlabError
from heatlab.twin.records.influx_settings import InfluxDB
from heatlab.twin.redaction import scrubbed
from heatlab.twin.tokens import token_from

TIMEOUT_S = 20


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
        return InfluxDBClient(url, self._token, timeout=TIMEOUT_S * 1000, auth_basic=basic)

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
        return f"no answer within {TIMEOUT_S} s"
    return f"the connection failed ({type(error).__name__})"
