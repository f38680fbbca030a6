"""Compiled code is kept on disk, and never outlives a source that it was compiled from."""

import importlib
import sys

import heatlab.twin.home

SIZES = """
from heatlab.twin.home import trial_loss  # a circle

WALLS_W_K = {}
"""
LOSS = """
from heatlab.twin.home import (
    trial_sizes,
)

LOSS_W_K = 2 * trial_sizes.WALLS_W_K
"""
STEP = """
from heatlab.twin.home.compiled import compiled
from heatlab.twin.home.trial_loss import LOSS_W_K


@compiled
def lost_w(colder_k):
    return LOSS_W_K * colder_k
"""


def test_an_edit_two_imports_away_compiles_a_function_anew(tmp_path, monkeypatch):
    package = heatlab.twin.home
    monkeypatch.setattr(package, "__path__", [*package.__path__, str(tmp_path)])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "trial_loss.py").write_text(LOSS)
    (tmp_path / "trial_step.py").write_text(STEP)

    def after_a_restart(walls_w_k):
        (tmp_path / "trial_sizes.py").write_text(SIZES.format(walls_w_k))
        importlib.invalidate_caches()
        try:
            lost_w = importlib.import_module(f"{package.__name__}.trial_step").lost_w
            return lost_w(10.0), bool(lost_w.stats.cache_hits)
        finally:
            package.compiled._digest.cache_clear()
            for name in ("trial_sizes", "trial_loss", "trial_step"):
                del sys.modules[f"{package.__name__}.{name}"]
                delattr(package, name)

    assert after_a_restart(50.0) == (1000, False)
    assert after_a_restart(50.0) == (1000, True)
    assert after_a_restart(60.0) == (1200, False)
