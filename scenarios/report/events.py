"""What happened beside the steps: starts, switches, troubles and drift."""

from collections import Counter

import pandas as pd

from heatlab.scenarios.report.run import RunView
from heatlab.scenarios.report.section import Section
from heatlab.scenarios.report.words import count, date_and_time
from heatlab.twin.errors import InputError
from heatlab.twin.records.events import read_events

_MOST_SHOWN = 50


def events(run: RunView) -> Section | None:
    """Return how many events there were of each kind, and the latest of them."""
    found = []
    for name in run.steps:
        path = run.folder.events_path(name)
        try:
            found += [
                (pd.Timestamp(e["time"]).tz_convert(run.timezone), name, e["kind"], e["message"])
                for e in read_events(path)
            ]
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"{path}: not the events as heatlab wrote them ({error})") from None
    if not found:
        return None
    kinds = Counter(str(kind) for _, _, kind, _ in found).most_common()
    latest = sorted(found, key=lambda event: event[0])[-_MOST_SHOWN:]
    table = pd.DataFrame(
        [(date_and_time(time), *rest) for time, *rest in reversed(latest)],
        columns=["Time", "Controller", "Kind", "What happened"],
    )
    return Section(
        "Events",
        [f"{count(len(found), 'event')}: {', '.join(f'{kind} ({n:,})' for kind, n in kinds)}."],
        table=table if len(run.steps) > 1 else table.drop(columns="Controller"),
        notes=[f"These are the last {_MOST_SHOWN}; events.jsonl in the run folder holds them all."]
        if len(found) > _MOST_SHOWN
        else [],
    )
