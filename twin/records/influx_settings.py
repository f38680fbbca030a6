"""The `[influxdb]` table. No message here repeats a value, since it may be a misplaced secret."""

import re
from urllib.parse import parse_qs, urlsplit

from pydantic import Field, field_validator

from heatlab.twin.core.settings import Settings, Variable

_WRITE_OPTIONS = {"db", "rp", "precision", "_"}


class InfluxDB(Settings):
    """The database that every step is streamed to."""

    url: str = "http://127.0.0.1:8086"
    """The address of the server, be it InfluxDB 1.x, 2.x or 3."""
    org: str = Field(default="-", min_length=1, max_length=255)
    """The organisation. Only 2.x needs one."""
    bucket: str = Field(default="heatlab", min_length=1, max_length=255)
    """The bucket, or on 1.x and 3 the database. On 1.x it may be `database/retention_policy`."""
    token_env: Variable = "INFLUXDB_TOKEN"
    """The environment variable that holds the token, which on 1.x is `user:password`."""
    homes: bool = False
    """Beside a fleet's totals, send the steps of the homes that `fleet.series` keeps."""

    @field_validator("url")
    @classmethod
    def _is_an_address_without_secrets(cls, url: str) -> str:
        if "@" in url or re.search(r"[?&](u|p|token|password)=", url):
            raise ValueError(
                "must not hold credentials; put the token, or user:password, "
                "in the environment variable that token_env names (INFLUXDB_TOKEN)"
            )
        if not _is_address(url):
            raise ValueError("should be an address like http://127.0.0.1:8086")
        parts = urlsplit(url)
        options = parse_qs(parts.query, keep_blank_values=True)
        names_database = parts.path.endswith("/write") and any(options.get("db", []))
        if "?" in url and not (names_database and options.keys() <= _WRITE_OPTIONS):
            raise ValueError("should be the server's address alone, or end in /write?db=NAME")
        if options:
            return url
        # Manuals show the address with the path for writing, which the writer adds itself.
        return parts._replace(path=re.sub(r"(/api/v2)?/write/?$", "", parts.path)).geturl()


def _is_address(url: str) -> bool:
    if len(url) > 2000 or not url.isprintable() or " " in url or "#" in url:
        return False
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
