"""How often a slice of real prices is taken for its own market, the other, or left in doubt."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from support.real_data import IMBALANCE_FILE, require_data, winter_file
from support.tables import print_table

from heatlab.twin.core.time import STEPS_PER_DAY
from heatlab.twin.data.benchmark_data import WINTERS
from heatlab.twin.data.screening import market_of


def shares(files: list[Path], steps_a_row: int, days: int, right: str) -> str:
    """Return the percentages right, in doubt and wrong, of a slice from each day."""
    verdicts, steps = Counter[str](), days * STEPS_PER_DAY
    for file in files:
        prices = np.repeat(pd.read_csv(file)["price_eur_mwh"].to_numpy(), steps_a_row)
        starts = range(0, len(prices) - steps + 1, STEPS_PER_DAY)
        verdicts.update(market_of(0, prices[start : start + steps]) for start in starts)
    total = verdicts.total()
    counts = verdicts[right], verdicts["unclear"], total - verdicts[right] - verdicts["unclear"]
    return " / ".join(f"{100 * count / total:.1f}" for count in counts)


def main() -> None:
    winters = [*map(winter_file, WINTERS)]
    require_data(*winters, IMBALANCE_FILE)
    rows = [
        (days, shares(winters, 12, days, "ahead"), shares([IMBALANCE_FILE], 3, days, "imbalance"))
        for days in (1, 2, 3, 7, 14)
    ]
    print_table("Right / in doubt / wrong, %", ["days", "day-ahead", "imbalance"], rows)


if __name__ == "__main__":
    main()
