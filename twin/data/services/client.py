"""Asking a service: with retries, a cache, a limit on size, and secrets kept out."""

import hashlib
import json
import logging
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from pathlib import Path
from time import sleep, time
from typing import TypeVar

import httpx
import platformdirs

from heatlab.twin.core.addresses import is_loopback
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.files import write_atomically
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.time import DAY_S, iso
from heatlab.twin.data.document import MAX_BYTES, Document
from heatlab.twin.data.quantities import Dataset
from heatlab.twin.data.reader import read
from heatlab.twin.data.source import Context, Hints

_WAITS_S = (1, 2, 4, 8)
_LONGEST_WAIT_S = 120
_TIMEOUT = httpx.Timeout(120, connect=15)
_PASSING = (408, 429, 500, 502, 503, 504)

Tell = Callable[[str], None]
Pages = Iterator[Dataset | None]
"""What a service yields: the data of each reply, or None for a reply without any."""

_VERSION = "replies-1"
_FRESH_S = 600

T = TypeVar("T")


@dataclass(frozen=True)
class Request:
    """One question to a service. The secrets are kept apart, so that the rest can be shown."""

    service: str
    url: str
    params: Mapping[str, str]
    secret_params: Mapping[str, str] = field(default_factory=dict, repr=False)
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    body: str | None = None


@dataclass(frozen=True)
class Reply:
    status: int
    content: bytes


class _NoSecretsInLogs(logging.Filter):
    """httpx logs each address, and some services want their key in it."""

    def filter(self, record: logging.LogRecord) -> bool:
        record.msg, record.args = scrubbed(record.getMessage()), ()
        return True


logging.getLogger("httpx").addFilter(_NoSecretsInLogs())


def address(variable: str, default: str) -> str:
    """Return a service's base address, which an environment variable may replace."""
    url = os.environ.get(variable, "").strip().rstrip("/") or default
    if not re.fullmatch(r"https?://[^\s/@?#]+(/[^\s@?#]*)?", url):
        raise InputError(f"{variable} should be an address like {default}, without credentials")
    return url


def github() -> str:
    """Return the address of the files in GitHub's repositories."""
    return address("HEATLAB_GITHUB_URL", "https://raw.githubusercontent.com")


def ask(request: Request, tell: Tell) -> Reply:
    """Return the reply, after trying again if the service is busy or out of reach."""
    for wait_s in (*_WAITS_S, None):
        try:
            reply, retry_after = _once(request)
            if reply.status not in _PASSING:
                return reply
            trouble = f"answered {reply.status} ({_reason(reply)})"
        except (httpx.InvalidURL, httpx.UnsupportedProtocol):
            raise InputError(f"the address of {request.service} is not valid") from None
        except httpx.HTTPError as error:
            cause = scrubbed(str(error)) or type(error).__name__
            trouble, retry_after = f"cannot be reached ({cause})", None
        if wait_s is None:
            break
        pause_s = max(wait_s, _seconds(retry_after))
        if pause_s > _LONGEST_WAIT_S:
            raise HeatlabError(
                f"{request.service} {trouble}, and asks to wait {pause_s / 60:.0f} minutes; "
                "what was downloaded is kept, so try again then"
            )
        tell(f"{request.service} {trouble}; trying again in {pause_s:.0f} s")
        sleep(pause_s)
    raise HeatlabError(f"{request.service} {trouble}, {len(_WAITS_S) + 1} times at {request.url}")


def failure(reply: Reply, request: Request) -> HeatlabError:
    """Return the error for a refusal. It is bad input if the service blames the request."""
    kind = InputError if 400 <= reply.status < 500 else HeatlabError
    return kind(f"{request.service} answered {reply.status}: {_reason(reply)}")


def _reason(reply: Reply) -> str:
    """Return what a refusal says, in a line."""
    text = scrubbed(reply.content[:20_000].decode(errors="replace"))
    try:
        tree = json.loads(text)
        text = str(next(tree[k] for k in ("message", "reason", "detail", "error") if k in tree))
    except (ValueError, TypeError, StopIteration, RecursionError):
        said = re.search(r"<text>([^<]*)", text)
        text = said[1] if said else re.sub(r"<[^<>]*>", " ", text)
    text = "".join(filter(str.isprintable, " ".join(scrubbed(text).split())))
    return text[:300] or httpx.codes.get_reason_phrase(reply.status)


def _once(request: Request) -> tuple[Reply, str | None]:
    headers = {"User-Agent": "heatlab", **request.headers}
    # Redirects are not followed, as they would take a token to another host.
    with httpx.stream(
        "GET" if request.body is None else "POST",
        request.url,
        params={**request.params, **request.secret_params},
        content=request.body,
        headers=headers,
        timeout=_TIMEOUT,
        trust_env=not is_loopback(httpx.URL(request.url).host),
    ) as response:
        content = bytearray()
        for piece in response.iter_bytes():
            content += piece
            if len(content) > MAX_BYTES:
                raise InputError(
                    f"{request.service} sends over {MAX_BYTES // 10**6} MB; ask for less"
                )
        return Reply(response.status_code, bytes(content)), response.headers.get("Retry-After")


def _seconds(retry_after: str | None) -> float:
    """Read a Retry-After header, which is a number of seconds or a date."""
    text = (retry_after or "0").strip()
    try:
        return int(text[:9]) if text.isdigit() else parsedate_to_datetime(text).timestamp() - time()
    except ValueError:
        return 0


def _cache_folder() -> Path:
    return (
        Path(os.environ.get("HEATLAB_CACHE") or platformdirs.user_cache_dir("heatlab")) / _VERSION
    )


def _recall(request: Request, final_s: float) -> bytes | None:
    """Return a kept reply if it is recent, or was made after its data became final at `final_s`."""
    path = _path(request)
    try:
        kept_s = path.stat().st_mtime
        return path.read_bytes() if kept_s > final_s or time() - kept_s < _FRESH_S else None
    except OSError:
        return None


def keep(request: Request, content: bytes) -> None:
    _cache_folder().mkdir(parents=True, exist_ok=True)
    write_atomically(_path(request), content)


def _path(request: Request) -> Path:
    question = json.dumps([request.url, sorted(request.params.items())])
    return _cache_folder() / hashlib.sha256(question.encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Question:
    """The dates, and the market or the place."""

    start_s: int
    end_s: int
    bidding_zone: str | None = None
    latitude: float | None = None
    longitude: float | None = None
    station: int | None = None


@dataclass(frozen=True)
class Session:
    context: Context
    tell: Tell = lambda _: None
    refresh: bool = False

    def parts(self, start_s: int, end_s: int, most_days: int) -> Iterator[tuple[int, int]]:
        """Cut a span into whole UTC days, as many at a time as a service should be asked for."""
        last_s = -(-end_s // DAY_S) * DAY_S
        starts_s = range(start_s // DAY_S * DAY_S, last_s, most_days * DAY_S)
        for number, first_s in enumerate(starts_s if start_s < end_s else [], 1):
            until_s = min(first_s + most_days * DAY_S, last_s)
            dates = f"{iso(first_s)[:10]} to {iso(until_s - 1)[:10]}"
            self.tell(f"part {number} of {len(starts_s)}: {dates}")
            yield first_s, until_s

    def get(
        self,
        request: Request,
        parse: Callable[[Document], T],
        *,
        final_s: float,
        is_empty: Callable[[Reply], bool] = lambda _: False,
        is_worth_keeping: Callable[[T], bool] = lambda _: True,
    ) -> T | None:
        """Return the parsed reply, or None if it has no data. Only one that parses is kept."""
        # A service's replies need no hints, and those meant for a file must not bend them.
        context = Context(Hints(), self.context.table, self.context.notes)
        if not self.refresh and (content := _recall(request, final_s)):
            try:
                found = parse(Document(content, context))
            except InputError:
                self.tell("a reply in the cache is damaged, and is fetched again")
            else:
                self.tell("taken from the cache")
                return found
        reply = ask(request, self.tell)
        if is_empty(reply):
            return None
        if reply.status != 200:
            raise failure(reply, request)
        content = reply.content
        try:
            found = parse(Document(content, context))
        except InputError as error:
            cause = scrubbed(str(error))
            raise HeatlabError(f"the reply of {request.service} cannot be used: {cause}") from None
        # A reply that repeats the token stays off the disk.
        has_secret = any(secret.encode() in content for secret in request.secret_params.values())
        if has_secret or not is_worth_keeping(found):
            return found
        try:
            keep(request, content)
        except OSError as error:
            self.context.note(f"the cache in {_cache_folder()} cannot be written: {error.strerror}")
        return found


def as_published(document: Document, wanted: Sequence[str] = ("price_eur_mwh",)) -> Dataset:
    """Read a publisher's reply. Its zeros and its steady values are real, and no sensor's fault."""
    return read(document, wanted, faults=())
