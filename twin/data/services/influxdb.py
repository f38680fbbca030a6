"""A room's log, by a query to InfluxDB in InfluxQL or Flux."""

import base64
import re
from collections.abc import Sequence
from urllib.parse import parse_qs, urlsplit, urlunsplit

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.settings import token_from
from heatlab.twin.data.document import Document
from heatlab.twin.data.quantities import Dataset
from heatlab.twin.data.reader import read
from heatlab.twin.data.services.client import Request, Tell, ask, failure
from heatlab.twin.data.source import Context
from heatlab.twin.records.influx_settings import InfluxDB

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""


def query(
    server: InfluxDB,
    text: str,
    context: Context,
    wanted: Sequence[str] = (),
    tell: Tell = lambda _: None,
) -> Dataset:
    """Return the quantities in the answer to a query."""
    content = answer(server, text, tell)
    try:
        return read(Document(content, context), wanted)
    except InputError as error:
        raise InputError(scrubbed(str(error))) from None


def answer(server: InfluxDB, text: str, tell: Tell = lambda _: None) -> bytes:
    """Return the answer to a query. One with `|>` in it is Flux, any other InfluxQL."""
    is_flux = "|>" in re.sub(_QUOTED, "", text)
    request = _flux(server, text) if is_flux else _influxql(server, text)
    reply = ask(request, tell)
    if reply.status in (401, 403):
        raise InputError(f"{failure(reply, request)}; check the token in {server.token_env}")
    if reply.status != 200:
        raise failure(reply, request)
    if not reply.content.strip():
        raise InputError("this answer of InfluxDB holds no values")
    return reply.content


def _base(server: InfluxDB) -> str:
    """Return the server's address, which the settings may give with a path for writing."""
    parts = urlsplit(server.url)
    path = re.sub(r"(/api/v2)?/write$", "", parts.path.rstrip("/"))
    return urlunsplit((parts.scheme, parts.netloc, path, "", ""))


def _flux(server: InfluxDB, text: str) -> Request:
    token = token_from(server.token_env)
    headers = {"Accept": "application/csv", "Content-Type": "application/vnd.flux"}
    headers |= {"Authorization": f"Token {token}"} if token else {}
    url = f"{_base(server)}/api/v2/query"
    return Request("InfluxDB", url, {"org": server.org}, {}, headers, text)


def _influxql(server: InfluxDB, text: str) -> Request:
    # InfluxDB 1.x also runs statements that change data when they come in a GET request.
    bare = re.sub(_QUOTED, "''", text).strip().rstrip(";")
    if not re.match(r"(?i)select\b", bare) or re.search(r"(?i);|\binto\b|--|/\*", bare):
        raise InputError("the query should be one SELECT without INTO or comments, or Flux with |>")
    token = token_from(server.token_env)
    login = base64.b64encode(token.encode()).decode()
    authorization = f"Basic {login}" if ":" in token else f"Token {token}"
    database, _, policy = server.bucket.partition("/")
    params = {"q": text, "db": parse_qs(urlsplit(server.url).query).get("db", [database])[0]}
    params |= {"rp": policy} if policy else {}
    headers = {"Authorization": authorization} if token else {}
    return Request("InfluxDB", f"{_base(server)}/query", params, {}, headers)
