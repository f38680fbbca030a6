"""How well calibration recovers known rooms, predicts real ones, and finds slips in a log."""

import argparse
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from support.real_data import (
    DATA,
    MONTHS,
    REPORTED_WINTERS,
    reference_case,
    require_data,
    winter_file,
)
from support.tables import print_table
from threadpoolctl import threadpool_limits

import heatlab
from heatlab.scenarios.calibrate.findings import Findings
from heatlab.scenarios.calibrate.logs import Options, measurements_of
from heatlab.scenarios.run.plausible import interval_of, plausible
from heatlab.scenarios.run.rollout import inputs_of, roll_out, scores_in
from heatlab.twin.core.time import WEEKDAYS
from heatlab.twin.data.source import Context, Hints
from heatlab.twin.estimation.calibration import HORIZONS_H, best_arx, best_fit
from heatlab.twin.estimation.coordinates import heat_loss_w_k, time_constants_h
from heatlab.twin.estimation.prediction import predicted_c, rms
from heatlab.twin.estimation.twin_file import twin_as_toml
from heatlab.twin.plants.room import Room

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from room_logs import SLIPS, coarser, errors, thermostat_table, with_gaps

PYSIP_W_K = 1 / (0.017593 + 0.001984)
ENVELOPE = Room(air_conductance_w_k=0, envelope_conductance_w_k=120)
EVENINGS = Room(schedule=[{"start": "17:00", "end": "23:00", "internal_gain_w": 400}])
IRREGULAR = Room(
    schedule=[
        {"days": [day], "start": f"{hour}:00", "end": f"{hour + 6}:00", "internal_gain_w": 400}
        for day, hour in zip(WEEKDAYS, (17, 3, 11, 0, 14, 7, 18), strict=True)
    ]
)
Change = Callable[[pd.DataFrame], pd.DataFrame]
CASES: dict[str, tuple[Room, Change]] = {
    "sensor noise 0.2 K": (Room(sensor_noise_k=0.2), pd.DataFrame),
    "envelope node": (ENVELOPE, pd.DataFrame),
    "one node": (Room(mass_conductance_w_k=0, air_capacity_j_k=8e6, solar_to_air=1), pd.DataFrame),
    "400 W of internal gains": (Room(internal_gain_w=400), pd.DataFrame),
    "400 W each evening": (EVENINGS, pd.DataFrame),
    "400 W at other hours each weekday": (IRREGULAR, pd.DataFrame),
    "5% of rows and 32 hours missing": (Room(), with_gaps),
    "rounded to 0.1 K": (Room(sensor_resolution_k=0.1), pd.DataFrame),
    "rounded to 0.5 K": (Room(sensor_resolution_k=0.5), pd.DataFrame),
    "rounded to 1 K": (Room(sensor_resolution_k=1), pd.DataFrame),
    "a row every 10 minutes": (Room(), lambda table: coarser(table, 10)),
    "a row every 30 minutes": (Room(), lambda table: coarser(table, 30)),
    "a row every hour": (Room(), lambda table: coarser(table, 60)),
    "every 30 minutes, heat at that instant": (Room(), lambda table: table[::6]),
}
WHATIF_CASES = ("reference room", "rounded to 0.5 K", "400 W at other hours each weekday")
WHATIFS: dict[str, dict[str, Any]] = {
    "3 K colder weather": {"weather.offset_k": -3},
    "a band that is 1 K lower": {"comfort.low_c": 19, "comfort.high_c": 22},
}
_TWIN_HOUSE = {"timezone": "UTC+1", "columns": {"indoor_c": "living_c"}}
REAL_LOGS: dict[str, tuple[str, dict[str, Any]]] = {
    "Armadillo": ("armadillo.csv", {}),
    "FlexHouse": (
        "flexhouse-prbs1.csv",
        {"timezone": "UTC+1", "units": {"ghi_w_m2": "kW/m2", "heat_w": "kW"}},
    ),
    "Twin house": ("twin-house-n2-exp1.csv", _TWIN_HOUSE),
    "Twin house, living room's heater only": (
        "twin-house-n2-exp1.csv",
        _TWIN_HOUSE | {"columns": {"indoor_c": "living_c", "heat_w": "living_w"}},
    ),
    "DarkGreyBox": ("darkgreybox-demo.csv", {"units": {"heat_w": "kW"}}),
}


def findings_of(path: Path, **hints: Any) -> Findings:
    """Do all that `heatlab calibrate` does, but write nothing."""
    return Findings.of(measurements_of([path], Options(), Context(Hints(**hints)), None), [])


def simulated(room: Room, seed: int, days: int = 14) -> pd.DataFrame:
    """Return a thermostat's log in real weather. Each seed has its own winter, dates and noise."""
    hours = pd.read_csv(winter_file(REPORTED_WINTERS[seed % 5]))
    first = 24 * int(np.random.default_rng(seed).integers(31, 150 - days))
    weather = hours.loc[np.repeat(np.arange(first, first + 24 * days), 12)]
    return thermostat_table(room, days, seed, weather=weather)


def recovery(scratch: Path, seeds: int) -> None:
    """Print each case's errors, and how often the intervals hold the truth."""
    header = ["log", "structures chosen", "heat loss: worst error", "worst key: median error"]
    header += ["worst error", "coverage", "called fit"]
    print_table("14 days of a thermostat", header, _recovered(scratch, seeds))


def _recovered(scratch: Path, seeds: int) -> Iterator[tuple[str, ...]]:
    cases = {"reference room": (Room(), pd.DataFrame)} | CASES
    for name, (room, change) in cases.items():
        truth = dict(room) | {"heat_loss_w_k": heat_loss_w_k(dict(room))}
        truth |= time_constants_h(truth)
        count = seeds * (10 if name not in CASES else 2 if name.startswith("rounded") else 1)
        worst, losses, covered, structures, fit = [], [], [], Counter(), 0
        for seed in range(count):
            change(simulated(room, seed)).to_csv(scratch / "log.csv", index=False)
            found = findings_of(scratch / "log.csv")
            worst.append(max(errors(found.table, room).values()))
            losses.append(abs(found.assessment.fit.heat_loss_w_k / truth["heat_loss_w_k"] - 1))
            covered += [f.low <= truth.get(key, 0) <= f.high for key, f in found.figures.items()]
            structures[found.assessment.fit.structure] += 1
            fit += found.verdict.fit_for_whatifs
        chosen = ", ".join(f"{structure} {times}" for structure, times in structures.most_common())
        figures = (f"{x:.1%}" for x in (max(losses), np.median(worst), max(worst)))
        yield name, chosen, *figures, f"{np.mean(covered):.0%}", f"{fit} of {count}"


def armadillo(scratch: Path, _: int) -> None:
    """Print the heat-loss coefficient beside pySIP's."""
    unedited, edited = DATA / "rooms" / "armadillo.csv", scratch / "armadillo.csv"
    pd.read_csv(unedited)[:-1].drop(columns="I_sol").to_csv(edited, index=False)
    rows: list[tuple[str, ...]] = []
    for name, path in {"pySIP's inputs": edited, "the unedited file": unedited}.items():
        found = findings_of(path)
        value, low, high = found.figures["heat_loss_w_k"]
        figures = f"{value:.1f}", f"{low:.1f} to {high:.1f}", f"{value / PYSIP_W_K - 1:+.1%}"
        rows.append((name, found.assessment.fit.structure, *figures))
    print_table("Armadillo", ["log", "structure", "W/K", "90% interval", "against pySIP"], rows)
    log = findings_of(unedited).assessment.log
    first = len(log) * 3 // 4
    rest = log.rows(slice(first))
    models = {"twin": partial(predicted_c, best_fit(rest)), "ARX": best_arx(rest).predicted_c}
    rows = [
        (
            name,
            *(
                f"{rms((model(log, log.steps_in(h)) - log.measured_c)[first:]):.2f}"
                for h in HORIZONS_H
            ),
        )
        for name, model in models.items()
    ]
    print_table("Its last quarter, which has no heating", ["model", "1 h", "8 h", "24 h"], rows)


def real_logs(_: Path, __: int) -> None:
    """Print the errors on each log's held-out quarter, in kelvin at 1, 8 and 24 hours."""
    rows = []
    for name, (file, hints) in REAL_LOGS.items():
        findings = findings_of(DATA / "rooms" / file, **hints)
        found, verdict = findings.assessment, "fit" if findings.verdict.fit_for_whatifs else "unfit"
        by_hours = [found.errors_k(hours) for hours in (1, 8, 24)]
        cells = [" / ".join(f"{e[model]:.2f}" for e in by_hours) for model in by_hours[0]]
        ratio = f"{by_hours[1]['twin'] / by_hours[1]['arx']:.2f}"
        rows.append((name, found.fit.structure, *cells, found.arx_order, ratio, verdict))
    header = ["log", "structure", "twin", "ARX", "persistence", "ARX's order", "twin / ARX at 8 h"]
    print_table("Real logs", [*header, "verdict"], rows)


def slips(scratch: Path, _: int) -> None:
    """Print the verdict on each slip, with the error that it causes in the heat loss."""
    coarse = Room(sensor_resolution_k=0.5, sensor_noise_k=0.1)
    logs = {
        "reference room": simulated(Room(), 1),
        "rounded to 0.5 K, every 15 minutes": coarser(simulated(coarse, 2), 15),
        "evening gains, every hour": coarser(simulated(EVENINGS, 3), 60),
    }

    def judged(table: pd.DataFrame) -> str:
        table.to_csv(scratch / "log.csv", index=False)
        try:
            found = findings_of(scratch / "log.csv")
        except heatlab.InputError:
            return "refused"
        error = found.assessment.fit.heat_loss_w_k / heat_loss_w_k(dict(Room())) - 1
        return f"{'fit' if found.verdict.fit_for_whatifs else 'unfit'} ({error:+z.0%})"

    changes = {"none": pd.DataFrame} | SLIPS
    rows = ((name, *(judged(slip(log)) for log in logs.values())) for name, slip in changes.items())
    print_table("Slips", ["slip", *logs], rows)


def whatifs(scratch: Path, seeds: int) -> None:
    """Print how often a what-if's interval in a twin holds the same what-if in the true room."""
    rows = []
    for name in WHATIF_CASES:
        found = np.array([_whatifs(scratch, name, seed) for seed in range(2 * seeds)])
        for change, (low, high, true) in zip(WHATIFS, found.transpose(1, 2, 0), strict=True):
            held = f"{np.count_nonzero((low <= true) & (true <= high))} of {len(true)}"
            rows.append((name, change, held, f"±{np.median((high - low) / 2 / abs(true)):.1%}"))
    print_table("What-ifs over 4 days", ["log", "change", "held", "median width"], rows)


def _whatifs(scratch: Path, case: str, seed: int) -> list[tuple[float, float, float]]:
    """Return each change's interval of the bill's difference, and the true difference.

    The interval is a fork's, but without its run folders and report, which take most of the time.
    """
    room, change = ({"reference room": (Room(), pd.DataFrame)} | CASES)[case]
    change(simulated(room, seed)).to_csv(scratch / "log.csv", index=False)
    twin = findings_of(scratch / "log.csv")
    (scratch / "twin.toml").write_text(twin_as_toml(twin.table, twin.fit_table()), "utf-8")
    keys = reference_case(REPORTED_WINTERS[(seed + 1) % 5], MONTHS[seed % 3])
    keys |= {"days": 4, "controllers": ["thermostat"], "seed": seed}
    true = {f"room.{key}": value for key, value in room.model_dump(exclude_unset=True).items()}

    def bills_eur(changes: dict[str, Any]) -> np.ndarray:
        """Return the true room's, the twin's, and those of the rooms drawn from it."""
        true_rows = roll_out(inputs_of("demo", keys | true | changes), "thermostat")
        inputs = inputs_of("demo", keys | {"room.file": scratch / "twin.toml"} | changes)
        rows = roll_out(inputs, "thermostat")
        drawn = scores_in(plausible(inputs.scenario), inputs.scenario, None, rows)
        return np.r_[true_rows["cost_eur"].sum(), rows["cost_eur"].sum(), drawn["cost_eur"]]

    unchanged_eur = bills_eur({})
    differences = [bills_eur(changes) - unchanged_eur for changes in WHATIFS.values()]
    return [(*interval_of(eur[1], eur[2:]), eur[0]) for eur in differences]


def speed(scratch: Path, _: int) -> None:
    """Print the processor time of whole calibrations, with reading and report."""
    rows = []
    for number, (name, room, days) in enumerate(
        [("", Room(), 3), ("reference room", Room(), 30), ("evening gains", EVENINGS, 30)]
    ):
        simulated(room, 1, days).to_csv(scratch / "log.csv", index=False)
        started_s = time.process_time()
        heatlab.calibrate(scratch / "log.csv", out=scratch / f"{number}.toml")
        rows.append((name, days, f"{time.process_time() - started_s:.1f}"))
    print_table("Speed", ["log", "days", "processor seconds"], rows[1:])  # the first one compiles


def main() -> None:
    parts = {
        part.__name__: part for part in (armadillo, real_logs, slips, speed, recovery, whatifs)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=list(parts))
    parser.add_argument(
        "--seeds", type=int, default=5, help="more for the reference and coarse sensors"
    )
    arguments = parser.parse_args()
    require_data()
    require_data(*{DATA / "rooms" / file for file, _ in REAL_LOGS.values()})
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        for name in [arguments.part] if arguments.part else parts:
            parts[name](Path(scratch), arguments.seeds)


if __name__ == "__main__":
    main()
