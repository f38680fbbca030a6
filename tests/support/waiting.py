"""Waiting for what another thread or process does, however busy the machine is."""

import time

import psutil


def eventually(condition):
    """Return a condition's value once it is true."""
    deadline_s = time.monotonic() + 400
    while not (value := condition()):
        assert time.monotonic() < deadline_s
        time.sleep(0.03)
    return value


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
