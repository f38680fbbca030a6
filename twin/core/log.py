"""Lines for whoever watches a run, with secrets kept out of them."""

import base64
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import quote, quote_plus, urlsplit

_HIDDEN = "***"
_LONGEST = 20_000  # characters; a library may put a whole reply in its exception
_SHORT = 8  # a shorter secret is hidden only as a whole word
_WORDS = r"token|secret|passw(?:or)?d|passphrase|credentials?|api[_-]?key|authorization|webhook"
_SECRET_NAME = re.compile(rf"(?i){_WORDS}|(?<![a-z])(?:pass|pw)(?![a-z])|_pwd")
_UNSURE_NAME = re.compile(r"(?i)(?<![a-z])(?:key|auth|pin|dsn)(?![a-z])")  # as in sort_key
_NAME = rf"(?:{_WORDS}|(?<![a-z])(?:pass|pwd|auth|sig|signature|appid)|[_?&-]key)"
# In each, the first group stays and the rest is hidden.
_SHAPES = [
    re.compile(pattern)
    for pattern in (
        r"(://)[^\s/]+(?=@)",  # user and password in an address
        r"(?i)(\b(?:bearer|basic|token) )(?=[\w.~+/=-]{0,200}[\d=])[\w.~+/=-]{8,}",
        rf"""(?i)({_NAME}(?:["']: ?| ?= ?)b?(["']))(?:(?!\2).){{1,4096}}""",
        rf"""(?i)({_NAME}=)[^\s&"',;)]+""",
        rf"""(?i)({_NAME}: )(?=[^\s"',;)]{{0,200}}\d)[^\s"',;)]{{6,}}""",
        r"()(?<![\w-])eyJ[\w-]{8,}\.[\w.-]+",  # a JSON web token, as Home Assistant's
    )
]
_WORD = re.compile(r"""[^\s"'(),;<>\[\]{}]+""")
_RANDOM = re.compile(r"[A-Za-z0-9]{20,}|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_known: set[str] = set()


def keep_secret(value: str) -> str:
    """Return a secret, and hide it from now on in all that this process scrubs."""
    _known.add(value)
    return value


def secrets_among(settings: Mapping[str, Any]) -> Iterator[str]:
    """Yield the texts whose names mark them as secrets, also in tables within."""
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from secrets_among(value)
        elif isinstance(value, str) and _is_secret(name, value):
            yield value


def _is_secret(name: str, value: str) -> bool:
    if not (_SECRET_NAME.search(name) or _UNSURE_NAME.search(name)):
        return False
    if len(value.strip()) < 4 or value.lower() in ("true", "false") or os.path.lexists(value):
        return False
    return bool(_SECRET_NAME.search(name) or re.search(r"\d|\S{16}", value))


def scrubbed(text: str, secrets: Iterable[str] = ()) -> str:
    """Return a text with `***` for each secret in it. Scrub first, and shorten afterwards.

    Hidden are `secrets`, those that heatlab has read, environment variables that are named like
    one, and whatever has the shape of one.

    >>> scrubbed("401 for https://prices.example/v1?zone=BE&apikey=hunter2")
    '401 for https://prices.example/v1?zone=BE&apikey=***'
    """
    values = {*secrets, *_known, *secrets_among(os.environ)}
    encodings = {each for value in values for each in _encodings(value.strip()) if each}
    for secret in sorted(encodings, key=len, reverse=True):
        if len(secret) >= _SHORT:
            text = text.replace(secret, _HIDDEN)
        elif secret in text:
            text = re.sub(rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])", _HIDDEN, text)
    if len(text) > _LONGEST:
        text = text[:_LONGEST] + "…"
    for shape in _SHAPES:
        text = shape.sub(rf"\g<1>{_HIDDEN}", text)
    return _WORD.sub(_without_random_parts, text)


def _encodings(secret: str) -> Iterator[str]:
    """Yield a secret as addresses, headers and `repr` spell it, and its parts that count alone."""
    if "://" not in secret:
        parts = [secret.partition(":")[2]]  # of user:password
    else:
        try:
            url = urlsplit(secret)
            parts = [url.password or "", *(p for p in (url.path, url.query) if len(p) >= _SHORT)]
        except ValueError:
            parts = []
    for part in (secret, *parts):
        raw = os.fsencode(part)
        yield from (part, quote(raw, safe=""), quote_plus(raw), repr(part)[1:-1])
        yield base64.b64encode(raw).decode()


def _without_random_parts(word: re.Match[str]) -> str:
    """Hide what looks like a generated key. The path of a file stays, as it has to be found."""
    if word[0].startswith(("/", "./", "~/")):
        return word[0]
    return _RANDOM.sub(lambda part: _HIDDEN if _is_random(part[0]) else part[0], word[0])


def _is_random(text: str) -> bool:
    return len(re.findall(r"\d[A-Za-z]", text)) >= 2


def say(message: str) -> None:
    """Write a line to standard error. A full disk or a closed pipe must not end a run."""
    with suppress(OSError, ValueError):
        print(scrubbed(message), file=sys.stderr, flush=True)


def warn(message: str) -> None:
    """Write a warning to standard error."""
    say(f"warning: {message}")
