"""The program that clears up after a plant: `keeper.py FOLDER`.

Its input gives the plant's process id, and then one more line or its end. That end also comes when
heatlab is killed, which neither heatlab nor a plant that hangs could act on.
"""

import os
import shutil
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

_TRIES, _PAUSE_S = 50, 0.1


def end_process(pid: int) -> None:
    """Kill a plant's process, and those that it started."""
    with suppress(OSError):
        if sys.platform == "win32":
            os.kill(pid, signal.SIGTERM)
        else:
            os.killpg(pid, signal.SIGKILL)


def main(folder: Path) -> None:
    """Wait for the end, and then remove the process and its folder."""
    for stop in (signal.SIGINT, signal.SIGTERM):  # a batch system sends these to every process
        signal.signal(stop, signal.SIG_IGN)
    if pid := sys.stdin.readline().strip():
        sys.stdin.readline()
        end_process(int(pid))
    for _ in range(_TRIES):  # a process that is dying can still write a file
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return
        time.sleep(_PAUSE_S)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
