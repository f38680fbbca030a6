"""How well hot water is found in a log without a meter for it: python benchmarks/hot_water.py"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from heatlab.twin.estimation.home_log import HomeLog
from heatlab.twin.estimation.hot_water import separated

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))

SEEDS = range(100, 140)  # the rules were chosen on others
LOGGED = ("supply_c tank_c", "supply_c", "heat_w tank_c", "heat_w", "tank_c")


def tank_share(log: HomeLog) -> float:
    """Return the part of the electricity that went to the tank."""
    return 0.0 if log.hot_water is None else log.hot_water @ log.power_w / log.power_w.sum()


def with_only(log: HomeLog, names: str) -> HomeLog:
    """Return a log with power, weather, the room and these columns. A heat meter has all heat."""
    assert log.heat_w is not None
    log = replace(log, heat_w=log.heat_w + (0 if log.tank_heat_w is None else log.tank_heat_w))
    kept = ("measured_c", "outdoor_c", "power_w", *names.split())
    return HomeLog(start_s=log.start_s, **{name: getattr(log, name) for name in kept})


def main() -> None:
    """Print the error in points of the electricity, and the tanks that are missed or imagined."""
    from home_logs import logs_of, varied

    logs = logs_of([varied(seed) for seed in SEEDS])
    true = np.array(list(map(tank_share, logs)))
    has = true > 0
    print(f"{has.sum()} of {len(logs)} homes have a tank, which takes {true[has].mean():.0%}")
    for names in LOGGED:
        found = np.array(
            [tank_share(separated(with_only(g, names), None, False).log) for g in logs]
        )
        points = 100 * np.abs(found - true)[has]
        print(
            f"{names:16} mean {points.mean():.1f}, worst {points.max():.1f}, "
            f"missed {(found[has] == 0).sum()}, imagined {(found[~has] > 0).sum()}"
        )


if __name__ == "__main__":
    main()
