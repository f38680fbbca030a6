"""Studies that really run: in one process, in several, and on a Dask cluster."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import pandas as pd
import pytest
from networks import hamlet
from running import HEATLAB, command
from services import free_port, library
from studies import TAGS, Lab, laid_out_in
from waiting import eventually, has_ended

import heatlab
from heatlab.scenarios.report.study import charted
from heatlab.scenarios.study import worker as study_worker
from heatlab.scenarios.study.folder import StudyFolder

TABLES = ("results.csv", "days.csv")


@pytest.fixture(scope="module", autouse=True)
def _no_report_in_this_process():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("heatlab.scenarios.report.study.draw", lambda *_: None)
        yield


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    """The usual study, finished in one process."""
    lab = Lab(tmp_path_factory.mktemp("alone"))
    lab.table = heatlab.study(lab.file, out=lab.out, workers=1, progress=False)
    lab.first_log = lab.log()
    return lab


def tables(lab):
    return [(lab.out / name).read_bytes() for name in TABLES]


@contextmanager
def started(*arguments, cwd):
    cwd.mkdir(exist_ok=True)
    with (cwd / "stderr").open("w") as stderr:
        process = subprocess.Popen(list(map(str, arguments)), cwd=cwd, stderr=stderr)
    with process:
        try:
            yield process
        finally:
            process.kill()


def test_the_table_has_a_row_for_each_case_and_controller(alone):
    table = alone.table
    assert list(table)[:5] == ["case", "controller.probe.tag", "seed", "controller", "type"]
    assert table["controller"].tolist() == ["thermostat", "probe"] * 4
    assert table["cost_eur"].nunique() > 2 and set(table["status"]) == {"finished"}
    stored = pd.read_csv(alone.out / "results.csv")
    pd.testing.assert_frame_equal(stored.drop(columns="error"), table.drop(columns="error"))
    days = pd.read_csv(alone.out / "days.csv")
    assert days["cost_eur"].tolist() == pytest.approx(table["cost_eur"].tolist())
    assert len({entry["pid"] for entry in alone.first_log}) == 1
    assert len(list((alone.out / "outcomes").iterdir())) == 5  # the thermostat is shared


def test_a_case_opens_as_a_full_run_with_the_same_figures(alone, tmp_path):
    moved = shutil.copytree(alone.out, tmp_path / "moved")
    run = heatlab.run(moved / "cases" / "3.toml", out=tmp_path / "run", progress=False)
    rows = alone.table[alone.table["case"] == 3].set_index("controller")
    figures = sorted(set(run.scores()) & set(rows) - {"type"})
    assert {"cost_eur", "saving_eur", "too_cold_kh"} <= set(figures)
    pd.testing.assert_frame_equal(
        run.scores()[figures].astype(float),
        rows[figures].astype(float),
        check_names=False,
        check_exact=True,
    )
    margins = {"saving_margin_eur", "objective_saving_margin_eur"}  # a study has its own intervals
    assert set(run.scores()) - set(rows) == {"replan_s", "sha256", *margins}
    assert "case 3" in (run.path / "report.html").read_text("utf-8")


@pytest.mark.servers
def test_a_script_without_a_main_guard_gets_the_same_table_from_two_processes(alone, lab):
    (lab.home / "sweep.py").write_text(
        "import asyncio, heatlab\n"
        "async def cell():  # as in Jupyter, an event loop is running\n"
        f"    return heatlab.study('study.toml', workers=2, out=r'{lab.out}')\n"
        "print(len(asyncio.run(cell())))\n"
    )
    done = subprocess.run([sys.executable, "sweep.py"], cwd=lab.home, capture_output=True)
    assert done.stdout == b"8\n" and b"4 of 4 cases" in done.stderr, done.stderr
    assert tables(lab) == tables(alone)
    assert len({entry["pid"] for entry in lab.log()}) == 2
    assert all(has_ended(entry["pid"]) for entry in lab.log())


@pytest.mark.servers
def test_a_dask_cluster_gives_the_same_table_though_a_worker_is_killed(alone, lab, tmp_path):
    distributed = library("distributed", extra="dask")
    address = f"tcp://127.0.0.1:{free_port()}"
    dask = [sys.executable, "-m", "dask"]
    scheduler = [*dask, "scheduler", "--host", address, "--dashboard-address", "127.0.0.1:0"]
    worker = [*dask, "worker", address, "--no-nanny", "--nthreads", 1, "--host", "127.0.0.1"]
    worker += ["--dashboard-address", "127.0.0.1:0", "--memory-limit", 0]
    study = [*HEATLAB, "study", lab.file, "--scheduler", address, "--out", lab.out]
    holds = [lab.watch / f"hold-{tag}" for tag in (1, 2, 3, 4)]
    for hold in holds:
        hold.touch()
    with ExitStack() as stack:
        stack.enter_context(started(*scheduler, "--no-dashboard", cwd=tmp_path / "scheduler"))
        workers = [
            stack.enter_context(started(*worker, "--no-dashboard", cwd=tmp_path / name))
            for name in ("one", "two")
        ]
        with distributed.Client(address, timeout=400, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=400)
        coordinator = stack.enter_context(started(*study, cwd=tmp_path / "user"))
        eventually(lambda: len(lab.log()) == 2)
        shutil.rmtree(lab.home)  # from here on, only what travelled is there
        (victim,) = (entry for entry in lab.log() if entry["parent"] == workers[0].pid)
        workers[0].kill()
        eventually(lambda: has_ended(victim["pid"]))
        for hold in holds:
            hold.unlink()
        assert coordinator.wait(400) == 0, (tmp_path / "user" / "stderr").read_text()
        eventually(lambda: all(has_ended(entry["pid"]) for entry in lab.log()))
    assert tables(lab) == tables(alone)
    assert lab.tags() == sorted([1, 2, 3, 4, victim["tag"]])
    assert not any(str(tmp_path) in entry["file"] for entry in lab.log())


@pytest.mark.servers
def test_feeders_run_on_a_cluster_and_a_case_that_hangs_there_is_ended(lab, tmp_path):
    distributed = library("distributed", extra="dask")
    library("power_grid_model", extra="grid")
    (lab.home / "mill.csv").write_text("bus,initial_c\nbarn,19\npond,19.5\n")
    hamlet(lab.home / "mill.json")
    lab.write(
        "[set]\nfleet.limit_w = 500\n"
        "[[set.fleet.requests]]\nless_w = 2000\n"
        "start = 2024-12-02T01:00:00Z\nend = 2024-12-02T02:00:00Z"
        '\n[together.feeder.mill]\nfleet.file = "mill.csv"\ngrid.file = "mill.json"\n'
        "[together.feeder.road]\nfleet.homes = 3\n"
    )
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, **options, dashboard_address="127.0.0.1:0"
    ) as cluster:
        on_it = {"out": lab.out, "scheduler": cluster.scheduler_address, "progress": False}
        table = heatlab.study(lab.file, **on_it).set_index(["feeder", "controller"])
        (lab.watch / "hold-1").touch()
        hung = {"controller.probe.tag": 1, "case_timeout_s": 1}
        errors = heatlab.study(lab.file, hung, **on_it | {"out": tmp_path / "hung"})["error"]
    assert set(errors) == {"it was ended after 1 s, which is the study's case_timeout_s"}
    assert all(has_ended(entry["pid"]) for entry in lab.log())

    scores = heatlab.run(
        lab.out / "cases" / "1.toml", out=tmp_path / "run", progress=False
    ).scores()
    for key in ("over_limit_kwh", "least_saving_eur", "asked_kwh", "delivered_kwh", "losses_kwh"):
        assert table.loc["mill", key].tolist() == scores[key].tolist(), key
    assert table["over_limit_kwh"].min() > 0 and table.loc["road", "losses_kwh"].isna().all()
    sections, _ = charted(StudyFolder(lab.out))
    feeders = next(section.table for section in sections if section.title == "Feeders")
    assert feeders["Over the\nlimit, kWh"].tolist() == [f"{e:.1f}" for e in table["over_limit_kwh"]]


@pytest.mark.servers
def test_a_study_goes_on_after_ctrl_c_and_a_kill_and_holds_its_folder_meanwhile(alone, lab):
    study = [*HEATLAB, "study", lab.file, "--workers", 1, "--out", lab.out]
    (lab.watch / "hold-2").touch()
    with started(*study, cwd=lab.watch) as first:
        held = lab.when_running(2)
        eventually(lambda: len(list((lab.out / "outcomes").glob("*.json"))) == 2)
        with pytest.raises(heatlab.InputError, match="in use by a study that is still running"):
            heatlab.study(lab.file, out=lab.out)
        first.send_signal(signal.SIGTERM)  # as Ctrl-C, which a background job would ignore
        assert first.wait(400) == 1 and has_ended(held["pid"])
    assert "start the study again to go on" in (lab.watch / "stderr").read_text()
    assert pd.read_csv(lab.out / "results.csv")["status"].tolist()[1:3] == ["finished", "pending"]
    assert "3 had not finished" in (lab.out / "report.html").read_text("utf-8")

    (lab.watch / "hold-2").rename(lab.watch / "hold-4")
    with started(*study, cwd=lab.watch) as second:
        held = lab.when_running(4)
        eventually(lambda: len(list((lab.out / "outcomes").glob("*.json"))) == 4)
        second.kill()
        eventually(lambda: has_ended(held["pid"]))
    assert not os.path.lexists(held["file"])

    (lab.watch / "hold-4").unlink()
    heatlab.study(lab.file, out=lab.out, workers=1)
    assert lab.tags() == [1, 2, 2, 3, 4, 4] and tables(lab) == tables(alone)


@pytest.mark.servers
def test_failed_cases_are_named_stop_no_other_and_are_tried_again(alone, lab):
    # The first two cases are those that were to run the thermostat for all.
    orders = [lab.watch / "raise-1", lab.watch / "die-2"]
    for order in orders:
        order.touch()
    lab.write(TAGS + "\nstart = [2024-12-02T00:00:00Z, 2030-01-01T00:00:00Z]")
    done = command("study", lab.file, "--workers", 1, "--out", lab.out, cwd=lab.home)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "6 of 8 cases failed" in done.stderr and "probe" in done.stdout
    cases = pd.read_csv(lab.out / "results.csv").drop_duplicates("case").set_index("case")
    assert cases.index[cases["status"] == "finished"].tolist() == [5, 7]
    assert "act raised ValueError: <no> good (probe.py, line" in cases["error"][1]
    assert cases["error"][2].startswith("weather.file: winter.csv: 2030-01-01T00:00:00Z to")
    assert "its process died twice, by signal 9" in cases["error"][3]
    assert all(cases["error"][number] in done.stderr for number in (1, 2, 3))
    assert done.stderr.count(cases["error"][2]) == 1 and ") and 3 more: weather" in done.stderr
    assert "&lt;no&gt; good" in (lab.out / "report.html").read_text("utf-8")

    for order in orders:
        order.unlink()
    heatlab.study(lab.write(TAGS), out=lab.out, workers=1)
    assert lab.tags() == [1, 1, 2, 2, 2, 3, 4] and tables(lab) == tables(alone)
    assert sorted(file.stem for file in (lab.out / "cases").iterdir()) == ["1", "2", "3", "4"]


@pytest.mark.servers
def test_each_case_that_hangs_is_ended_and_named_and_runs_again_with_more_time(alone, lab):
    shutil.copytree(alone.out, lab.out)
    lab.file.write_text(alone.file.read_text().replace("base.toml", str(alone.home / "base.toml")))
    wider = {"controller.probe.tag": [5, 1, 6]}
    holds = [alone.watch / "hold-5", alone.watch / "hold-6"]
    for hold in holds:
        hold.touch()
    earlier = len(alone.log())
    table = heatlab.study(lab.file, wider | {"case_timeout_s": 1}, out=lab.out, workers=1)
    cases = table.drop_duplicates("case")
    assert cases["status"].tolist() == ["failed", "finished", "failed"]
    assert set(cases["error"].dropna()) == {
        "it was ended after 1 s, which is the study's case_timeout_s"
    }
    eventually(lambda: all(has_ended(entry["pid"]) for entry in alone.log()[earlier:]))
    for hold in holds:
        hold.unlink()
    assert set(heatlab.study(lab.file, wider, out=lab.out, workers=1)["status"]) == {"finished"}


def test_without_a_timeout_only_a_step_gives_a_case_more_time(monkeypatch):
    monkeypatch.setattr(study_worker, "_RENEW_EVERY_S", -1)
    for timeout_s, expected in ((None, [3600] * 3), (7, [7])):
        limits_s = []
        limit = study_worker._Limit(SimpleNamespace(renew=limits_s.append), timeout_s)
        for done in (0, 0, 1, 1, 1, 2):
            limit.progress(done)
        assert limits_s == expected


def test_only_what_is_new_or_damaged_runs_and_each_case_gets_its_own_modules(alone, tmp_path):
    out, before = shutil.copytree(alone.out, tmp_path / "out"), len(alone.log())
    assert heatlab.study(alone.file, out=out).equals(alone.table) and len(alone.log()) == before
    (out / "outcomes" / f"{alone.plan().cases[0].keys['probe']}.json").write_text('{"scor')
    other = shutil.copytree(alone.home, tmp_path / "other")
    (other / "tuning" / "data" / "edge.txt").write_text("30")
    types = [f"{home / 'probe.py'}:Probe" for home in (alone.home, other)]
    file = alone.home / "wider.toml"
    file.write_text(f"{alone.file.read_text()}\ncontroller.probe.type = {types}")
    table = heatlab.study(file, {"controller.probe.tag": [1, 2]}, out=out, workers=1)
    assert [entry["tag"] for entry in alone.log()[before:]] == [1, 1, 2]
    energy_kwh = table["energy_kwh"][table["controller"] == "probe"].tolist()
    assert energy_kwh[0] == alone.table["energy_kwh"][1] < energy_kwh[1]


def test_a_foreign_folder_is_left_alone(alone, lab):
    before = sorted(lab.home.iterdir())
    with pytest.raises(heatlab.InputError, match="already exists, and holds no study"):
        heatlab.study(lab.file, out=lab.home)
    assert sorted(lab.home.iterdir()) == before
    with pytest.raises(heatlab.InputError, match="cannot make the folder"):
        heatlab.study(lab.file, out=lab.file)
    with pytest.raises(heatlab.InputError, match=r"holds another study, study\.toml"):
        heatlab.study("band", out=alone.out)
    lab.out.mkdir()
    (lab.out / "study.json").write_text('{"format": 2}')
    with pytest.raises(heatlab.InputError, match="format 2 needs a newer heatlab"):
        heatlab.study(lab.file, out=lab.out)


def test_without_out_each_study_file_keeps_a_folder_of_its_own(alone, lab, monkeypatch):
    monkeypatch.chdir(lab.watch)
    names = []
    for file in (lab.file, alone.file, lab.file):
        names.append(laid_out_in(file).relative_to(lab.watch).as_posix())
    assert names == ["runs/study", "runs/study-2", "runs/study"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"workers": 0}, "workers: should be from 1 to 512"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "workers or a scheduler, not both"),
        ({"scheduler": "localhost"}, "is no address like tcp://HOST:8786"),
    ],
)
def test_bad_arguments_are_refused(lab, arguments, words):
    with pytest.raises(heatlab.InputError, match=words):
        heatlab.study(lab.file, out=lab.out, **arguments)
    assert not lab.out.exists()
