"""`heatlab live` and `heatlab switch`, and what they refuse."""

import json
import subprocess
import time

import pytest
from lab_bench import FAST, rehearse
from run_files import checkpoints, learned
from running import HEATLAB, command, command_here

import heatlab
from heatlab import InputError

QUICK = FAST | {"controllers": ["thermostat"], "twin.follow": False, "days": 0.05}


@pytest.mark.servers
def test_a_rehearsal_is_killed_and_the_same_command_finishes_it(tmp_path):
    keys = "live.mode=control live.speed=30000 days=1 live.status.port=0 controllers=price-rule"
    keys += " live.controller_timeout_s=120 twin.follow=false"
    arguments = ["live", "rehearsal", *(f"--set={key}" for key in keys.split())]
    folder = tmp_path / "runs" / "rehearsal-live"
    steps, deadline = folder / "price-rule" / "steps.csv", time.monotonic() + 300
    with subprocess.Popen([*HEATLAB, *arguments], cwd=tmp_path, stderr=subprocess.DEVNULL) as lab:
        while not (steps.exists() and steps.stat().st_size > 5000) and lab.poll() is None:
            assert time.monotonic() < deadline
            time.sleep(0.01)
        lab.kill()
    before = steps.read_text().rpartition("\n")[0]
    done = command(*arguments, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "SYNTHETIC" in done.stdout
    assert f"heatlab switch {folder} stop" in done.stderr
    assert (folder / "report.html").is_file()
    assert json.loads((folder / "summary.json").read_text())["status"] == "finished"
    assert steps.read_text().startswith(before)
    keys = {"days": 1, "controllers": ["price-rule"]}
    run = heatlab.run("rehearsal", keys, out=tmp_path / "run", progress=False)
    assert steps.read_text() == (run.path / "price-rule" / "steps.csv").read_text()

    assert "NOT RUNNING" in command("switch", folder, "stop", cwd=tmp_path).stdout
    assert command("switch", tmp_path, "stop", cwd=tmp_path).returncode == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"safety": {}}, "safety.hard_low_c: control needs"),
        ({"comfort.min_off_minutes": 0}, "comfort.min_off_minutes: control needs"),
        ({"live.emulator.heaters.heater": {"kind": "heat-pump", "on_c": 30}}, "outside the hard"),
        ({"live.emulator.heaters.heater": {"kind": "heat-pump", "on_c": 22}}, "within the band"),
        ({"live.heartbeat_env": "NO_SUCH_VARIABLE"}, "NO_SUCH_VARIABLE is not set"),
    ],
)
def test_control_is_refused_without_its_limits_and_leaves_no_folder(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        rehearse(QUICK | {"live.mode": "control"} | changes, tmp_path / "lab")
    assert not (tmp_path / "lab").exists()


def test_a_lab_goes_on_only_in_its_own_folder_and_keeps_its_old_scenario(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(InputError, match="is no lab's"):
        rehearse(QUICK, tmp_path)
    out, keys = tmp_path / "lab", QUICK | {"safety": {}}
    rehearse(keys, out)
    refused = command_here("switch", out, "control")
    assert refused.returncode == 2 and "control needs this limit" in refused.stderr
    with pytest.raises(InputError, match="a change of its controller"):
        rehearse(keys | {"controllers": ["mpc"]}, out)
    rows = rehearse(QUICK | {"days": 0.1, "live.mode": "control"}, out)
    assert rows.steps("thermostat")["quality"].tolist() == ["shadow"] * 14 + ["ok"] * 15
    (old,) = (out / "live").glob("scenario-until-*.toml")
    assert 'mode = "shadow"' in old.read_text()


def test_the_format_of_the_state_guards_all_of_a_labs_own_files(tmp_path):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    rehearse(QUICK, tmp_path)
    for name in ("state-0.json", "mode", "calls.jsonl"):
        (tmp_path / "live" / name).write_text('{"format": 2}')
    before = contents()
    with pytest.raises(InputError, match=r"state-0\.json: format 2 needs a newer heatlab"):
        rehearse(QUICK | {"days": 0.1}, tmp_path)
    assert contents() == before


def test_a_learner_starts_from_a_simulated_run_and_takes_turns_in_a_trial(tmp_path):
    keys = {"days": 2, "controllers": ["mpc"]}
    run = heatlab.run("demo", keys | {"days": 1.1}, out=tmp_path / "run", progress=False)
    keys = QUICK | keys | {"controller.mpc.state": run.path / "mpc", "live.mode": "control"}
    keys |= {"live.trial": {"start": "2024-12-01", "block_days": 1, "washout_days": 0}}
    rows = rehearse(keys, tmp_path / "lab").steps("mpc")
    days = sorted([rows[:288], rows[288:]], key=lambda day: day["quality"].iloc[0])
    assert [set(day["quality"]) for day in days] == [{"baseline"}, {"ok"}]
    assert [day["requested"].any() for day in days] == [False, True]
    last = checkpoints(tmp_path / "lab" / "mpc")[-1]
    known = learned(last)["history"]
    assert len(known["time_s"]) > 3 * 288


def test_a_lab_can_cool(tmp_path):
    keys = {"comfort.mode": "cooling", "room.initial_c": 29, "live.mode": "control", "days": 0.5}
    keys |= {"start": "2024-07-15T08:00Z", "live.emulator.heaters.heater.kind": "heat-pump"}
    rows = rehearse(QUICK | keys, tmp_path / "lab").steps("thermostat")
    assert rows["applied"].iloc[0] == 1
    assert rows["indoor_c"].iloc[-30:].between(19, 23.5).all()
