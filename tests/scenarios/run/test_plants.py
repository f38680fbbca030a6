import hashlib
import json
import os
import shutil
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest
import tomli_w
from plants import FAULTS, FMI3_KEYS, fmi3_unit, on_fmu
from running import HEATLAB, START, command, rows, run
from services import library

import heatlab
from heatlab import InputError

pytestmark = pytest.mark.usefixtures("undrawn")
BUNDLED_IDF = Path(__file__).parents[3] / "twin" / "plants" / "room.idf"
PATIENCE_S = 240
PEOPLE = """
Schedule:File, Presence, Fraction, data\\presence.csv, 1, 0, 8760;
OtherEquipment, People, None, Room, Presence, EquipmentLevel, 500, , , 0, 0, 0;
"""


@pytest.fixture(scope="module")
def unit(tmp_path_factory):
    return fmi3_unit(tmp_path_factory.mktemp("unit"))


@pytest.mark.servers
def test_one_key_runs_the_demo_on_energyplus(tmp_path):
    library("pyenergyplus", extra="energyplus")
    keys = "--set", "room.plant=energyplus", "--set", "days=1"
    done = command("run", *keys, "--out", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "optimum is left out" in done.stderr
    scores = json.loads((tmp_path / "out/summary.json").read_text())["controllers"]
    assert scores["mabrl"]["savings_share"] is None
    saved_eur = scores["thermostat"]["cost_eur"] - scores["mabrl"]["cost_eur"]
    assert scores["mabrl"]["saving_eur"] == pytest.approx(saved_eur)
    assert 20 < scores["thermostat"]["mean_indoor_c"] < 23


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"room.plant": "energyplus", "controllers": ["optimum"]}, "optimum needs the equations"),
        ({"room.plant": "EnergyPlus"}, "is no plant; did you mean energyplus"),
        ({"room.plant": "fmu"}, "room.fmu.file: this key is needed"),
        ({"room.energyplus.zone": "Room"}, 'add plant = "energyplus"'),
    ],
)
def test_what_cannot_be_meant_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path / "out", changes)


def test_a_run_keeps_its_building_and_is_resumed_by_replay(tmp_path):
    library("pyenergyplus", extra="energyplus")
    (tmp_path / "model/data").mkdir(parents=True)
    (tmp_path / "model/data/presence.csv").write_text("0\n1\n" * 4380)
    idf = tmp_path / "model/house.idf"
    idf.write_text(BUNDLED_IDF.read_text() + PEOPLE)
    sha256 = hashlib.sha256(idf.read_bytes()).hexdigest()
    keys = {"room.plant": "energyplus", "room.energyplus.file": idf, "days": 1.1}
    first = run(tmp_path / "first", keys)
    assert first.summary()["inputs"]["room.energyplus.file"]["sha256"] == sha256
    expected = rows(first, "thermostat")

    shutil.rmtree(tmp_path / "model")
    moved = first.path.rename(tmp_path / "moved")
    (moved / "thermostat/steps.csv").write_text("\n".join(expected[:300]) + "\n")
    again = heatlab.resume(moved, out=tmp_path / "again", progress=False)
    assert rows(again, "thermostat") == expected

    (moved / "inputs/room.idf.1").write_text("1\n" * 8760)
    with pytest.raises(InputError, match="have changed"):
        heatlab.resume(moved, out=tmp_path / "changed", progress=False)


def test_a_run_keeps_its_fmu_and_twin_file(tmp_path, unit):
    (tmp_path / "mine.toml").write_text(
        "[room]\nheat_w = 5000\nsolar_to_air = 1\n[fit]\nsynthetic = true\n"
    )
    keys = on_fmu(unit, FMI3_KEYS) | {"room.file": tmp_path / "mine.toml", "days": 0.25}
    result = run(tmp_path / "out", keys)
    assert (result.path / "inputs/room.fmu").read_bytes() == unit.read_bytes()
    assert (result.path / "inputs/twin.toml").read_text() == (tmp_path / "mine.toml").read_text()
    assert result.summary()["inputs"]["room.file"]["synthetic"]
    notes = result.summary()["inputs"]["room.fmu.file"]["notes"]
    assert notes == ["this plant does not use room.solar_to_air"]
    stored = (result.path / "scenario.toml").read_text()
    assert str(tmp_path) not in stored
    assert str(unit.parent) not in stored + result.report().read_text()


def processes_of(scratch):
    """Return the processes that were started with this temporary folder, or one inside it."""
    found = []
    for file in Path("/proc").glob("[0-9]*/environ"):
        with suppress(OSError):
            if f"TMPDIR={scratch}".encode() in file.read_bytes():
                found.append(int(file.parent.name))
    return found


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.servers
@pytest.mark.skipif(not Path("/proc/self").exists(), reason="processes are found through /proc")
@pytest.mark.parametrize(
    ("fault", "timeout_s", "stop", "message"),
    [
        ("segfault", 900, None, "crashed in the step 2024-12-02T01:00:00Z: Segmentation fault"),
        ("hang", 2, None, "no answer in 2 s; if it is only slow, raise room.fmu.timeout_s"),
        ("hang", 900, signal.SIGINT, "stopped"),
        ("hang", 900, signal.SIGKILL, ""),
    ],
)
def test_nothing_is_left_of_a_plant(tmp_path, unit, fault, timeout_s, stop, message):
    scratch, marker = tmp_path / "scratch", tmp_path / "hanging"
    scratch.mkdir()
    constants = {"fault": FAULTS.index(fault), "marker": str(marker)}
    table = FMI3_KEYS | {"file": str(unit), "constants": constants, "timeout_s": timeout_s}
    scenario = {"start": START, "days": 1, "controllers": ["thermostat", "price-rule"]}
    scenario["room"] = {"plant": "fmu", "fmu": table}
    (tmp_path / "case.toml").write_text(tomli_w.dumps(scenario))
    with subprocess.Popen(
        [*HEATLAB, "run", "case.toml", "--out", "out"],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(scratch)},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as running:
        try:
            if stop:
                wait_until(lambda: marker.exists() or running.poll() is not None)
                assert len(processes_of(scratch)) > 3
                assert any(scratch.iterdir())
                os.killpg(running.pid, stop)  # the whole group, as a terminal does
            _, errors = running.communicate(timeout=PATIENCE_S)
        finally:
            running.kill()
    wait_until(lambda: not processes_of(scratch))
    assert not list(scratch.iterdir())
    assert message in errors
    assert "Traceback" not in errors
    if stop != signal.SIGKILL:
        assert running.returncode == 1
        status = json.loads((tmp_path / "out/summary.json").read_text())["status"]
        assert status == ("stopped" if stop else "failed")
