"""What a release left halfway goes on as it would have in that release.

The samples are synthetic, and never edited. tests/support/mid_run.py wrote them.
"""

import shutil
from pathlib import Path

import pytest
from mid_run import LONGER, ROWS_KEPT
from pins import assert_holds, hourly, live

import heatlab


@pytest.fixture(params=sorted(Path(__file__).parent.glob("mid-run-*")), ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def first_replan(result):
    return (result.path / "mpc" / "replans.jsonl").read_text("utf-8").splitlines()[0]


def test_a_run_goes_on_from_the_state_in_its_checkpoint(stored, tmp_path):
    before = heatlab.Run(stored / "run")
    resumed = heatlab.resume(before.path, out=tmp_path / "resumed", progress=False)
    for name in ("thermostat", "mpc"):
        assert len(before.steps(name)) == ROWS_KEPT < len(resumed.steps(name))
        assert_holds(hourly(resumed.steps(name)), stored / "expected" / f"run-{name}.csv")
    # It holds a duration, so a run that had started over would have written another.
    assert first_replan(resumed) == first_replan(before)


def test_a_lab_goes_on_from_its_state(stored):
    later = live(stored / "lab.toml", stored / "lab", LONGER)
    assert_holds(hourly(later.steps("mpc")), stored / "expected" / "lab-mpc.csv")
