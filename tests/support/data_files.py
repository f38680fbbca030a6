"""Short ways to read a text or a file in tests of the data layer."""

import signal
from datetime import UTC, datetime, timedelta
from pathlib import Path
from unittest.mock import patch

import pytest

from heatlab.scenarios.cli.main import main
from heatlab.twin.core.errors import InputError
from heatlab.twin.data.document import Document
from heatlab.twin.data.inspection import clean_columns
from heatlab.twin.data.reader import read
from heatlab.twin.data.source import Context, Hints


def seconds(text):
    """Return a moment such as "2024-01-15T10:00" in UTC as seconds since 1970."""
    return int(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp())


def moments(start, count, minutes=60):
    first = datetime.fromisoformat(start).replace(tzinfo=UTC)
    return [first + timedelta(minutes=minutes * index) for index in range(count)]


def table(header, *columns, start="2024-01-15T00:00", minutes=60):
    """Return CSV text with a column of times in UTC before these columns."""
    times = moments(start, len(columns[0]), minutes)
    rows = zip((f"{time:%FT%TZ}" for time in times), *columns, strict=True)
    return "\n".join([f"time,{header}", *(",".join(map(str, row)) for row in rows), ""])


class Reading:
    """A text, bytes or a file as it is read with these hints."""

    def __init__(self, content, **hints):
        content = content.read_bytes() if isinstance(content, Path) else content
        content = content.encode() if isinstance(content, str) else content
        self.context = Context(Hints(**hints))
        self.dataset = read(Document(content, self.context))
        self.series = self.dataset.series
        self.notes = " ".join(self.context.notes)

    def clean(self, keep_gaps=False):
        return clean_columns(self.dataset, self.context, keep_gaps=keep_gaps)

    def values(self, quantity):
        return self.series[quantity].values.tolist()

    def by_time(self, quantity):
        series = self.series[quantity]
        return dict(zip(series.time_s.tolist(), series.values.tolist(), strict=True))

    def at(self, quantity, time):
        return self.by_time(quantity)[seconds(time)]


def refusal(content, **hints):
    """Return the message with which the content is refused."""
    with pytest.raises(InputError) as caught:
        Reading(content, **hints).clean()
    return str(caught.value)


def run_command(capsys, *arguments):
    """Run `heatlab` in this process, and return its exit status, output and errors."""
    handler = signal.getsignal(signal.SIGTERM)
    with patch("sys.argv", ["heatlab", *map(str, arguments)]), pytest.raises(SystemExit) as end:
        main()
    signal.signal(signal.SIGTERM, handler)
    return end.value.code, *capsys.readouterr()
