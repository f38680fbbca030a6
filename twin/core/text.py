"""Bytes as text, in whichever encoding a file was saved."""

from typing import Any

from charset_normalizer import from_bytes

from heatlab.twin.core.errors import InputError

# Of the encodings that fit, the lowest rank is taken: one accent is too little to weigh them by.
_RANKS = {"ascii": 0, "utf_8": 0, "cp1252": 1, "latin_1": 2}
_RANKS |= dict.fromkeys(["utf_16", "utf_16_le", "utf_16_be", "utf_32"], 3)
# UTF-16 read byte by byte scores 4, for its zeros. Short texts full of signs score up to 2.
_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")
_MOST_CHAOS = 3


def decoded(content: bytes) -> str:
    """Return the text without its byte order mark, or raise an InputError if it is no text."""
    fitting = from_bytes(
        content, cp_isolation=list(_RANKS), threshold=_MOST_CHAOS, preemptive_behaviour=False
    )
    if not fitting:
        raise InputError("this is not text")
    return str(min(fitting, key=lambda match: _RANKS[match.encoding])).lstrip("\ufeff")


def as_cell(value: Any) -> Any:
    """Keep a spreadsheet from taking a user's text for a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_SIGNS) else value
