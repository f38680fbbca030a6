"""A run's scores as text. Plain columns, so that no narrow terminal or log cuts a number."""

from typing import Any

from heatlab.scenarios.report.words import in_columns
from heatlab.scenarios.runs.scores import undercut_warnings
from heatlab.twin.clock import STEPS_PER_DAY

_COLUMNS = (
    ("bill", "EUR", "cost_eur", 2),
    ("saved", "EUR", "saving_eur", 2),
    ("saved", "%", "saving_percent", 1),
    ("savings", "share", "savings_share", 2),
    ("mean", "°C", "mean_indoor_c", 1),
    ("cold", "K·h", "too_cold_kh", 1),
    ("warm", "K·h", "too_warm_kh", 1),
    ("starts", "a day", "starts_per_day", 1),
)


def outcome(summary: dict[str, Any]) -> str:
    """Return the heading, the table and the notes that a reader of it needs."""
    entries = summary["controllers"]
    # Without its baseline, as in a lab, a column would be all dashes.
    columns = [c for c in _COLUMNS if any(each[c[2]] is not None for each in entries.values())]
    rows = [
        ["", *(column[0] for column in columns)],
        ["controller", *(column[1] for column in columns)],
        *(
            [name, *(_number(scores[key], decimals) for _, _, key, decimals in columns)]
            for name, scores in entries.items()
        ),
    ]
    table = in_columns(rows)
    days = summary["steps"] / STEPS_PER_DAY
    heading = f"{summary['title']}: {days:.4g} day{'s' * (days != 1)} from {summary['start']}"
    return "\n".join([heading, "", *table, "", *_notes(summary)])


def _number(value: float | None, decimals: int) -> str:
    return "-" if value is None else f"{value:z.{decimals}f}"


def _notes(summary: dict[str, Any]) -> list[str]:
    entries, inputs = summary["controllers"].values(), summary["inputs"]
    notes = [f"Note on {key}: {note}" for key in inputs for note in inputs[key]["notes"]]
    if any(entry["savings_share"] is not None for entry in entries):
        notes.append("Savings share: 0 is the thermostat, 1 the optimum in hindsight.")
        if any(abs(entry["objective_eur"] - entry["cost_eur"]) > 1e-6 for entry in entries):
            notes.append("It counts the whole objective, such as the cost of starts, too.")
    notes += undercut_warnings(summary["controllers"])
    if summary.get("live"):
        notes.append("A lab runs no baseline. The report estimates what its control saved.")
    if synthetic := [key for key in inputs if inputs[key]["synthetic"]]:
        notes.append(f"SYNTHETIC DATA ({', '.join(synthetic)}): generated, not measured.")
    return notes
