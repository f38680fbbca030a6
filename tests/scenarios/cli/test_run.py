import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from data_files import run_command
from report_text import text
from running import command

import heatlab


def test_init_then_run_prints_scores_a_label_and_the_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run_command(capsys, "init", "my lab")[0] == 0
    status, out, error = run_command(capsys, "run", "my lab/scenario.toml", "--set", "days=0.5")
    assert status == 0, error
    (folder,) = (tmp_path / "runs").iterdir()
    bill_eur = heatlab.Run(folder).summary()["controllers"]["mabrl"]["cost_eur"]
    assert ["mabrl", f"{bill_eur:.2f}"] in [line.split()[:2] for line in out.splitlines()]
    assert "SYNTHETIC" in out
    assert out.endswith(f"Report: {folder.resolve() / 'report.html'}\n")
    assert "0.5 of 0.5 days" in error


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["init"], "already exists"),
        (["run", "--out", "."], "already exists"),
        (["run", "--out", "scenario.toml"], "already exists"),
        (
            ["run", "--set", "comfort.hihg_c=22"],
            "comfort.hihg_c: unknown key; did you mean high_c?",
        ),
        (["run", "--set", "days"], "KEY=VALUE"),
        (["run", "--set", "days.x=1"], "days is no table"),
        (["run", "dem"], "did you mean demo?"),
        (["resume", "."], "is no run folder"),
        (["check-controller", "gone.py:X"], "No such file"),
    ],
)
def test_bad_input_exits_with_two_and_touches_nothing(
    tmp_path, monkeypatch, capsys, arguments, words
):
    (tmp_path / "scenario.toml").write_text("# mine")
    monkeypatch.chdir(tmp_path)
    status, _, error = run_command(capsys, *arguments)
    assert status == 2 and words in error and "Traceback" not in error
    assert [path.read_text() for path in tmp_path.iterdir()] == ["# mine"]


@pytest.mark.parametrize("is_fit", [True, False])
def test_terminal_report_notebook_and_summary_agree_on_what_can_be_said(tmp_path, capsys, is_fit):
    twin = (Path(__file__).parents[2] / "released" / "format-1" / "twin.toml").read_text()
    verdict = f'fit_for_whatifs = {str(is_fit).lower()}\nreasons = ["Its log is late."]'
    (tmp_path / "twin.toml").write_text(f"{twin}\n[fit.verdict]\n{verdict}\n")
    keys = [f"room.file={tmp_path}/twin.toml", "days=3", "controllers=thermostat,price-rule"]
    flags = [*(f"--set={key}" for key in keys), f"--out={tmp_path}/run"]
    status, printed, error = run_command(capsys, "run", *flags)
    assert status == 0, error
    result = heatlab.Run(tmp_path / "run")
    summary = result.summary()
    views = printed, text(result), result._repr_html_()
    for view in (*views, " ".join(summary["conditions"])):
        assert "prices from 13:00 the day before" in view and "wholesale prices" in view
        assert ("not fit for what-ifs, so no saving is given." in view) != is_fit
        assert ("Its log is late." in view) != is_fit
    scores = summary["controllers"]["price-rule"]
    savings = {key: value for key, value in scores.items() if "saving" in key and value is not None}
    for view in views:
        assert bool(re.search("[Ss]aved|more than the thermostat", view)) == is_fit == bool(savings)
        assert all(f"{abs(value):.2f}" in view for key, value in savings.items() if "eur" in key)


def test_help_loads_no_heavy_library():
    code = "import sys, heatlab.scenarios.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "pandas", "mosaik", "pydantic"} & set(loaded)


def test_a_thermostats_run_and_report_load_no_compiler_and_no_learner(tmp_path):
    code = (
        "import sys, heatlab; heatlab.run('demo', {'days': 0.1, 'controllers': ['thermostat']});"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=tmp_path).split()
    assert "plotly" in loaded and not {"numba", "sklearn"} & set(loaded)


def test_every_public_name_is_there():
    assert all(getattr(heatlab, name).__name__ == name for name in heatlab.__all__)
    stub = runpy.run_path(f"{heatlab.__file__}i")
    assert sorted(stub["__all__"]) == heatlab.__all__
    assert all(stub[name] is getattr(heatlab, name) for name in heatlab.__all__)


def test_an_ascii_console_gets_its_table(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    done = command("run", "--set=days=0.1", "--set=controllers=thermostat", cwd=tmp_path)
    assert (done.returncode, "K?h" in done.stdout) == (0, True)
