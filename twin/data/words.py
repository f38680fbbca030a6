"""A heading as plain words, whatever its case, accents and punctuation."""

import re
import unicodedata
from functools import lru_cache

_SIGNS = str.maketrans(
    {"€": " eur ", "¤": " eur ", "¢": " ct ", "$": " usd ", "£": " gbp ", "%": " percent "}
    | {"°": " deg ", "º": " deg ", "˚": " deg ", "℃": " deg c ", "℉": " deg f ", "ß": "ss"}
)
# UTF-8 that a spreadsheet took for Windows-1252, and saved again.
_GARBLED = {"Â°": "°", "Â²": "²", "â‚¬": "€", "ï»¿": ""}


def unaccented(text: str) -> str:
    """Return the text without accents, and with wide and raised characters made plain."""
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


@lru_cache(maxsize=4096)
def words(text: str) -> tuple[str, ...]:
    """Split "OutdoorTemp [°C]" into outdoor, temp, deg and c."""
    text = text[:300]
    for garbled, sign in _GARBLED.items():
        text = text.replace(garbled, sign)
    text = unaccented(text.translate(_SIGNS))
    text = re.sub(r"(?i)\b(k) (wh?)\b", r"\1\2", text)
    text = re.sub(r"(?i:[km]wh)|k[WJ](?![a-z])", lambda unit: f" {unit[0].lower()} ", text)
    return tuple(re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()))


def squashed(text: str) -> str:
    """Return the heading's words as one, so that "Imbalance price" is "imbalanceprice"."""
    return "".join(words(text))


def vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())
