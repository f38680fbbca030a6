"""A study's worker: it runs one case at a time, and keeps only its figures."""

import base64
import os
import re
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import chdir
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from heatlab.scenarios.run.conditions import what_was_known
from heatlab.scenarios.run.flexibility import request_scores
from heatlab.scenarios.run.folder import Start, new_run
from heatlab.scenarios.run.inputs import Inputs
from heatlab.scenarios.run.rollout import roll_out
from heatlab.scenarios.run.scores import amounts, heating_cost_eur, own_scores, room_c
from heatlab.scenarios.run.simulation import run_without_requests
from heatlab.scenarios.run.world import step_through
from heatlab.scenarios.schema.files import load_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.held_classes import hold_pickled
from heatlab.twin.core.layout import J_PER_KWH
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.time import STEPS_PER_DAY, STEPS_PER_HOUR
from heatlab.twin.core.user_code import describe, file_and_class, names_a_file
from heatlab.twin.core.worker import Channel, serve
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.grid import grid_scores

_LATE_STEPS = 3 * STEPS_PER_HOUR  # over which the air tells how warm the building is
_BY_HOME = ["cost_eur", "too_cold_kh"]  # to set each home against itself under the thermostat
PATIENCE_S = 3600  # for one step, or for the hindsight before the first, in a case with no limit
_RENEW_EVERY_S = 1


@dataclass(frozen=True, kw_only=True)
class Job:
    """Some controllers of one case, with all that they read."""

    scenario: str  # a path among `files`
    keys: dict[str, str]  # by controller
    claims_key: str | None
    files: dict[str, bytes]  # by their paths in the study's folder
    classes: dict[str, str] = field(default_factory=dict)  # the classes that have no file
    timeout_s: float | None = None


@dataclass(frozen=True)
class Answer:
    """The results by their keys, or why there are none."""

    outcomes: dict[str, dict[str, Any]] = field(default_factory=dict)
    error: str | None = None
    bad_input: bool = False


class _Limit:
    """Has the parent end this process if a job outlasts its timeout, or without one, stalls."""

    def __init__(self, channel: Channel, timeout_s: float | None) -> None:
        self._channel, self._is_fixed = channel, timeout_s is not None
        self._done, self._renewed_s = 0, time.monotonic()
        channel.renew(timeout_s or PATIENCE_S)  # the start of this process does not count

    def progress(self, done: int) -> None:
        """Hear how many steps are done."""
        has_moved, self._done = done != self._done, done
        if has_moved and not self._is_fixed and time.monotonic() > self._renewed_s + _RENEW_EVERY_S:
            self._renewed_s = time.monotonic()
            self._channel.renew(PATIENCE_S)


def _measure(
    scenario: Scenario,
    keys: dict[str, str],
    claims_key: str | None,
    out: Path,
    progress: Callable[[int], None],
) -> dict[str, dict[str, Any]]:
    """Run the controllers in `keys`, and return each one's result under its key."""
    began_s = _processor_s()
    tables = {name: scenario.controller[name] for name in keys}
    inputs = Inputs.load(scenario.model_copy(update={"controllers": [*keys], "controller": tables}))
    folder, kept = new_run(out, out.name, inputs, inputs.provenance())
    # A rollout gives the rows of a run, many times sooner. It leaves out only the safety logic,
    # a controller's own process, and a fleet's further records.
    is_plain = not any(table.process for table in tables.values())
    if scenario.home and is_plain and not (scenario.is_supervised or scenario.fleet):
        rows_of = partial(roll_out, Inputs.load(kept), progress=progress)
    else:
        step_through(kept, Start.afresh(inputs), folder.path, progress)
        rounds = count(-1, -1)  # each is progress too
        run_without_requests(folder, kept, lambda words: progress(next(rounds)))
        rows_of = partial(folder.steps)
    summary, outcomes = folder.summary(), dict[str, dict[str, Any]]()
    for name, key in keys.items():
        steps = rows_of(name)
        outcomes[key] = {"scores": own_scores(steps, kept), "days": _days(steps, kept)}
        outcomes[key] |= {"inputs": summary["inputs"], "versions": summary["versions"]}
        outcomes[key] |= {"known": what_was_known(kept, summary)}
        if kept.fleet:
            outcomes[key]["scores"] |= grid_scores(folder.path / name, steps["time"])
            outcomes[key]["scores"] |= request_scores(folder, name, kept, steps)
            outcomes[key]["homes"] = folder.homes(name)[_BY_HOME].to_dict("list")
    for outcome in outcomes.values():
        outcome["processor_s"] = round((_processor_s() - began_s) / len(keys), 1)
    return outcomes | ({claims_key: _claims(folder)} if claims_key else {})


def _processor_s() -> float:
    """Return the time used so far, with that of the plants' processes that have ended."""
    return sum(os.times()[:4])


def _days(steps: pd.DataFrame, scenario: Scenario) -> dict[str, list[float]]:
    """Return the sums and means of each 24 hours, and what is in store as they end."""
    sums = amounts(steps).assign(heating_cost_eur=heating_cost_eur(steps, scenario))
    means = steps[["price_eur_mwh"]].assign(mean_indoor_c=room_c(steps))
    day = steps.index // STEPS_PER_DAY
    days = sums.groupby(day).sum().join(means.groupby(day).mean())
    days = days.join(_stores(steps, scenario).groupby(day).last())
    return {str(column): values.tolist() for column, values in days.round(9).items()}


def _stores(steps: pd.DataFrame, scenario: Scenario) -> pd.DataFrame:
    """Of a plant that does not tell what heat it holds, only that in the tank is known."""
    late_c = room_c(steps).rolling(_LATE_STEPS, min_periods=1).mean()
    stores = pd.DataFrame({"late_indoor_c": late_c, "stored_heat_kwh": 0.0, "usable_charge_kwh": 0})
    if (home := scenario.home) is None:
        return stores
    if home.tank:
        stores["stored_heat_kwh"] = steps["tank_middle_c"] * home.tank.capacity_j_k / J_PER_KWH
    if home.battery:
        stores["usable_charge_kwh"] = steps["battery_kwh"] * home.battery.efficiency
    return stores.assign(stored_heat_kwh=steps["stored_heat_kwh"].fillna(stores["stored_heat_kwh"]))


def _claims(folder: RunFolder) -> dict[str, Any]:
    from heatlab.scenarios.paper.experiments import redo
    from heatlab.scenarios.run.result import RunView

    return {"claims": redo(RunView.read(folder)).claims}


def do_jobs() -> None:
    """Do jobs until the study has no more."""
    serve(lambda channel: channel.answer_each(partial(_do, channel)))


def _do(
    channel: Channel, site: str, files: dict[str, str], timeout_s: float | None, **job: Any
) -> dict[str, Any]:
    limit = _Limit(channel, timeout_s)
    with tempfile.TemporaryDirectory(dir=site, ignore_cleanup_errors=True) as folder:
        for name, content in files.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(base64.b64decode(content))
        return vars(_answer(folder, limit.progress, **job))


def _answer(
    folder: str,
    progress: Callable[[int], None],
    scenario: str,
    keys: dict[str, str],
    claims_key: str | None,
    classes: dict[str, str],
) -> Answer:
    try:
        hold_pickled(classes)
        loaded = load_scenario(Path(folder, scenario), is_stored=True)
        types = [loaded.controller[name].type for name in keys]
        types += [loaded.own_plant.kind] if loaded.own_plant else []
        homes = [file_and_class(kind)[0].parent for kind in types if names_a_file(kind)]
        with chdir(homes[0] if homes else folder):  # where the files that it names are
            return Answer(_measure(loaded, keys, claims_key, Path(folder, "run"), progress))
    except Exception as error:
        cause = scrubbed(str(error)) if isinstance(error, HeatlabError) else describe(error, None)
        # The scratch folder means nothing to the user, and differs from one attempt to the next.
        scratch = re.escape(folder) + r"[\\/](cases[\\/]\.\.[\\/]files[\\/]\w+[\\/]|run[\\/])?"
        return Answer(error=re.sub(scratch, "", cause), bad_input=isinstance(error, InputError))
    finally:
        _forget_modules(folder)


def _forget_modules(folder: str) -> None:
    """Keep one case's modules from standing in for those of the next."""
    for name, module in list(sys.modules.items()):
        found = getattr(module, "__dict__", {})
        if folder in f"{found.get('__file__')} {found.get('__path__')}":
            del sys.modules[name]


if __name__ == "__main__":
    do_jobs()
