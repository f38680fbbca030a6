"""A run's report: its sections in order, what it lacks, and what it was made from."""

import html
import json
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

import pandas as pd

from heatlab.scenarios.report import feeder, fleet_homes, grid, home_bill, home_day
from heatlab.scenarios.report.charts import colours_of
from heatlab.scenarios.report.costs import cumulative_cost, learning_curve
from heatlab.scenarios.report.page import Section, described_input, described_versions, write_page
from heatlab.scenarios.report.result import answer
from heatlab.scenarios.report.steps import (
    events,
    following_twin,
    further_signals,
    policy_maps,
    step_by_step,
)
from heatlab.scenarios.run.result import RunView
from heatlab.scenarios.words import (
    MADE_UP,
    capitalised,
    count,
    date_and_time,
    duration,
    input_name,
    listed,
)
from heatlab.simulators.extra.table import SimulatorTable
from heatlab.twin.core.time import STEP_S
from heatlab.twin.core.user_code import is_custom
from heatlab.twin.feeds.household import MeterFile
from heatlab.twin.home.heat_pump import HeatPumpLabel
from heatlab.twin.records.folder import RecorderFolder, RunFolder

_SUMS = {"cost_eur", "objective_eur", "energy_kwh", "discomfort_kh"}
_DEVICES = {
    "heat_pump": "Heat pump",
    "tank": "Tank",
    "pv": "PV",
    "battery": "Battery",
    "load": "Load",
}
_OF_A_ROOM = (cumulative_cost, learning_curve, step_by_step, following_twin, policy_maps)
_OF_A_HOME = (
    home_bill.sources,
    home_bill.bill,
    home_day.power_flows,
    home_day.temperatures,
    home_bill.peaks,
    home_day.plan,
    *(cumulative_cost, learning_curve),
)
_OF_THE_WHOLE_FLEET = (home_day.plan, policy_maps, events)
_OF_A_FLEET = (
    *(feeder.load_on_the_feeder, feeder.flexibility, grid.strain, grid.loadings, grid.voltages),
    *(fleet_homes.spread, fleet_homes.one_home, cumulative_cost, learning_curve),
)


def write_report(folder: RunFolder, home: int | None = None) -> Path:
    """Draw the report of a run, finished or not, or of one home of its fleet. Return its path."""
    run, path = RunView.read(folder), folder.report_path
    if home is not None:
        run, path = run.of_home(home), path.with_stem(f"home-{home}")
    generated = _generated(run)
    return write_page(
        path,
        _sections(run),
        title=run.scenario.title,
        period=_period(run),
        notice=_status_notice(run),
        synthetic=_synthetic_inputs(run),
        is_real_period=bool(generated) and set(generated) <= set(MADE_UP.values()),
        colours=colours_of(run.types),
    )


def charted(folder: RunFolder) -> tuple[list[Section], str]:
    """Return the report's sections, and what in them is synthetic."""
    run = RunView.read(folder)
    return _sections(run), _synthetic_inputs(run)


def notebook_html(folder: RunFolder) -> str:
    """Return the report's result, without its figures, for a notebook to show."""
    run = RunView.read(folder)
    synthetic = _synthetic_inputs(run)
    notices = [synthetic and f"On synthetic {synthetic}.", _status_notice(run)]
    if run.times.empty:
        return _paragraphs(notices)
    result = _result(run)
    assert result.table is not None
    sources = home_bill.sources(run) if run.scenario.home else None
    table = result.table.rename(columns=lambda heading: heading.replace("\n", " "))
    return "".join(
        [
            _paragraphs([*notices, *result.paragraphs, *(sources.paragraphs if sources else [])]),
            table.to_html(index=False),
            f"<small>{_paragraphs(result.notes)}</small>",
        ]
    )


def _sections(run: RunView) -> list[Section]:
    if run.times.empty:
        return list(filter(None, [events(run), _provenance(run)]))
    opening: list[Callable[[RunView], Section | None]] = [_result]
    if run.is_live:  # what only labs, forks and the paper need is slow to import
        from heatlab.scenarios.report import lab

        opening += [lab.trial_result, lab.estimated_saving, lab.shadow_wishes]
    elif "fork" in run.summary and run.home is None:
        from heatlab.scenarios.report.whatif import side_by_side

        opening.insert(0, side_by_side)
    rest = (*(_OF_A_HOME if run.scenario.home else _OF_A_ROOM), further_signals)
    parts = (*opening, *(_OF_A_FLEET if run.scenario.fleet else rest), events)
    left_out = _OF_THE_WHOLE_FLEET if run.home is not None else ()
    sections = [section for part in parts if part not in left_out and (section := part(run))]
    if run.scenario.report.paper:
        from heatlab.scenarios.paper.experiments import redo
        from heatlab.scenarios.report.paper import experiments, verdicts

        paper = redo(run)
        paper.record()
        sections = [verdicts(paper), *sections, *experiments(paper)]
    return [*sections, _provenance(run)]


def _result(run: RunView) -> Section:
    if run.is_live:
        from heatlab.scenarios.report.lab import lab_answer

        return lab_answer(run)
    return answer(run)


def _paragraphs(texts: Sequence[str | None]) -> str:
    return "".join(f"<p>{html.escape(text)}</p>" for text in texts if text)


def _period(run: RunView) -> str:
    """Spell the time that the rows cover."""
    if run.times.empty:
        return "No steps yet"
    ends = run.times.iloc[0], run.times.iloc[-1] + pd.Timedelta(seconds=STEP_S)
    first, last = (date_and_time(moment.tz_convert(run.timezone)) for moment in ends)
    span = f"{first} to {last} ({run.timezone})"
    return f"live lab, {run.summary['status']} · {span}" if run.is_live else span


def _generated(run: RunView) -> list[str]:
    keys = (key for key, given in run.summary["inputs"].items() if given.get("synthetic"))
    return ["twin" if key in ("room.file", "home.file") else input_name(key) for key in keys]


def _synthetic_inputs(run: RunView) -> str:
    """Name the inputs that were generated, such as "prices and weather", if any were."""
    names = _generated(run)
    if run.is_live and run.summary["live"].get("emulated"):
        names.insert(0, run.words.place)
    return listed(names) or ("data" if run.summary["synthetic"] else "")


def _status_notice(run: RunView) -> str | None:
    """Say that the run or its record is not whole, if it is not."""
    return " ".join(filter(None, [_unfinished(run), _damage(run)])) or None


def _damage(run: RunView) -> str | None:
    remedy = "heatlab resume makes the run whole again."
    if run.missing_steps:
        return (
            f"The rows of {count(run.missing_steps, 'step')} ({duration(run.missing_steps)}) are "
            "missing or damaged in a controller's steps.csv. Those steps are left out for every "
            f"controller, so the figures here are not those of the whole run. {remedy}"
        )
    if run.summary["status"] == "finished" and not run.is_live and run.home is None:
        for name, stored in run.summary["controllers"].items():
            for key in stored.keys() & _SUMS:
                if not math.isclose(stored[key], run.scores[name][key], abs_tol=1e-4):
                    return (
                        f"{name}/steps.csv no longer gives the scores in summary.json, so one of "
                        f"them was changed after the run. The figures here are the rows'. {remedy}"
                    )
    return None


def _unfinished(run: RunView) -> str | None:
    status = run.summary["status"]
    if status == "finished":
        return None
    if run.is_live and status != "failed":  # a lab has no end to fall short of
        return "No step is complete, so there are no results." if run.times.empty else None
    state = {"running": "had not ended when this page was drawn", "stopped": "was stopped"}
    notice = f"This run {state.get(status, status)}."
    if run.times.empty:
        notice += " No step is complete, so there are no results."
    else:
        planned = 0 if run.is_live else run.summary["steps_planned"]
        notice += f" The results cover {duration(len(run.times))}"
        notice += f" of the {duration(planned)} planned." if planned else "."
    return f"{notice} Cause: {run.summary['error']}" if run.summary.get("error") else notice


def _provenance(run: RunView) -> Section:
    """Return the inputs with their credits, the settings and the versions."""
    if isinstance(run.folder, RecorderFolder):
        return Section("Inputs", ["The folder holds each step in steps.csv, and no settings."])
    rows = [
        (capitalised(input_name(name)), described_input(given))
        for name, given in run.summary["inputs"].items()
    ]
    scenario = run.scenario
    settings = scenario.model_dump(mode="json", exclude_none=True)
    rows += [
        ("Controllers", "\n".join(_controller(run, name) for name in run.scores)),
        *_simulated(run),
        *((f"Simulator {name}", _wiring(table)) for name, table in scenario.simulator.items()),
        *(
            (table.capitalize(), _keys(settings.get(table, {}) | {"file": None}))
            for table in ("fleet", "grid", "comfort", "safety", "objective", "tariff")
        ),
        ("Run", _keys({"run_id": run.summary["run_id"], "seed": scenario.seed})),
        ("Versions", described_versions(run.summary["versions"])),
    ]
    return Section(
        "Inputs and versions",
        table=pd.DataFrame([row for row in rows if row[1]], columns=["", ""]),
        notes=["The run folder holds every setting in scenario.toml, and every step in steps.csv."],
    )


def _simulated(run: RunView) -> list[tuple[str, str]]:
    """Return the rows of what was made up."""
    scenario = run.scenario
    if run.is_live and not run.summary["live"].get("emulated"):
        return []
    market = run.summary["inputs"].get("prices", {})
    knowledge = {
        "prices.known": scenario.prices.known_if(market.get("imbalance", False)),
        "weather.forecast_error": scenario.weather.forecast_error,
    }
    if scenario.home is None:
        return [("Knowledge", _keys(knowledge)), ("Room", _keys(scenario.room.used_keys()))]
    devices = scenario.home.model_dump(mode="json", exclude={"file"}, exclude_none=True)
    tables = {f"Zone {name}": zone for name, zone in devices.pop("zones").items()}
    if own_plant := scenario.own_plant:  # a user's own paths and settings stay out of the page
        devices = {name: keys for name, keys in devices.items() if not name.startswith("plant")}
        devices["heat_pump"] = scenario.home.heat_pump.narrowed(HeatPumpLabel).model_dump()
        devices["heat_pump"]["steering"] = scenario.home.heat_pump.steering
        tables = {"Plant": {"plant": own_plant.title, "zones": list(scenario.home.zones)}}
    for name, keys in devices.items():  # how a file was read belongs to its input
        own = {key: value for key, value in keys.items() if key not in MeterFile.model_fields}
        tables[_DEVICES.get(name, name)] = own
    return [("Knowledge", _keys(knowledge)), *((name, _keys(t)) for name, t in tables.items())]


def _wiring(table: SimulatorTable) -> str:
    """Spell what an extra simulator reads and gives. Its settings stay out of the page."""
    wires = {
        "reads": [wire.signal for wire in table.inputs.values()],
        "takes": list(table.actions),
        "gives": list(table.outputs),
    }
    told = (f"{verb} {listed(names)}" for verb, names in wires.items() if names)
    return "; ".join([table.title, *told])


def _controller(run: RunView, name: str) -> str:
    kind, table = run.scores[name]["type"], run.scenario.controller.get(name)
    # The page travels further than the folder: a user's own paths and settings stay out of it.
    if is_custom(kind):
        return f"{name} ({PurePath(kind).name})"
    label = name if name == kind else f"{name} ({kind})"
    settings = _keys(table.settings) if table else ""
    return f"{label}: {settings}" if settings else label


def _keys(table: Mapping[str, Any]) -> str:
    """Spell settings as in a scenario, so that no line breaks between a key and its value."""
    return ", ".join(
        f"{key} = {_value(value)}".replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}", 1)
        for key, value in table.items()
        if value not in (None, [])
        and not isinstance(value, dict)  # a data source is listed as an input
    )


def _value(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
