"""OCHRE's own Python environment: it needs an older numpy than heatlab, and Python before 3.13."""

import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from heatlab.twin.core.errors import HeatlabError
from heatlab.twin.core.log import scrubbed
from heatlab.twin.plants.published import plants_folder

COMMAND = "heatlab fetch plants ochre"
# Later releases of pyarrow need numpy 2.
_PACKAGES = ("ochre-nrel==0.9.2", "pyarrow<21", "mosaik-api-v3>=3.0.13,<4")
_PYTHONS = ("3.12", "3.11")
_STAMP = "heatlab-installed.txt"
_LAST_LINES = 8


def folder() -> Path:
    """Return where the environment is kept."""
    return plants_folder() / "ochre"


def python() -> Path:
    """Return its interpreter."""
    return folder() / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")


def is_installed() -> bool:
    """Tell whether `install` has finished."""
    stamp = folder() / _STAMP
    return stamp.is_file() and stamp.read_text() == " ".join(_PACKAGES) and python().exists()


def install(tell: Callable[[str], None]) -> None:
    """Make the environment with pip, or finish one that was begun."""
    if is_installed():
        return
    if any(folder().glob("*")) and not (folder() / "pyvenv.cfg").is_file():
        raise HeatlabError(f"{folder()} holds other files, so OCHRE is not installed there")
    tell(f"installing {_PACKAGES[0]} with pip, which takes a few minutes")
    _run(_base_python(), "-m", "venv", folder())
    _run(python(), "-m", "pip", "install", "--disable-pip-version-check", *_PACKAGES)
    (folder() / _STAMP).write_text(" ".join(_PACKAGES))


def _base_python() -> str:
    if sys.version_info < (3, 13):
        return sys.executable
    for path in filter(None, (shutil.which(f"python{version}") for version in _PYTHONS)):
        # pyenv has a stand-in for each version, whether it can run or not.
        if not subprocess.run([path, "-c", ""], capture_output=True, check=False).returncode:
            return path
    raise HeatlabError(
        f"OCHRE runs here on Python {_PYTHONS[-1]} and {_PYTHONS[0]}; install one of them, "
        f"so that a command such as python{_PYTHONS[0]} works"
    )


def _run(*command: str | Path) -> None:
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        lines = scrubbed(done.stdout + done.stderr).strip().splitlines()[-_LAST_LINES:]
        last = "".join(f"\n  {line}" for line in lines)
        raise HeatlabError(f"OCHRE is not installed, as {command[2]} failed:{last}")
