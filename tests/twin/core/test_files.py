"""Locks keep a second holder out, and leave their file as it is."""

import fcntl

import pytest

from heatlab import InputError
from heatlab.twin.core.files import locked


def test_a_lock_leaves_the_content_and_is_free_afterwards(tmp_path):
    (path := tmp_path / "mode").write_text("stop")
    for _ in range(2):
        with locked(path, ""), pytest.raises(InputError, match="taken"), locked(path, "taken"):
            pass
    assert path.read_text() == "stop"


def test_the_lock_of_a_lab_of_the_first_release_is_noticed(tmp_path):
    with (tmp_path / "lock").open("ab") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        with pytest.raises(InputError, match="taken"), locked(tmp_path / "lock", "taken"):
            pass
