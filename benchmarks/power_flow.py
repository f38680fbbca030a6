"""heatlab's power flow against pandapower's, on networks that come with pandapower.

    python -m venv other && other/bin/pip install pandapower
    python benchmarks/power_flow.py other/bin/python

pandapower holds pandas back, so it runs in an environment of its own. Each load is replaced by a
home that draws between -2 and 8 kW.
"""

import json
import math
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

NETWORKS = {
    "Kerber, rural": ("create_kerber_landnetz_freileitung_1",),
    "Kerber, village": ("create_kerber_dorfnetz",),
    "Kerber, suburb": ("create_kerber_vorstadtnetz_kabel_1",),
    "Dickert": ("create_dickert_lv_network", "middle", "cable", "multiple", "average"),
    "IEEE European LV": ("ieee_european_lv_asymmetric",),
    "CIGRE LV": ("create_cigre_network_lv",),
    "Schutterwald": ("lv_schutterwald",),
}
POWER_FACTOR = 0.95


def solve_in_pandapower(folder: Path) -> None:
    import pandapower
    import pandapower.networks

    for name, (function, *arguments) in NETWORKS.items():
        net = getattr(pandapower.networks, function)(*arguments)
        pandapower.to_json(net, str(folder / f"{name}.json"))
        loads = net.load if len(net.load) else net.asymmetric_load
        loads["in_service"] = False
        homes_mw = np.random.default_rng(0).uniform(-0.002, 0.008, len(loads))
        homes_mvar = homes_mw.clip(0) * math.tan(math.acos(POWER_FACTOR))
        pandapower.create_loads(net, loads["bus"].to_numpy(), homes_mw, homes_mvar)
        pandapower.runpp(net, numba=False)
        branches = net.res_line, net.res_trafo
        found = {
            "homes_w": list(1e6 * homes_mw),
            "voltage_pu": list(net.res_bus["vm_pu"]),
            "percent": [each for table in branches for each in table["loading_percent"]],
            "losses_w": 1e6 * sum(table["pl_mw"].sum() for table in branches),
        }
        (folder / f"{name}.flow").write_text(json.dumps(found))


def compare(python: str) -> None:
    from heatlab.twin.grid.flow import PowerFlow
    from heatlab.twin.grid.network import GridTable

    print("| network | buses | homes | voltage, p.u. | loading, points | losses, % | ms a flow |")
    print("|---" * 7 + "|")
    with TemporaryDirectory() as folder:
        subprocess.run([python, "-Wignore", __file__, "--in-pandapower", folder], check=True)
        for name in NETWORKS:
            theirs = json.loads(Path(folder, f"{name}.flow").read_text())
            homes_w = np.array(theirs["homes_w"])
            table = GridTable(file=Path(folder, f"{name}.json"), power_factor=POWER_FACTOR)
            grid = PowerFlow(table, len(homes_w))
            began_s = time.process_time()
            ours, *_ = [grid.solve(homes_w) for _ in range(50)]
            ms = (time.process_time() - began_s) * 1000 / 50
            kinds = grid.elements()["kind"][len(ours.voltage_pu) :]
            percent = ours.loading_percent[(kinds != "switch").to_numpy()]
            print(
                f"| {name} | {len(ours.voltage_pu):,} | {len(homes_w):,} "
                f"| {np.nanmax(abs(ours.voltage_pu - theirs['voltage_pu'])):.0e} "
                f"| {np.nanmax(abs(percent - theirs['percent'])):.0e} "
                f"| {100 * abs(ours.losses_w / theirs['losses_w'] - 1):.3f} | {ms:.1f} |"
            )


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--in-pandapower", folder]:
            solve_in_pandapower(Path(folder))
        case [python] if not python.startswith("-"):
            compare(python)
        case _:
            print(__doc__)
