"""Asking a service: with retries, a limit on size, and secrets kept out of every message."""

import json
import logging
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from time import sleep, time

import httpx

from heatlab.twin.addresses import is_loopback
from heatlab.twin.data.document import MAX_BYTES
from heatlab.twin.errors import HeatlabError, InputError
from heatlab.twin.redaction import scrubbed

_WAITS_S = (1, 2, 4, 8)
_LONGEST_WAIT_S = 120
_TIMEOUT = httpx.Timeout(120, connect=15)
_PASSING = (408, 429, 500, 502, 503, 504)

Tell = Callable[[str], None]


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


def ask(request: Request, tell: Tell) -> Reply:
    """Return the reply, after trying again if the service is busy or out of reach."""
    for wait_s in (*_WAITS_S, None):
        try:
            reply, retry_after = _once(request)
            if reply.status not in _PASSING:
                return reply
            trouble = f"answered {reply.status} ({reason(reply)})"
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
    return kind(f"{request.service} answered {reply.status}: {reason(reply)}")


def reason(reply: Reply) -> str:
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
