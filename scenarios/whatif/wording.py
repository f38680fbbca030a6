"""A fork's comparison in cells and sentences, for the terminal and the report alike."""

import json
from collections.abc import Iterator
from typing import Any

from heatlab.scenarios.report.answer import FELT_KH_A_DAY
from heatlab.scenarios.report.words import duration, euros, in_columns, number
from heatlab.scenarios.runs.scores import LEAST_DAYS, saving_percent
from heatlab.twin.clock import STEPS_PER_DAY

COLUMNS = {
    "cost_eur": ("bill", "EUR", 2),
    "energy_kwh": ("energy", "kWh", 1),
    "mean_indoor_c": ("mean", "°C", 2),
    "too_cold_kh": ("cold", "K·h", 1),
    "too_warm_kh": ("warm", "K·h", 1),
    "starts_per_day": ("starts", "a day", 1),
}
_LONGEST_VALUE = 60


def as_text(fork: dict[str, Any]) -> str:
    """Return a fork's comparison in plain columns."""
    rows = [
        ["", "", *(column[0] for column in COLUMNS.values())],
        ["controller", "", *(column[1] for column in COLUMNS.values())],
        *table_rows(fork["comparison"]),
    ]
    table = in_columns(rows, names=2)
    changes = [f"Changed: {change}" for change in changes_in_words(fork)] or ["Nothing changed."]
    lines = [*changes, "", *fork["headline"], " ".join(fork["conditions"]), "", *table, ""]
    return "\n".join([*lines, *notes(fork)]).rstrip()


def outcome(name: str, entry: dict[str, Any], felt: str) -> str:
    """Say what a change did to one controller's bill and comfort, and how sure that is.

    `felt` is the side of the band that people feel. If they would, that comes first.
    """
    more, span = entry["difference"], f"Over {duration(entry['steps'])}, {name}"
    if entry["against"] != name:
        span += f", in place of {entry['against']},"
    warmer_k, worse_kh = more["mean_indoor_c"], more[f"too_{felt}_kh"]
    room = f"{number(abs(warmer_k), 1)} K {'warmer' if warmer_k > 0 else 'colder'}"
    room = f"{room if round(warmer_k, 1) else 'as warm'} on average"
    if round(worse_kh, 1):
        way = "more" if worse_kh > 0 else "less"
        room += f", and too {felt} by {number(abs(worse_kh), 1)} kelvin-hours {way}"
    if worse_kh > FELT_KH_A_DAY * entry["steps"] / STEPS_PER_DAY:
        sentence = f"{span} does not keep the band: the room is {room}. At that cost in comfort, it"
        return " ".join([f"{sentence} {_bill(entry)}.", *_sureness(entry)])
    return " ".join([f"{span} {_bill(entry)}. The room is {room}.", *_sureness(entry)])


def _bill(entry: dict[str, Any]) -> str:
    more_eur, before = entry["difference"]["cost_eur"], entry["unchanged"]
    if not round(more_eur, 2):
        return "pays the same"
    amount = euros(abs(more_eur))
    if entry["margin_eur"] is not None:
        amount += f" ± {number(entry['margin_eur'], 2)}"
    percent = saving_percent(before["cost_eur"], entry["fork"]["cost_eur"], before["energy_kwh"])
    if percent is not None:
        amount += f" ({number(abs(percent), 1, '%')})"
    return f"pays {amount} {'more' if more_eur > 0 else 'less'}"


def _sureness(entry: dict[str, Any]) -> Iterator[str]:
    more_eur, margin_eur = entry["difference"]["cost_eur"], entry["margin_eur"]
    if not round(more_eur, 2):
        return
    if margin_eur is None:
        yield f"Under {LEAST_DAYS} days are too few to say how that varies between days."
    elif abs(more_eur) < margin_eur:
        yield "That may be chance: the interval includes zero."
    low_eur, high_eur = entry["interval"]["cost_eur"] if entry["interval"] else (0, 0)
    if high_eur - low_eur > (margin_eur or 0):  # a narrower one is left to the table
        yield f"The twin's uncertainty puts the change at {euros(low_eur)} to {euros(high_eur)}."


def changes_in_words(fork: dict[str, Any]) -> list[str]:
    """Return a phrase for each change."""

    def spelled(value: Any) -> str:
        text = f"{value:.6g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
        text = "none" if value is None else text.replace('"', "")
        return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 3] + "..."

    return [f"{key} from {spelled(a)} to {spelled(b)}" for key, (a, b) in fork["changes"].items()]


def table_rows(comparison: dict[str, dict[str, Any]]) -> list[list[str]]:
    """Return a block of rows for each controller: its name, what the row is, and the `COLUMNS`."""
    table = []
    for name, entry in comparison.items():
        other = "" if entry["against"] == name else f" ({entry['against']})"
        rows = {
            f"unchanged{other}": _cells(entry["unchanged"]),
            "what if": _cells(entry["fork"]),
        }
        if entry["difference"]:
            rows["difference"] = _cells(entry["difference"], "+")
        if interval := _shown_interval(entry):
            for end, label in enumerate(("90% from", "90% to")):
                rows[label] = _cells({key: ends[end] for key, ends in interval.items()}, "+")
        table += [[name * (not i), label, *row] for i, (label, row) in enumerate(rows.items())]
    return table


def notes(fork: dict[str, Any]) -> list[str]:
    """Return what a reader needs to judge the table."""
    found, comparison = [], fork["comparison"]
    if any(entry["margin_eur"] for entry in comparison.values()):
        found.append("± is the 95% interval of a difference, from its spread between days.")
    if fork["twin"]:
        found.append("Both branches run in a twin that was calibrated on the recorded steps.")
    checks = {entry["against"]: entry for entry in comparison.values() if "recorded" in entry}
    for name, entry in checks.items():
        if None not in entry["recorded"].values():
            real, modelled = (_in_brief(entry[key]) for key in ("recorded", "in_twin"))
            found.append(
                f"As recorded, {name} came to {real}; unchanged in the twin, to {modelled}."
            )
            if not entry["was_in_charge"]:
                found.append(
                    f"These two are no check of the twin: there {name} is always in charge, while "
                    "the lab was in shadow, stopped or on a trial's thermostat for some or all "
                    "of these steps."
                )
    if any(map(_shown_interval, comparison.values())):
        found.append(
            "The 90% interval of a difference covers the uncertainty of the twin's parameters, "
            "not what its equations leave out."
        )
    if any(
        key.startswith("comfort.") and key.endswith(("_c", "schedule")) for key in fork["changes"]
    ):
        found.append("Each branch is too cold or too warm by its own band.")
    return found


def _shown_interval(entry: dict[str, Any]) -> dict[str, list[float]] | None:
    return entry["interval"] if entry["interval"] and any(entry["difference"].values()) else None


def _cells(scores: dict[str, float], sign: str = "") -> list[str]:
    return [f"{scores[key]:{sign}z.{decimals}f}" for key, (*_, decimals) in COLUMNS.items()]


def _in_brief(scores: dict[str, float]) -> str:
    return (
        "{cost_eur:.2f} EUR, {energy_kwh:.1f} kWh, {mean_indoor_c:.1f} °C "
        "and {starts_per_day:.1f} starts a day"
    ).format(**scores)
