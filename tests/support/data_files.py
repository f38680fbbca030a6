"""Short ways to read a text or a file in tests of the data layer."""

import io
import re
import signal
from contextlib import redirect_stdout
from datetime import UTC, datetime, timedelta
from functools import cache, cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import pytest
import typer

from heatlab import InputError
from heatlab.scenarios.cli.main import app, main
from heatlab.twin.data.document import Document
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


@cache
def _heatlab():
    return typer.main.get_command(app)


def _flags(hints):
    for key, value in hints.items():
        flag = "--" + key.replace("_", "-")
        if isinstance(value, dict):
            yield from (f"{flag[:-1]}={quantity}={text}" for quantity, text in value.items())
        elif value:
            yield flag if value is True else f"{flag}={value}"


def _bytes(content):
    content = content.read_bytes() if isinstance(content, Path) else content
    return content.encode() if isinstance(content, str) else content


def inspected(content, **hints):
    """Run `heatlab inspect --csv` in this process. Return what it prints, and the columns."""
    with TemporaryDirectory() as folder, redirect_stdout(io.StringIO()) as printed:
        path, out = Path(folder, "data"), Path(folder, "clean.csv")
        path.write_bytes(_bytes(content))
        arguments = ["inspect", str(path), f"--csv={out}", *_flags(hints)]
        try:
            _heatlab().main(arguments, standalone_mode=False)
        except InputError as error:
            raise InputError(str(error).replace(f"{path}: ", "")) from None
        rows = [line.split(",") for line in out.read_text().splitlines()]
    return printed.getvalue(), {name: cells for name, *cells in zip(*rows, strict=True)}


class Reading:
    """A text, bytes or a file as `heatlab inspect` reads it with these hints."""

    def __init__(self, content, **hints):
        self._content, self._hints = content, hints

    @cached_property
    def _inspected(self):
        return inspected(self._content, keep_gaps=True, **self._hints)

    @property
    def notes(self):
        return " ".join(re.findall(r"(?m)^note: +(.*)", self._inspected[0]))

    def clean(self):
        return inspected(self._content, **self._hints)[1]

    def by_time(self, quantity):
        columns = self._inspected[1]
        rows = zip(columns["time"], columns[quantity], strict=True)
        return {datetime.fromisoformat(t).timestamp(): float(cell) for t, cell in rows if cell}

    def values(self, quantity):
        return list(self.by_time(quantity).values())

    def at(self, quantity, time):
        return self.by_time(quantity)[seconds(time)]

    @cached_property
    def dataset(self):
        """The reader's own result, for what the clean form hides: intervals and short gaps."""
        return read(Document(_bytes(self._content), Context(Hints(**self._hints))))

    @property
    def series(self):
        return self.dataset.series

    def kept(self, quantity):
        """Return the values before gaps are filled."""
        return self.series[quantity].values.tolist()


def refusal(content, **hints):
    """Return the message with which the content is refused."""
    with pytest.raises(InputError) as caught:
        inspected(content, **hints)
    return str(caught.value)


def run_command(capsys, *arguments):
    """Run `heatlab` in this process, and return its exit status, output and errors."""
    handler = signal.getsignal(signal.SIGTERM)
    with patch("sys.argv", ["heatlab", *map(str, arguments)]), pytest.raises(SystemExit) as end:
        main()
    signal.signal(signal.SIGTERM, handler)
    return end.value.code, *capsys.readouterr()
