"""`events.jsonl`: what happened to one controller's room beside its steps, a line an event."""

import json
from pathlib import Path
from typing import Any

from heatlab.twin.clock import iso
from heatlab.twin.records.atomic import append_whole
from heatlab.twin.records.lines import read_json_lines
from heatlab.twin.redaction import scrubbed


def append_event(path: Path, time_s: float, kind: str, message: str) -> None:
    """Record an event. `kind` is a fixed word for programs, `message` a sentence for people."""
    append_whole(path, event_line(time_s, kind, message).encode())


def event_line(time_s: float, kind: str, message: str) -> str:
    """Return an event as it stands in the file."""
    return json.dumps({"time": iso(time_s), "kind": kind, "message": scrubbed(message)}) + "\n"


def read_events(path: Path) -> list[dict[str, Any]]:
    """Return the events so far, oldest first. A run without any has no such file."""
    return read_json_lines(path, "events", "kind") if path.exists() else []
