"""How well calibration recovers hidden homes, and predicts homes that others built or modelled."""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from support.real_data import REPORTED_WINTERS, require_data, winter_file
from support.tables import print_table
from threadpoolctl import threadpool_limits

from heatlab.scenarios.calibrate.home_logs import home_log_of
from heatlab.scenarios.run.rollout import inputs_of, roll_out
from heatlab.twin.core.time import DAY_S, iso
from heatlab.twin.estimation.home_calibration import HomeFit, fit_home
from heatlab.twin.estimation.home_log import HomeLog

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from home_logs import Household, as_exported, logs_of, seasonal_cop, varied, without_heat_meter

DAYS = 28
Change = Callable[[HomeLog], HomeLog]
KINDS: dict[str, Change] = {
    "every 5 minutes, with a heat meter": lambda log: log,
    "the same without a heat meter": without_heat_meter,
    "nor a supply temperature": lambda log: replace(without_heat_meter(log), supply_c=None),
    "hourly, with energy by the day": as_exported,
}


def weather(seed: int) -> pd.DataFrame:
    """Return real weather for a log. Each seed has its own winter and dates."""
    hours = pd.read_csv(winter_file(REPORTED_WINTERS[seed % 7 % 5]))
    first = 24 * int(np.random.default_rng(seed).integers(31, 150 - DAYS - 3))
    return hours.loc[np.repeat(np.arange(first, first + 24 * (DAYS + 3)), 12)]


def hidden(arguments: argparse.Namespace) -> None:
    """Print the errors on each kind of log, and how often the intervals hold the truth."""
    homes = [varied(seed) for seed in range(arguments.homes)]
    logs = logs_of(homes, DAYS, [weather(home.seed) for home in homes])
    rows, later = [], []
    for number, (name, change) in enumerate(KINDS.items()):
        # Without a meter a guess makes most of the error, so a fifth of the homes will do.
        part = slice(number, None, 5) if number in (1, 2) else slice(None)
        started_s = time.process_time()
        fits = [fit_home(change(log)) for log in logs[part]]
        seconds = (time.process_time() - started_s) / len(fits)
        losses = _recovered(
            fits, "heat_loss_w_k", [home.heat_loss_w_k for home in homes[part]], 0.1
        )
        cops = _recovered(fits, "seasonal_cop", list(map(seasonal_cop, logs[part])), 0.07)
        called_fit = sum(found.verdict.fit_for_whatifs for found in fits)
        rows.append((name, len(fits), *losses, *cops, called_fit, f"{seconds:.1f}"))
        later.append((name, *_held_out(fits), *_in_other_weeks(homes[part], fits)))
    header = ["log", "homes", "heat loss: median, worst error", "within 10%", "held"]
    header += ["COP: median, worst error", "within 7%", "held", "called fit", "seconds"]
    print_table("Hidden homes", header, rows)
    header = ["log", "24 h ahead: twin, ARX", "no worse than ARX", "a day's electricity"]
    header += ["other weeks: COP", "electricity"]
    print_table("Their predictions", header, later)


def _spread(errors: list[float]) -> str:
    return f"{np.median(np.abs(errors)):.1%}, {np.max(np.abs(errors)):.1%}"


def _recovered(fits: list[HomeFit], key: str, truths: list[float], limit: float) -> Iterator[str]:
    pairs = [(found.figures[key], true) for found, true in zip(fits, truths, strict=True)]
    errors = [figure.value / true - 1 for figure, true in pairs]
    yield _spread(errors)
    yield str(sum(abs(error) <= limit for error in errors))
    width = np.median([np.log(figure.high / figure.low) / 2 for figure, _ in pairs])
    yield f"{sum(figure.low <= true <= figure.high for figure, true in pairs)} (±{width:.0%})"


def _held_out(fits: list[HomeFit]) -> Iterator[str]:
    twin_k, arx_k = (np.array([f.errors_k(24)[model] for f in fits]) for model in ("twin", "arx"))
    yield f"{np.median(twin_k):.2f}, {np.median(arx_k):.2f}"
    yield str(np.count_nonzero(twin_k <= arx_k))
    yield _spread([found.electricity_error for found in fits])


def _in_other_weeks(homes: list[Household], fits: list[HomeFit]) -> Iterator[str]:
    """Run each twin and its true home in other weather, and compare them with their hot water."""
    twins = [replace(home, home=f.home, irregular=0) for home, f in zip(homes, fits, strict=True)]
    logs = logs_of(homes + twins, DAYS, [weather(home.seed + 1000) for home in homes] * 2)
    used = np.array([log.power_w.sum() for log in logs]).reshape(2, -1)
    given = [
        log.heat_w.sum() + (0 if log.tank_heat_w is None else log.tank_heat_w.sum()) for log in logs
    ]
    for true, twin in (np.reshape(given, (2, -1)) / used, used):
        yield _spread(list(twin / true - 1))


def others(arguments: argparse.Namespace) -> None:
    """Print the held-out errors on an owner's export, and on the logs of plants by others."""

    def row(name: str, log: HomeLog) -> tuple[str, ...]:
        found = fit_home(log)
        loss, errors_k, daily = found.figures["heat_loss_w_k"], found.errors_k(24), found.daily_kwh
        return (
            name,
            f"{iso(found.log.start_s)[:10]}, {found.log.days:.0f} days",
            f"{loss.value:.0f} ({loss.low:.0f} to {loss.high:.0f})",
            f"{found.figures['seasonal_cop'].value:.2f}",
            " / ".join(f"{error_k:.3f}" for error_k in errors_k.values()),
            f"{daily.error:.0%}",
            f"{daily.twin.sum() / daily.logged.sum() - 1:+.0%}",
            "fit" if found.verdict.fit_for_whatifs else "unfit",
        )

    rows = []
    if arguments.export:
        log = home_log_of(sorted(arguments.export.iterdir()), timezone="UTC")
        seasons = (log.times_s - 181 * DAY_S) // round(365.25 * DAY_S)  # from July on
        for season in np.unique(seasons):
            first, last = np.flatnonzero(seasons == season)[[0, -1]]
            rows.append(row(f"export, winter {season + 1970}", log.rows(slice(first, last + 1))))
    file = str(winter_file(REPORTED_WINTERS[-1]))
    keys = {"start": f"{int(REPORTED_WINTERS[-1][:4]) + 1}-01-08T00:00:00Z", "days": DAYS}
    keys |= {"weather.file": file, "prices.file": file, "controllers": ["thermostat"]}
    for name in arguments.plants:
        rounded = keys | {"home.zones.living.sensor_resolution_k": 0.1}
        rows.append(
            row(name, HomeLog.of_steps(roll_out(inputs_of(name, rounded), "thermostat"), "UTC"))
        )
    header = ["log", "fitted from", "W/K", "COP", "24 h ahead: twin / ARX / persistence"]
    print_table("Other homes", [*header, "a day's electricity", "all days'", "verdict"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (others, hidden)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=list(parts))
    parser.add_argument("--homes", type=int, default=40)
    parser.add_argument(
        "--export", type=Path, help="the folder data of jameshanlon/home-energy-data"
    )
    parser.add_argument("--plants", nargs="*", default=["swiss-house", "slab-house"])
    arguments = parser.parse_args()
    require_data()
    with threadpool_limits(1):
        for name in [arguments.part] if arguments.part else parts:
            parts[name](arguments)


if __name__ == "__main__":
    main()
