"""Writes a synthetic run and a lab that stand halfway, and the rows with which each goes on.

With a release on PYTHONPATH: python tests/support/mid_run.py tests/released/mid-run-N
"""

import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from pins import LAB, hourly, live, write

import heatlab

RUN = """start = 2024-12-01T18:00:00Z
days = 1.4
controllers = ["thermostat", "mpc"]
controller.mpc = { indoor_nodes = 16, memory_nodes = 6 }
comfort = { min_on_minutes = 10, min_off_minutes = 10 }
twin = { follow = true }
"""
ROWS_KEPT = 290  # the checkpoint of the first day, and two rows more
LONGER = "--set=days=1.4"


def cut_short(controller):
    """Leave of a finished controller's records what a power cut after one day would."""
    max((controller / "checkpoints").glob("*.zip")).unlink()
    for path in controller.glob("*.csv"):
        path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[: 1 + ROWS_KEPT]))


def write_here():
    Path("run.toml").write_text(RUN, "utf-8")
    Path("lab.toml").write_text(LAB, "utf-8")
    whole = heatlab.run("run.toml", out="run", progress=False)
    for name in whole.scores().index:
        write(hourly(whole.steps(name)), Path("expected", f"run-{name}.csv"))
        cut_short(whole.path / name)
    live("lab.toml", "lab")
    with tempfile.TemporaryDirectory() as scratch:
        later = live("lab.toml", shutil.copytree("lab", Path(scratch, "lab")), LONGER)
        write(hourly(later.steps("mpc")), Path("expected", "lab-mpc.csv"))
    for page in Path().rglob("*.html"):  # megabytes each, and drawn anew from the rest
        page.unlink()


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir()
    with chdir(folder):
        write_here()
