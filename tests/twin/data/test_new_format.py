"""A new format is a function and one line, wherever in the list that line is."""

import numpy as np
import pytest
from data_files import Reading, refusal, seconds, table

from heatlab.twin.data import formats
from heatlab.twin.data.quantities import Channel, Contents, Numbers, Times

MARK = b"made-up logger"


def read(document):
    if MARK not in document.content:
        return None
    times = Times(seconds("2024-01-15T00:00") + np.array([0.0, 3600]), "UTC")
    numbers = Numbers(np.array([50.0, 68.0]))
    return Contents("logger", [Channel("probe", lambda: times, lambda: numbers, "°F", "outdoor_c")])


@pytest.fixture(autouse=True)
def _listed_last(monkeypatch):
    monkeypatch.setattr(formats, "FORMATS", (*formats.FORMATS, read))


@pytest.mark.parametrize("form", [b"<log by='%b'/>", b'{"by": "%b"}', b"%b", b"\0\1\0\2\0%b"])
def test_it_is_reached_though_the_formats_before_it_find_no_table(form):
    assert Reading(form % MARK).values("outdoor_c") == [10, 20]


def test_other_files_are_read_and_refused_as_before():
    assert Reading(table("outdoor_c", [1, 2])).values("outdoor_c") == [1, 2]
    assert "the JSON is broken" in refusal('{"time": [')
    assert "KNMI's daily values" in refusal("STN,YYYYMMDD,TG\n260,20240115,40\n")
