"""Reading files that grow a line at a time."""

import json
from pathlib import Path
from typing import Any

from heatlab.twin.errors import InputError


def whole_lines(path: Path) -> bytes:
    """Return the file without a last line that is still being written, or was cut off."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    return content[: content.rfind(b"\n") + 1]


def read_json_lines(path: Path, what: str) -> list[dict[str, Any]]:
    """Return the whole lines so far of a file that holds `what`, such as events."""
    try:
        return [json.loads(line) for line in whole_lines(path).splitlines()]
    except ValueError as error:
        raise InputError(f"{path}: not the {what} as heatlab wrote them ({error})") from None
