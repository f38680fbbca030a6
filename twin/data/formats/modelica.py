"""Modelica's text tables, as CombiTimeTable and the Buildings library's weather files have them."""

import re
from dataclasses import replace
from datetime import datetime, timedelta, timezone

import numpy as np

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import HOUR_S
from heatlab.twin.data.contents import Channel, Contents, Numbers, Times
from heatlab.twin.data.document import Document
from heatlab.twin.data.source import Context, listed
from heatlab.twin.data.tables.cells import Table, grid_of_rows
from heatlab.twin.data.tables.channels import channels_of
from heatlab.twin.data.tables.times import TimeColumns

_DECLARATION = re.compile(r"(?m)^[ \t]*(?:double|float)[ \t]+(\w+) *\( *(\d+) *, *(\d+) *\).*")
_COLUMN = re.compile(r"(?m)^# ?C(\d+)\b:?(.*)")
_OFFSET_H = re.compile(r"(?m)^#LOCATION(?:,[^,\n]*){7}, *([+-]?(?:1[0-4]|\d)(?:\.\d+)?)\b")


def read(document: Document) -> Contents | None:
    if not re.match(rb"\W*#\W?1\W", document.content[:12].replace(b"\0", b"")):
        return None
    text, context = "\n".join(document.text.splitlines()), document.context
    if not (declarations := list(_DECLARATION.finditer(text))):
        return None
    table = _table(text, declarations, context)
    changes: dict[str, object] = {"units": {"time": "s"} | dict(context.hints.units or {})}
    offset_s = None
    if context.hints.elapsed_from is None and (place := _OFFSET_H.search(text)):
        # A weather file counts from the new year on the place's standard time.
        offset_s = round(float(place[1]) * HOUR_S)
        changes["elapsed_from"] = datetime(2001, 1, 1, tzinfo=timezone(timedelta(seconds=offset_s)))
    own = replace(context, hints=context.hints.model_copy(update=changes))
    channels = [
        _summed(channel) if re.search(r"(?i)radiation.* Wh/m", channel.name) else channel
        for channel in channels_of(table, own, TimeColumns(0))
    ]
    return Contents("Modelica table", channels, typical_offset_s=offset_s)


def _table(text: str, declarations: list[re.Match[str]], context: Context) -> Table:
    names = [declaration[1] for declaration in declarations]
    if len(names) > 1 and context.hints.sheet not in names:
        setting = context.setting("sheet", names[0])
        raise InputError(f"it holds the tables {listed(names)}; choose one, as in {setting}")
    nth = names.index(context.hints.sheet or "") if len(names) > 1 else 0
    start = declarations[nth].end()
    end = declarations[nth + 1].start() if nth + 1 < len(names) else len(text)
    rows = {
        line: cells
        for line, row in enumerate(text[start:end].split("\n"), text.count("\n", 0, start) + 1)
        if (cells := re.findall(r"[^\s,;]+", row.partition("#")[0]))
    }
    width = int(declarations[nth][3])
    if not rows:
        raise InputError("there are no rows of data below the declaration")
    for line, cells in rows.items():
        if len(cells) != width:
            raise InputError(f"line {line} has {len(cells)} numbers, but {width} are declared")
    told = dict(_COLUMN.findall(text[: end if nth == 0 else 0] or text[start:end]))
    columns = [f"column {n}{told.get(str(n), '')}".strip() for n in range(1, width + 1)]
    cells = grid_of_rows(list(rows.values())).columns
    return Table(columns, [""] * width, cells, np.array(list(rows)))


def _summed(channel: Channel) -> Channel:
    """Radiation is summed over the step before each time, so the first row's precedes the table."""

    def times() -> Times:
        return replace(channel.times(), utc_s=channel.times().utc_s[1:], ends=True)

    return replace(channel, times=times, numbers=lambda: Numbers(channel.numbers().values[1:]))
