"""What came of a request to use less: the promise, the delivery and the rebound.

Delivery is measured against the same run without that request, and never against the coordinator's
own word. `NAME/without.csv` keeps that run's load, from the announcement to the rebound's end.
"""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import write_atomically
from heatlab.twin.core.time import HOUR_S, QUARTER_S, STEP_H, STEP_S, iso, whole_steps
from heatlab.twin.home.tariff import FlexRequest, energy_kwh
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.steps import times_s_of
from heatlab.twin.records.totals import feeder_w

_COLUMNS = (
    *("request", "start", "end", "hours", "asked_w", "promised_w", "expected_w", "without_w"),
    *("delivered_w", "least_delivered_w", "before_kwh", "rebound_kwh", "rebound_peak_w"),
)


def scored_requests(scenario: Scenario) -> dict[FlexRequest, range]:
    """Return the requests within a run, each with the steps that it bears on."""
    fleet, spans = scenario.fleet, {}
    for request in fleet.requests_in(scenario.timezone) if fleet else ():
        if fleet and request.is_within(scenario.start_s, scenario.end_s):
            after_s = whole_steps(60 * fleet.requests[request.number - 1].rebound_hours) * STEP_S
            end_s = min(request.end_s + after_s, scenario.end_s)
            spans[request] = range(request.announced_s, end_s, STEP_S)
    return spans


def write_without(folder: RunFolder, name: str, loads_w: Mapping[int, Mapping[int, float]]) -> None:
    """Store the feeder's load by each request's number, and then by time."""
    lines = [
        f"{number},{iso(time_s)},{load_w:.6f}\n"
        for number, series in loads_w.items()
        for time_s, load_w in series.items()
    ]
    write_atomically(folder.without_path(name), "".join(["request,time,feeder_w\n", *lines]))


def without(folder: RunFolder, name: str) -> pd.DataFrame:
    """Return the load without each request. It is empty until the run has finished."""
    path = folder.without_path(name)
    try:
        table = pd.read_csv(path) if path.is_file() else pd.DataFrame()
        table = table.reindex(columns=["request", "time", "feeder_w"])
        table["time"] = pd.to_datetime(table["time"], format="ISO8601", utc=True)
        return table.astype({"request": int, "feeder_w": float})
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: not the loads as heatlab wrote them ({error})") from None


def requests_of(
    folder: RunFolder, name: str, scenario: Scenario, steps: pd.DataFrame
) -> pd.DataFrame:
    """Return a row for each request. What is not known, such as a promise never made, is NaN."""
    own_w, others = pd.Series(feeder_w(steps).to_numpy(), times_s_of(steps)), without(folder, name)
    replans, rows = folder.replans(name), []
    for request in scored_requests(scenario):
        other, promise = others[others["request"] == request.number], _promise(request, replans)
        without_w = pd.Series(other["feeder_w"].to_numpy(), times_s_of(other))
        end_s = min(request.end_s, scenario.end_s)
        told = request.start_s, end_s, (end_s - request.start_s) / HOUR_S, request.less_w
        said = (promise.get(key, math.nan) for key in ("less_w", "expected_w"))
        rows.append((request.number, *told, *said, *_outcome(request, own_w, without_w)))
    table = pd.DataFrame(rows, columns=list(_COLUMNS))
    times = {key: pd.to_datetime(table[key], unit="s", utc=True) for key in ("start", "end")}
    return table.assign(**times)


def _promise(request: FlexRequest, replans: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the first promise that was made from its announcement to its start."""
    first, last = iso(request.announced_s), iso(request.start_s)
    made = (each for r in replans if first <= r["time"] <= last for each in r.get("promises", ()))
    return next((each for each in made if each["request"] == request.number), {})


def _outcome(request: FlexRequest, own_w: pd.Series, without_w: pd.Series) -> tuple[float, ...]:
    more_w = (own_w - without_w).dropna()
    before, during, after = (
        more_w[(more_w.index >= first_s) & (more_w.index < end_s)]
        for first_s, end_s in (
            (request.announced_s, request.start_s),
            (request.start_s, request.end_s),
            (request.end_s, math.inf),
        )
    )
    return (
        without_w[during.index].mean(),
        0.0 - during.mean(),
        0.0 - during.groupby(during.index // QUARTER_S).mean().max(),
        energy_kwh(before.sum()) if len(during) else math.nan,
        after.sum(min_count=1) * STEP_H / 1e3,
        after.groupby(after.index // QUARTER_S).mean().max(),
    )


def request_scores(
    folder: RunFolder, name: str, scenario: Scenario, steps: pd.DataFrame
) -> dict[str, float | None]:
    """Return the energies of all a run's requests, as JSON values. Without any there are none."""
    if not scored_requests(scenario):
        return {}
    table = requests_of(folder, name, scenario, steps)
    parts = {
        f"{key}_kwh": table[f"{key}_w"] * table["hours"] / 1e3
        for key in ("asked", "promised", "delivered")
    }
    sums = {key: each.sum(min_count=1) for key, each in parts.items()}
    sums["rebound_kwh"] = table["rebound_kwh"].sum(min_count=1)
    return {key: None if pd.isna(total) else float(total) for key, total in sums.items()}
