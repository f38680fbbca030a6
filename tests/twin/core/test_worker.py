"""A worker answers, fails or hangs, and nothing of it stays behind."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from waiting import eventually, has_ended

from heatlab import InputError
from heatlab.twin.core.worker import LostError, Worker, end_workers_of

CHILD = """
import os, subprocess, sys, time
from heatlab import InputError
from heatlab.twin.core.log import keep_secret
from heatlab.twin.core.worker import Channel

def refuse():
    raise InputError(f"no use for {keep_secret('only-the-child-knows')}")

Channel().answer_each(lambda code, value=None: eval(code))
"""
OWN_CHILD = "subprocess.Popen([sys.executable, '-c', 'import time; time.sleep(600)']).pid"


@pytest.fixture(autouse=True)
def _child(tmp_path, monkeypatch):
    (tmp_path / "child.py").write_text(CHILD)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)


@pytest.mark.parametrize("prints", ["stdout", "stderr", "log"])
def test_its_prints_and_reads_stay_off_the_channel(prints, capfd):
    worker = Worker("child", prints=prints)
    code = "[print('hello'), sys.stdin.read(), value]"
    assert worker.call({"code": code, "value": np.arange(2)}) == [None, "", [0, 1]]
    worker.close()
    out, err = capfd.readouterr()
    heard = {"stdout": out.split(), "stderr": err.split(), "log": worker.last_output}
    assert {place: words for place, words in heard.items() if words} == {prints: ["hello"]}


def test_an_error_comes_back_without_its_secret_and_the_worker_goes_on():
    worker = Worker("child")
    with pytest.raises(InputError, match=r"^no use for \*\*\*$"):
        worker.call({"code": "refuse()"})
    assert worker.call({"code": "1 + 1"}) == 2
    worker.close()


@pytest.mark.parametrize(
    ("code", "limit_s", "status", "hung"),
    [
        ("os._exit(3) if os.fork() else time.sleep(600)", 600, 3, False),
        ("time.sleep(600)", 0.01, -9, True),
    ],
)
def test_one_that_dies_or_hangs_takes_its_children_and_folder_along(code, limit_s, status, hung):
    worker = Worker("child", has_folder=True)
    pid = worker.call({"code": OWN_CHILD})
    assert worker.folder.is_dir()
    with pytest.raises(LostError) as lost:
        worker.call({"code": code}, limit_s)
    assert (lost.value.status, lost.value.hung) == (status, hung)
    assert not worker.is_alive and not worker.folder.exists()
    eventually(lambda: has_ended(pid))


def test_a_thread_is_freed_from_a_call_that_hangs(tmp_path):
    mark, own = tmp_path / "hanging", Worker("child")
    code = f"[open({str(mark)!r}, 'w'), time.sleep(600)]"
    with ThreadPoolExecutor(1) as pool:
        thread = pool.submit(threading.current_thread).result()
        call = pool.submit(lambda: Worker("child").call({"code": code}))
        eventually(mark.exists)
        end_workers_of(thread)
    assert isinstance(call.exception(), LostError)
    assert own.call({"code": "1"}) == 1
    own.close()


def test_one_that_never_lets_python_run_does_not_outlive_a_killed_parent():
    parent = (
        "from heatlab.twin.core.worker import Worker\n"
        "worker = Worker('child', prints='stdout', has_folder=True)\n"
        "code = '[print(os.getpid(), value), sum(range(10**15))]'\n"
        "worker.call({'code': code, 'value': str(worker.folder)})\n"
    )
    with subprocess.Popen([sys.executable, "-c", parent], stdout=subprocess.PIPE) as process:
        pid, folder = process.stdout.readline().split()
        process.kill()
    eventually(lambda: has_ended(int(pid)) and not os.path.lexists(folder))
