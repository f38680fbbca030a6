"""A run's result as text. Plain columns, so that no narrow terminal or log cuts a number."""

from typing import Any

from heatlab.scenarios.paper.claims import headline
from heatlab.scenarios.report import feeder, grid
from heatlab.scenarios.report.home_bill import sources
from heatlab.scenarios.report.result import fleet_notes, opening, saving_notes
from heatlab.scenarios.run.result import RunView
from heatlab.scenarios.words import in_columns, input_name, table_lines
from heatlab.twin.core.time import STEPS_PER_DAY

_COLUMNS = {
    "cost_eur": ("bill", "EUR", 2),
    "saving_eur": ("saved", "EUR", 2),
    "saving_margin_eur": ("±", "EUR", 2),
    "saving_percent": ("saved", "%", 1),
    "heating_saving_percent": ("of heat", "pump, %", 1),
    "objective_saving_eur": ("net", "EUR", 2),
    "objective_saving_margin_eur": ("±", "EUR", 2),
    "savings_share": ("savings", "share", 2),
    "mean_indoor_c": ("mean", "°C", 1),
    "too_cold_kh": ("cold", "K·h", 1),
    "too_warm_kh": ("warm", "K·h", 1),
    "hot_water_short_kwh": ("water", "kWh", 1),
    "starts_per_day": ("starts", "a day", 1),
    "cop": ("mean", "COP", 2),
}
_FEEDER = {
    "peak_kw": ("feeder's", "peak, kW", 1),
    "over_limit_kwh": ("over limit", "kWh", 1),
    "over_limit_h": ("over limit", "hours", 2),
    "worst_too_cold_kh": ("coldest one", "K·h", 1),
    "least_saving_eur": ("least saved", "EUR", 2),
}
_WATER = "“water” is the heat that hot water lacked at the tap."


def outcome(summary: dict[str, Any], run: RunView | None = None) -> str:
    """Return the heading, the result, the table and its notes. A lab needs no `run`."""
    days = summary["steps"] / STEPS_PER_DAY
    heading = f"{summary['title']}: {days:.4g} day{'s' * (days != 1)} from {summary['start']}"
    blocks = [heading]
    if "paper" in summary:
        blocks.append(_claims(summary["paper"]))
    if "fork" in summary:
        from heatlab.scenarios.report.whatif import as_text as comparison

        blocks += [comparison(summary["fork"]), "The what-if alone:"]
    lead = opening(run) if run else summary.get("conditions", [])
    if run and run.scenario.home and (parts := sources(run)):
        lead = [lead[0], *parts.paragraphs, *lead[1:]]
    has_tank = bool(run and run.scenario.home and run.scenario.home.tank)
    notes = saving_notes(run) + fleet_notes(run) if run else []
    blocks += [
        "\n".join(line for line in lead if not any(line in block for block in blocks)),
        _table(summary["controllers"], bool(run and not run.bill_is_objective), has_tank),
        *(_of_a_fleet(run) if run and run.scenario.fleet else []),
        "\n".join([*notes, *[_WATER] * has_tank, *_notes(summary)]),
    ]
    return "\n\n".join(filter(None, blocks)).replace("\N{NO-BREAK SPACE}", " ")


def _of_a_fleet(run: RunView) -> list[str]:
    """Return the tables of the feeder and the grid, and what the requests achieved."""
    columns = dict(_FEEDER)
    if not feeder.has_limit(run):
        del columns["over_limit_kwh"], columns["over_limit_h"]
    entries = {n: s | {"peak_kw": s["quarter_peak_w"] / 1e3} for n, s in run.scores.items()}
    loading, requests = grid.table(run), feeder.flexibility(run)
    return [
        _laid_out(entries, columns),
        "" if loading is None else "\n".join(table_lines(loading)),
        "\n".join(requests.paragraphs if requests else []),
    ]


def _claims(paper: dict[str, Any]) -> str:
    lines = (f"- {each['claim']}\n    {each['verdict']}" for each in paper["claims"])
    return "\n".join([headline(paper), *lines])


def _table(entries: dict[str, dict[str, Any]], with_net: bool, has_tank: bool) -> str:
    columns = {
        key: column
        for key, column in _COLUMNS.items()
        if (with_net or not key.startswith("objective"))
        and (has_tank or key != "hot_water_short_kwh")
    }
    return _laid_out(entries, columns)


def _laid_out(entries: dict[str, dict[str, Any]], columns: dict[str, tuple[str, str, int]]) -> str:
    # Without its baseline, as in a lab, a column would be all dashes.
    columns = {
        key: column
        for key, column in columns.items()
        if any(scores.get(key) is not None for scores in entries.values())
    }
    rows = [
        ["", *(word for word, _, _ in columns.values())],
        ["controller", *(unit for _, unit, _ in columns.values())],
        *(
            [name, *(_number(scores[key], decimals) for key, (*_, decimals) in columns.items())]
            for name, scores in entries.items()
        ),
    ]
    return "\n".join(in_columns(rows))


def _number(value: float | None, decimals: int) -> str:
    return "-" if value is None else f"{value:z.{decimals}f}"


def _notes(summary: dict[str, Any]) -> list[str]:
    inputs = summary["inputs"]
    notes = [f"Note on {key}: {note}" for key in inputs for note in inputs[key]["notes"]]
    if summary.get("live"):
        notes.append("A lab runs no baseline. The report estimates what its control saved.")
    if synthetic := [input_name(key) for key in inputs if inputs[key]["synthetic"]]:
        notes.append(f"SYNTHETIC DATA ({', '.join(synthetic)}): generated, not measured.")
    return notes
