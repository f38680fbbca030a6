import resource
import signal
from contextlib import contextmanager
from io import BytesIO

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas import read_csv

from heatlab import InputError
from heatlab.twin.core.time import iso
from heatlab.twin.live.record import Keeper, csv_lines, sound_lines
from heatlab.twin.live.state import Spool, StateFile
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.steps import COLUMNS, HEADER

DAMAGE = st.sampled_from([b"\0", b"\xff", b"\n", b",", b"x", b'"'])


@contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_line_that_half_fits_is_kept_until_all_of_it_does(tmp_path):
    path, spool = tmp_path / "rows", Spool()
    with files_of_at_most(10):
        problems = []
        for line in ("first\n", "second\n", "third\n"):
            spool.append(path, line)
            problems.append(bool(spool.flush()))
        meanwhile = path.read_text()
    assert (problems, meanwhile) == ([False, True, True], "first\n")
    assert not spool.flush()
    assert path.read_text() == "first\nsecond\nthird\n"


def row(step):
    return f"{iso(300 * step)},,20.5,3.0,0.0,-80.1,20.0,23.0,0,1,2000.0,-0.01,ok,0.01\n"


@given(st.integers(0, len(HEADER) + 20 * len(row(0)) - 1), st.sampled_from([1, 1, 7, 200]), DAMAGE)
def test_damage_anywhere_costs_only_the_rows_that_it_touches(at, size, byte):
    rows = [row(step).encode() for step in range(20)]
    content = bytearray(HEADER.encode() + b"".join(rows))
    content[at : at + size] = byte * len(content[at : at + size])
    starts = [len(HEADER) + step * len(rows[0]) for step in range(20)]
    spared = [r for r, s in zip(rows, starts, strict=True) if s + len(r) <= at or s >= at + size]
    sound, _ = sound_lines(bytes(content), csv_lines(COLUMNS))
    assert [each for each in sound if each in spared] == spared
    assert len(read_csv(BytesIO(HEADER.encode() + b"".join(sound)), parse_dates=[0])) <= 20


@pytest.mark.parametrize("year", ["1979", "1960"])
def test_a_wrong_digit_in_a_time_costs_that_row_alone(year):
    rows = [row(step).encode() for step in range(9)]
    content = b"".join([*rows[:4], rows[4].replace(b"1970", year.encode()), *rows[5:]])
    assert sound_lines(content, csv_lines(COLUMNS)) == (rows[:4] + rows[5:], 1)


def test_no_damaged_byte_of_a_state_is_believed(tmp_path):
    file = StateFile(tmp_path)
    for step in range(3):
        file.save({"step": step})
    newest = tmp_path / "state-1.json"
    content = newest.read_bytes().rstrip()
    for at in range(len(content)):
        newest.write_bytes(content[:at] + bytes([content[at] ^ 2]) + content[at + 1 :])
        assert StateFile(tmp_path).found in ({"step": 1}, {"step": 2})


def test_a_state_that_was_cut_short_leaves_the_one_before(tmp_path):
    file = StateFile(tmp_path)
    for step in range(3):
        file.save({"step": step})
    assert StateFile(tmp_path).found == {"step": 2}
    newest = tmp_path / "state-1.json"
    newest.write_bytes(newest.read_bytes().replace(b": 2}", b": 7}"))
    assert StateFile(tmp_path).found == {"step": 1}
    newest.write_text('{"format": 2}')
    with pytest.raises(InputError, match="needs a newer heatlab"):
        StateFile(tmp_path)


@pytest.mark.parametrize("written", [0, 9, None])
def test_a_step_has_one_row_wherever_the_kill_came(tmp_path, written):
    for name in ("live", "inputs", "mabrl"):
        (tmp_path / name).mkdir()
    keeper = Keeper(RunFolder(tmp_path), "mabrl", 0)
    rows = [row(0), row(1)]
    for step in range(2):
        lines = {keeper.steps_path: rows[step], keeper.market_path: f"{iso(300 * step)},80.0\n"}
        keeper.end_step(300 * step, lines, {})
    keeper.steps_path.write_text(HEADER + rows[0] + rows[1][:written])
    again = Keeper(RunFolder(tmp_path), "mabrl", 0)
    again.spool.flush()
    assert again.next_s == 600
    assert keeper.steps_path.read_text() == HEADER + "".join(rows)
    assert keeper.market_path.read_text().count("00:05") == 1
