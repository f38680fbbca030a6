import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from unittest.mock import Mock

import pytest
from run_files import replans
from running import CONTROLLERS, HEATLAB, START, command_here, rows, run

import heatlab

pytestmark = pytest.mark.usefixtures("undrawn")
EXAMPLE = Path(__file__).parents[3] / "examples" / "preheat.py"
KEYS = {"controllers": CONTROLLERS, "days": 1.25, "comfort.min_off_minutes": 15}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return run(tmp_path_factory.mktemp("whole"), KEYS | {"objective.start_cost_eur": 0.01})


@pytest.fixture(scope="module")
def longer(tmp_path_factory):
    """One learner, with checkpoints at the steps 288, 576 and 605."""
    return run(tmp_path_factory.mktemp("longer"), KEYS | {"controllers": ["mpc"], "days": 2.1})


def cut(result, target, steps):
    """Return a copy as a power cut would leave it: in mid-line, with checkpoints ahead of it."""
    shutil.copytree(result.path, target)
    for path in target.glob("*/steps.csv"):
        path.write_text("\n".join(path.read_text().splitlines()[: steps + 2])[:-9])
    return target


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("steps", [100, 288, 340])
def test_a_run_that_was_cut_off_repeats_its_rows(whole, tmp_path, steps):
    source = cut(whole, tmp_path / "cut", steps)
    before = contents(source)
    resumed = heatlab.resume(source, out=tmp_path / "resumed", progress=False)
    for name in CONTROLLERS:
        assert rows(resumed, name) == rows(whole, name), name
        replans = [(r.path / name / "replans.jsonl").read_text() for r in (resumed, whole)]
        assert replans[0].count("\n") == replans[1].count("\n")
    # The old timing of the first replan shows that it went on from a checkpoint.
    assert (replans[0][:200] == replans[1][:200]) == (steps >= 288)
    assert contents(source) == before


def test_a_damaged_checkpoint_gives_way_to_the_one_before(longer, tmp_path):
    source = cut(longer, tmp_path / "cut", 590)
    path = source / "mpc" / "checkpoints" / "20241204T000000Z.zip"
    content = bytearray(path.read_bytes())
    content[content.index(b"PK\x01\x02") + 10] = 99  # the directory names an unknown compression
    path.write_bytes(content)
    resumed = heatlab.resume(source, out=tmp_path / "resumed", progress=False)
    assert rows(resumed, "mpc") == rows(longer, "mpc")


def test_a_run_goes_on_from_the_latest_of_its_checkpoints(longer, tmp_path):
    resumed = heatlab.resume(
        cut(longer, tmp_path / "cut", 590), out=tmp_path / "resumed", progress=False
    )
    assert rows(resumed, "mpc") == rows(longer, "mpc")
    assert replans(resumed.path / "mpc")[:7] == replans(longer.path / "mpc")[:7]  # with timings


def test_a_controller_without_state_is_replayed_unless_its_file_changed(tmp_path):
    file = Path(shutil.copy(EXAMPLE, tmp_path))
    whole = run(tmp_path / "whole", {"controllers": [f"{file}:Preheat"], "days": 1.5})
    source = cut(whole, tmp_path / "cut", 400)
    resumed = heatlab.resume(source, out=tmp_path / "resumed", progress=False)
    assert rows(resumed, "Preheat") == rows(whole, "Preheat")
    file.write_text(file.read_text().replace("=20", "=30"))
    with pytest.raises(heatlab.InputError, match=r"preheat\.py has changed"):
        heatlab.resume(source, out=tmp_path / "other")


def test_a_learner_can_start_from_what_it_learned_in_another_run(whole, tmp_path):
    tables = {"new": {"type": "mpc"}, "trained": {"type": "mpc", "state": whole.path / "mpc"}}
    keys = {"controllers": list(tables), "controller": tables, "start": "2025-01-07", "days": 0.2}
    result = run(tmp_path / "next", keys)
    assert result.steps("trained")["requested"].any()
    assert not result.steps("new")["requested"].any()
    assert 'state = "inputs/trained/' in (result.path / "scenario.toml").read_text()

    tables["trained"]["state"] = whole.path / "thermostat"
    with pytest.raises(heatlab.InputError, match=r"controller\.trained\.state: .* cannot start"):
        run(tmp_path / "wrong", keys)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    keys = {"controllers": ["price-rule"], "days": 1.25, "objective.start_cost_eur": 0.01}
    return run(tmp_path_factory.mktemp("unbroken"), keys)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.servers
def test_a_signal_leaves_a_readable_run_that_can_be_finished(unbroken, tmp_path, how):
    # The gate holds the run near its 300th step, so that it cannot end before the signal comes.
    (tmp_path / "gate.py").write_text(
        "import heatlab, os, time\n"
        "class Gate(heatlab.Controller):\n"
        "  def save_state(self): return {}\n"
        "  def load_state(self, state): pass\n"
        "  def act(self, seen):\n"
        "    time.sleep(0.5 * (seen.time_s > 1733187600 and not os.path.exists('open')))\n"
        "    return False\n"
    )
    flags = [
        f"--set=start={START}",
        "--set=days=1.25",
        "--set=controllers=price-rule,gate.py:Gate",
    ]
    process = subprocess.Popen(
        [*HEATLAB, "run", *flags, "--out", "run"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    steps = tmp_path / "run" / "Gate" / "steps.csv"
    while process.poll() is None and not (steps.exists() and steps.read_text().count("\n") > 300):
        time.sleep(0.05)
    process.send_signal(how)
    _, errors = process.communicate(timeout=120)

    partial = heatlab.Run(tmp_path / "run")
    assert 300 <= len(partial.steps("price-rule")) < 360
    if how != signal.SIGKILL:
        assert (process.returncode, partial.summary()["status"]) == (1, "stopped")
        assert f"heatlab resume {tmp_path.resolve()}/run" in errors and "Traceback" not in errors
        assert partial.summary()["controllers"]["price-rule"]["cost_eur"] > 0
        assert (partial.path / "report.html").is_file()
    (tmp_path / "open").touch()
    assert command_here("resume", "run", "--out", "rest", cwd=tmp_path).returncode == 0
    assert rows(heatlab.Run(tmp_path / "rest"), "price-rule") == rows(unbroken, "price-rule")


def test_damaged_rows_and_replans_are_run_again(longer, tmp_path):
    source = cut(longer, tmp_path / "cut", 590)
    lines = rows(longer, "mpc")
    (source / "mpc" / "steps.csv").write_text("\n".join(lines[:400] + lines[440:]))
    with (source / "mpc" / "replans.jsonl").open("ab") as file:
        file.write(b'\0\0\0{"ti\n')
    resumed = heatlab.resume(source, out=tmp_path / "resumed", progress=False)
    assert rows(resumed, "mpc") == lines


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [("scenario.toml", "days = 2.1", "days = 2.5"), ("inputs/prices.csv", ".", "1.")],
)
def test_an_edited_run_is_not_resumed(longer, tmp_path, file, old, new):
    path = cut(longer, tmp_path / "cut", 590) / file
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(heatlab.InputError, match="changed since the run began"):
        heatlab.resume(tmp_path / "cut", out=tmp_path / "resumed")
    assert not (tmp_path / "resumed").exists()


@pytest.fixture(scope="module")
def brief(tmp_path_factory):
    """A run with every kind of record, and checkpoints at the steps 288 and 316."""
    keys = {"controllers": ["price-rule"], "days": 1.1, "twin.follow": True, "safety": {}}
    return run(tmp_path_factory.mktemp("brief"), keys)


def with_cell(column, value):
    def edit(line, header):
        cells = line.split(",")
        cells[header.split(",").index(column)] = value
        return ",".join(cells)

    return edit


@pytest.mark.parametrize(
    ("file", "number", "edit"),
    [
        ("steps.csv", 300, with_cell("cost_eur", "-9.000000000")),
        ("steps.csv", 300, with_cell("objective_eur", "-9.000000000")),
        ("steps.csv", 300, with_cell("indoor_c", "21.000000")),
        ("steps.csv", 300, with_cell("power_w", "2x00")),
        ("steps.csv", 0, lambda line, _: line.upper()),
        ("twin.csv", 300, lambda line, _: line.replace(",", ",x", 1)),
        ("replans.jsonl", 4, lambda line, _: line.replace("duration_s", "duration")),
    ],
)
def test_no_edit_outlives_resuming(brief, tmp_path, capsys, file, number, edit):
    path = shutil.copytree(brief.path, tmp_path / "edited") / "price-rule" / file
    lines = path.read_text().splitlines()
    lines[min(number, len(lines) - 1)] = edit(lines[min(number, len(lines) - 1)], lines[0])
    path.write_text("\n".join([*lines, ""]))
    resumed = heatlab.resume(tmp_path / "edited", out=tmp_path / "resumed", progress=False)
    assert str(path) in capsys.readouterr().err
    for name in ("steps.csv", "twin.csv"):
        assert len({(r.path / "price-rule" / name).read_bytes() for r in (resumed, brief)}) == 1
    assert len({len(replans(r.path / "price-rule")) for r in (resumed, brief)}) == 1


def test_other_line_ends_are_no_edit(brief, tmp_path, capsys):
    path = shutil.copytree(brief.path, tmp_path / "saved") / "price-rule" / "steps.csv"
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    resumed = heatlab.resume(tmp_path / "saved", out=tmp_path / "resumed", progress=False)
    assert "warning" not in capsys.readouterr().err
    assert (resumed.path / "price-rule" / "steps.csv").read_bytes().count(b"\r") == 0


def test_a_damaged_cell_is_named_by_its_line(brief, tmp_path):
    path = shutil.copytree(brief.path, tmp_path / "damaged") / "price-rule" / "steps.csv"
    path.write_text(path.read_text().replace("T01:00:00Z,", "T01:00:00Z,x", 1))
    with pytest.raises(heatlab.InputError, match=r"steps\.csv: .*line 14 reads '2024-12-02T01:00"):
        heatlab.Run(tmp_path / "damaged").scores()


class Writes:
    """Calls `before` ahead of each change that this process makes under a folder."""

    folder = before = None

    def __call__(self, event, arguments):
        writes = event in ("os.mkdir", "os.rename") or (
            event == "open" and arguments[2] & os.O_CREAT
        )
        if self.before and writes and str(arguments[0]).startswith(str(self.folder)):
            before, self.before = self.before, None
            before()
            self.before = before


@pytest.fixture(scope="module")
def writes():
    sys.addaudithook(hook := Writes())
    yield hook
    hook.before = None


@pytest.mark.parametrize("exists", [False, True])
def test_a_kill_or_a_full_disk_at_any_write_of_the_start_leaves_a_way_on(writes, tmp_path, exists):
    def start(parent):
        return run(parent / "out", {"days": 0.01})

    def prepared(name):
        writes.folder = tmp_path / name
        (writes.folder / "out" if exists else writes.folder).mkdir(parents=True)
        return writes.folder

    killed = []  # the folder as a kill before each write would leave it
    parent = prepared("whole")
    writes.before = lambda: killed.append(shutil.copytree(parent, tmp_path / f"k{len(killed)}"))
    whole = start(parent)
    writes.before = None
    assert len(killed) > 15

    failed = []
    for number in range(len(killed)):
        failed.append(prepared(f"f{number}"))
        full = OSError(errno.ENOSPC, "No space")
        writes.before = Mock(side_effect=[*[None] * number, full])
        with suppress(heatlab.HeatlabError):  # making a folder that is there cannot fail
            start(failed[-1])
        writes.before = None

    def listing(parent):
        return frozenset(path.relative_to(parent) for path in parent.rglob("*"))

    for parent in {listing(parent): parent for parent in killed + failed}.values():
        if (parent / "out" / "summary.json").exists():
            result = heatlab.resume(parent / "out", out=parent / "rest", progress=False)
        else:
            assert exists or not (parent / "out").exists()
            result = start(parent)
            assert not list(parent.rglob(".*"))
        assert rows(result, "thermostat") == rows(whole, "thermostat")
