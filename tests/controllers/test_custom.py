import hashlib
import json
import subprocess
from pathlib import Path

import pytest
from data_files import run_command as in_process
from running import HEATLAB, command, run, run_undrawn

import heatlab

EXAMPLE = Path(__file__).parents[2] / "examples" / "preheat.py"


def written(tmp_path, body):
    path = tmp_path / "mine.py"
    path.write_text(
        "import os, random, sys, time, heatlab\nclass Mine(heatlab.Controller):\n" + body
    )
    return f"{path}:Mine"


def failing_at_one(tmp_path, answer):
    body = f"  def act(self, seen):\n    return {answer} if seen.quarter == 8 else False\n"
    return {"controllers": ["thermostat", "x"], "controller.x.type": written(tmp_path, body)}


def test_the_example_runs_with_settings_and_is_on_record(tmp_path):
    tables = {
        name: {"type": f"{EXAMPLE}:Preheat", "rise_eur_mwh": rise}
        for name, rise in (("eager", 5), ("never", 999))
    }
    result = run_undrawn(tmp_path, {"controllers": ["thermostat", *tables], "controller": tables})
    scores, steps = result.summary()["controllers"], result.steps("eager")
    assert scores["never"]["cost_eur"] == scores["thermostat"]["cost_eur"]
    assert scores["eager"]["cost_eur"] != scores["thermostat"]["cost_eur"]
    assert scores["eager"]["sha256"] == hashlib.sha256(EXAMPLE.read_bytes()).hexdigest()
    assert scores["eager"]["overridden_steps"] == (steps["requested"] != steps["applied"]).sum() > 0


def test_the_time_that_replans_take_is_on_record(tmp_path):
    body = "  def act(self, seen): return False\n  def replan(self, outlook): time.sleep(0.05)"
    result = run_undrawn(tmp_path / "run", {"controllers": [written(tmp_path, body)], "days": 0.25})
    lines = (result.path / "Mine" / "replans.jsonl").read_text().splitlines()
    durations_s = [json.loads(line)["duration_s"] for line in lines]
    assert len(durations_s) == 2  # at the first step, and at 05:00
    assert min(durations_s) >= 0.05  # no machine sleeps for less
    assert result.scores().loc["Mine", "replan_s"] == pytest.approx(sum(durations_s) / 2)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ("1 / 0", r"act raised ZeroDivisionError: .* \(mine\.py, line 4\)"),
        ("sys.exit(0)", "act raised SystemExit"),
        ("None", "act answered None"),
        ("0.7", "act answered 0.7"),
        ("'on'", "act answered 'on'"),
        ("2", "act answered 2"),
    ],
)
def test_a_failure_names_controller_and_step_and_leaves_the_rows_before_it(tmp_path, answer, cause):
    with pytest.raises(heatlab.HeatlabError, match=f"x failed at .*02T01:00:00Z: {cause}"):
        run_undrawn(tmp_path / "run", failing_at_one(tmp_path, answer))
    partial = heatlab.Run(tmp_path / "run")
    assert (partial.summary()["status"], len(partial.steps("x"))) == ("failed", 12)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ("1 / 0", "act raised ZeroDivisionError"),
        ("os._exit(0)", "its process died"),
        ("os.kill(os.getpid(), 9)", "its process died"),
    ],
)
@pytest.mark.servers
def test_a_failure_in_its_own_process_fails_the_run_loudly(tmp_path, answer, cause):
    keys = failing_at_one(tmp_path, answer) | {"controller.thermostat.process": True}
    keys |= {"controller.x.process": True, "start": "2024-12-02T00:00:00Z", "days": 1}
    flags = [f"--set={key}={json.dumps(value)}" for key, value in keys.items()]
    done = command("run", *flags, "--out", "run", cwd=tmp_path)
    assert done.returncode == 1
    assert f"controller x failed at the step 2024-12-02T01:00:00Z: {cause}" in done.stderr
    assert "Traceback" not in done.stderr
    assert heatlab.Run(tmp_path / "run").summary()["status"] == "failed"


@pytest.mark.parametrize(
    ("body", "settings", "cause"),
    [
        ("  pass", {}, "needs a method act"),
        ("  act = save_state = id", {}, "needs load_state too"),
        ("  act = id", {"when": [None]}, r"controller\.x\.when: a setting holds"),
        ("  def act(:", {}, "cannot be loaded: SyntaxError"),
        ("  import nowhere", {}, r"No module named 'nowhere' \(mine\.py, line 3\)"),
        ("  act = id", {"gain": 1}, r"controller\.x\.gain: unknown key"),
        ("  act = id\n  def __init__(self): pass", {}, r"built as Mine\(briefing"),
        ("  act = id\n  def __init__(self, briefing, gain): pass", {}, "missing .* 'gain'"),
        ("  act = id\n  def __init__(self, b, gain): 1 / gain", {"gain": 0}, "cannot be built"),
        ("  pass\nclass Mine: pass", {}, "subclass of heatlab.Controller"),
    ],
)
def test_one_that_cannot_be_built_is_refused_before_anything_runs(tmp_path, body, settings, cause):
    table = {"type": written(tmp_path, body), **settings}
    with pytest.raises(heatlab.InputError, match=cause):
        run_undrawn(tmp_path / "run", {"controllers": ["x"], "controller.x": table})
    assert not (tmp_path / "run").exists()


def test_the_checker_passes_the_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    status, printed, _ = in_process(
        capsys, "check-controller", f"{EXAMPLE}:Preheat", "--set", "hours=3"
    )
    assert (status, printed.count("ok  ")) == (0, 5)
    assert not list(tmp_path.iterdir())


FORGETFUL = """
  count = 0
  def act(self, seen):
    self.count += 1
    return self.count % 7 == 0
  def save_state(self):
    return {}
  def load_state(self, state):
    pass
  def replan(self, outlook):
    1 / float(outlook.price_eur_mwh.max())
"""


@pytest.mark.parametrize(
    ("body", "faults"),
    [
        ("  def act(self, seen): return random.random() < 0.5", ["briefing.seed"]),
        (FORGETFUL, ["save_state and load_state", "replan raised ZeroDivisionError"]),
        (
            "  act = load_state = lambda *_: 0\n  def save_state(self): return {'a': id}",
            ["a state"],
        ),
    ],
)
def test_the_checker_says_what_is_wrong(tmp_path, capsys, body, faults):
    status, printed, _ = in_process(capsys, "check-controller", written(tmp_path, body))
    found = [line for line in printed.splitlines() if line.startswith(" ")]
    assert status == 1
    assert len(found) == len(faults)
    assert all(words in fault for words, fault in zip(faults, found, strict=True))


def test_each_gets_the_modules_beside_its_own_file(tmp_path):
    for name, asks in (("eager", True), ("idle", False)):
        (tmp_path / name).mkdir()
        (tmp_path / name / "habit.py").write_text(f"ASKS = {asks}")
    body = "  import habit\n  def act(self, seen): return self.habit.ASKS"
    tables = {name: {"type": written(tmp_path / name, body)} for name in ("eager", "idle")}
    result = run_undrawn(
        tmp_path / "run", {"controllers": list(tables), "controller": tables, "days": 0.1}
    )
    assert [result.steps(name)["requested"].mean() for name in tables] == [1, 0]


def test_one_that_is_listed_by_its_file_takes_settings_under_its_class_name(tmp_path):
    keys = {"controllers": [f"{EXAMPLE}:Preheat"], "controller.Preheat.rise_eur_mwh": float("inf")}
    assert not run_undrawn(tmp_path, keys).steps("Preheat")["requested"].any()


@pytest.mark.servers
def test_ctrl_c_also_ends_a_process_that_hangs(tmp_path):
    body = "  def act(self, seen):\n    print(os.getpid(), flush=True)\n    time.sleep(600)"
    flags = ["--set=controllers=x", f"--set=controller.x.type={written(tmp_path, body)}"]
    process = subprocess.Popen(
        [*HEATLAB, "run", *flags, "--set=controller.x.process=true"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
    )
    child = int(process.stdout.readline())
    process.terminate()
    process.communicate(timeout=120)  # the pipe only closes once the child is gone too
    assert process.returncode == 1
    assert child != process.pid


@pytest.mark.parametrize("process", [False, True])
def test_no_secret_in_an_exception_reaches_the_message_or_the_folder(
    tmp_path, monkeypatch, process
):
    monkeypatch.setenv("SUPPLIER_TOKEN", "from-the-environment")
    body = (
        "  def act(self, seen):\n"
        "    if seen.quarter < 8: return False\n"
        "    raise OSError(f'no {os.environ[\"SUPPLIER_TOKEN\"]} {API_KEY} http://me:typed@host')\n"
        "API_KEY = 'from-the-file'\n"
    )
    table = {"type": written(tmp_path, body), "process": process}
    with pytest.raises(heatlab.HeatlabError, match=r"OSError: no \*\*\* \*\*\* http://\*\*\*@host"):
        run(tmp_path / "run", {"controllers": ["x"], "controller.x": table})
    assert (tmp_path / "run" / "report.html").exists()
    for file in filter(Path.is_file, (tmp_path / "run").rglob("*")):
        assert b"from-the-" not in file.read_bytes() and b"me:typed" not in file.read_bytes()
