"""What the status page shows of the run folder. It reads only the ends of files while you wait."""

import json
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from heatlab.twin.clock import STEPS_PER_DAY
from heatlab.twin.errors import HeatlabError
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.steps import COLUMNS
from heatlab.twin.redaction import scrubbed

EVENTS_SHOWN = 30
_TAIL_BYTES = 100_000
_DRAWN = ("measured_c", "low_c", "high_c", "price_eur_mwh", "applied", "requested")
_LEAST_REST_S = 5.0
_REST_PER_WORK = 20  # so that an open page costs the lab at most 5% of a core


class Recent:
    """The last day, the last events, and the latest word on savings."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        self._working = threading.Lock()
        self._rests_until = -math.inf
        self._weighed_bytes: int | None = None
        self._savings = ["Working it out…"]

    def of(self, name: str) -> dict[str, Any]:
        """Return the parts of `/status` that come from a controller's files."""
        from heatlab.twin.records.estimates import latest_estimate

        steps, twin = self._folder.steps_path(name), None
        with suppress(HeatlabError):
            twin = latest_estimate(steps.parent)
        if time.monotonic() >= self._rests_until and self._working.acquire(blocking=False):
            threading.Thread(target=self._weigh, args=[steps], name="savings", daemon=True).start()
        summary = self._folder.summary()
        return {
            "synthetic": bool(summary.get("synthetic")),
            "history": _last(steps, _row, STEPS_PER_DAY),
            "events": _last(self._folder.events_path(name), _event, EVENTS_SHOWN),
            "twin": twin and {key: twin[key] for key in ("error_k", "drifting")},
            "savings": self._savings,
        }

    def _weigh(self, steps: Path) -> None:
        worked_s = time.thread_time()
        try:
            if (size := steps.stat().st_size) != self._weighed_bytes:
                from heatlab.scenarios.report.proving import headlines
                from heatlab.scenarios.report.run import RunView

                self._savings, self._weighed_bytes = headlines(RunView.read(self._folder)), size
        except Exception as error:
            cause = str(error) if isinstance(error, HeatlabError) else type(error).__name__
            self._savings = [f"The savings could not be worked out: {scrubbed(cause)}"]
        finally:
            rest_s = _REST_PER_WORK * (time.thread_time() - worked_s)
            self._rests_until = time.monotonic() + max(rest_s, _LEAST_REST_S)
            self._working.release()


def _last(path: Path, parse: Callable[[str], Any], count: int) -> list[Any]:
    """Return a file's last lines that are whole and can be parsed."""
    try:
        with path.open("rb") as file:
            start = file.seek(max(file.seek(0, 2) - _TAIL_BYTES, 0))
            lines = file.read(_TAIL_BYTES).split(b"\n")[bool(start) : -1]
    except OSError:
        return []
    found = []
    for line in lines[-count:]:
        with suppress(ValueError, LookupError, TypeError):
            found.append(parse(line.decode()))
    return found


def _row(line: str) -> dict[str, float | None]:
    cells = dict(zip(COLUMNS, line.split(","), strict=True))
    drawn = {column: float(cells[column]) if cells[column] else None for column in _DRAWN}
    return {"time_s": datetime.fromisoformat(cells["time"]).timestamp(), **drawn}


def _event(line: str) -> dict[str, str]:
    event = json.loads(line)
    datetime.fromisoformat(event["time"])
    return {key: str(event[key]) for key in ("time", "kind", "message")}
