import subprocess
import sys


def test_a_stop_waits_for_no_heavy_library():
    modules = "heatlab.scenarios.cli.main, heatlab.scenarios.live.switch"
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "pandas", "scipy", "pydantic"} & set(loaded)
