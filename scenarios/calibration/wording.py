"""A calibration in words, for the terminal and the report."""

from heatlab.scenarios.calibration.findings import Findings
from heatlab.scenarios.report.words import count, number
from heatlab.twin.calibration.figures import Figure
from heatlab.twin.calibration.verdict import HOURS_AHEAD, Verdict

MODELS = {"twin": "twin", "arx": "ARX", "persistence": "persistence"}
STRUCTURES = {
    "one-node": "a single heat capacity",
    "etp": "air that loses heat to outdoors, and a mass inside",
    "envelope": "air inside an envelope that stores heat",
    "two-losses": "air and a mass that both lose heat to outdoors",
}
# Each key's name, the unit in which it is shown, and that unit's size.
NAMES = {
    "heat_loss_w_k": ("Heat-loss coefficient", " W/K", 1),
    "slow_time_constant_h": ("Slow time constant", " h", 1),
    "fast_time_constant_h": ("Fast time constant", " h", 1),
    "air_conductance_w_k": ("Air to outdoors", " W/K", 1),
    "mass_conductance_w_k": ("Air to mass", " W/K", 1),
    "envelope_conductance_w_k": ("Mass to outdoors", " W/K", 1),
    "air_capacity_j_k": ("Capacity of the air", " MJ/K", 1e6),
    "mass_capacity_j_k": ("Capacity of the mass", " MJ/K", 1e6),
    "solar_aperture_m2": ("Solar aperture", " m²", 1),
    "solar_to_air": ("Sun's share to the air", "", 1),
    "internal_gain_w": ("Internal gains", " W", 1),
    "heat_w": ("Heater's output", " W", 1),
    "cop": ("COP", "", 1),
}


def spelt(key: str, value: float) -> str:
    """Spell a key's value with its unit, to three or four digits."""
    _, unit, size = NAMES[key]
    shown = value / size
    return number(shown, 0 if shown >= 1000 else 1 if shown >= 10 else 2 if shown >= 1 else 3, unit)


def spelt_interval(key: str, figure: Figure) -> str:
    """Spell a figure's interval, without the unit that stands beside it."""
    return " to ".join(spelt(key, end).split()[0] for end in (figure.low, figure.high))


def verdict_in_words(verdict: Verdict) -> list[str]:
    """Return the verdict, why, what to do next and what is assumed, as a paragraph each."""
    steps = verdict.next_steps or ["Nothing more needs to be logged."]
    parts = {"Why": verdict.reasons, "Next": steps, "Guessed": list(verdict.assumed.values())}
    return [
        verdict.headline,
        *(f"{word}: {' '.join(said)}" for word, said in parts.items() if said),
    ]


def summary(findings: Findings) -> list[str]:
    """Return the lines for a terminal."""
    assessment, doubted = findings.assessment, {doubt.key for doubt in findings.doubts}
    structure = assessment.fit.structure
    lines = [
        *verdict_in_words(findings.verdict),
        "",
        f"{findings.measured.origin}, {count(assessment.log.days, 'day')}: "
        f"{STRUCTURES[structure]} ({structure})",
        "",
        f"{'':24}{'estimate':>14}   90% interval",
    ]
    for key, figure in findings.figures.items():
        value, interval = spelt(key, figure.value), spelt_interval(key, figure)
        mark = "   not identified" if key in doubted else ""
        lines.append(f"{NAMES[key][0]:24}{value:>14}   {interval}{mark}")
    errors_k = assessment.errors_k(HOURS_AHEAD)
    errors = ", ".join(f"{name} {number(errors_k[key], 2, ' K')}" for key, name in MODELS.items())
    lines += ["", f"Held-out error {HOURS_AHEAD} hours ahead: {errors}"]
    if findings.doubts:
        lines.append(f"not identified: {', '.join(doubt.key for doubt in findings.doubts)}")
    lines += [f"note: {note}" for note in findings.notes]
    lines += [f"credit: {credit}" for credit in findings.measured.credits]
    if findings.measured.synthetic:
        lines.append("SYNTHETIC DATA (log): generated, not measured.")
    return lines
