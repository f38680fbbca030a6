"""The report and the scores of a live lab."""

import json
import re
from datetime import date

import numpy as np
import pandas as pd
import pytest
from browser import opened
from lab_bench import FAST
from lab_folder import NAME, START_S, days_of, simulated, stored_lab, trial_days
from report_text import text
from run_files import add_event

import heatlab
from heatlab import InputError
from heatlab.scenarios.api import lab_savings, run_lab

NONSENSE = r"\b(nan|inf|None)\b|planned|No thermostat"


def test_it_says_who_ruled_what_is_missing_and_what_happened(tmp_path):
    rows = simulated(days_of(shadow=2, ok=3, stop=0.25))
    rows.loc[700:711, ["measured_c", "quality"]] = np.nan, "fallback+sensor"
    lab = stored_lab(tmp_path, rows := rows.drop(range(900, 924)))
    for minute in range(60):
        add_event(lab.path / NAME, START_S + 60 * minute, "sensor", f"<b>{minute}</b>")
    page = text(lab)
    assert f"Over 5.2 days, the lab ran up a bill of €{rows['cost_eur'].sum():.2f}" in page
    assert "no row, and so no bill, for 2 hours and no temperature for 1 hour" in page
    assert f"Shadow 2 days €{rows['cost_eur'][:576].sum():.2f}" in page
    assert re.search(r"mabrl 2.9 days .* Fallback 1 hour \S+ \S+ – .* Stopped 6 hours", page)
    assert "An estimate from the twin, not a measurement: over 2.9 days in control" in page
    assert re.search(r"interval of the saving is .{,20} The room was at 2\d\.\d °C on", page)
    assert f"€{abs(lab_savings(lab).eur.middle):.3f}" in page
    assert "mabrl asked for it for 6 hours" in page
    assert "60 events: sensor (60). Time Kind What happened 1 Dec 2024, 00:59 sensor <b>59" in page
    assert not re.search(f"{NONSENSE}|<b>9<|air_conductance", page)


@pytest.mark.parametrize(
    ("days", "changes", "sentence"),
    [
        (0, {}, "No step is complete"),
        (1 / 288, {}, "No estimate yet"),
        (3, {"measured_c": np.nan}, "The room's temperature was never read."),
        (3, {"applied": 0, "power_w": 0.0}, "no twin can be calibrated: the heater is never on"),
    ],
)
def test_a_record_that_says_little_gives_no_nonsense(tmp_path, days, changes, sentence):
    lab = stored_lab(tmp_path, simulated(days_of(ok=3)).assign(**changes)[: round(288 * days)])
    page = text(lab)
    assert sentence in page
    assert not re.search(NONSENSE, page)
    json.dumps(heatlab.Run(lab.path).scores().to_dict(), allow_nan=False)


def test_a_twin_that_fails_its_tests_gives_no_estimate(tmp_path):
    rows = simulated(days_of(ok=4))
    late = rows[["applied", "power_w"]].shift(
        12, fill_value=0
    )  # a meter whose clock is an hour off
    page = text(stored_lab(tmp_path, rows.assign(**late)))
    assert "No estimate, since the twin fails its tests." in page
    assert "against the thermostat" not in page


def test_a_wish_in_shadow_is_not_overridden(tmp_path):
    lab = stored_lab(tmp_path, simulated(days_of(shadow=1)))
    scores = heatlab.Run(lab.path).scores().loc[NAME]
    assert (scores["overridden_steps"], scores["saving_eur"]) == (0, None)


def test_a_damaged_event_is_named(tmp_path):
    lab = stored_lab(tmp_path, simulated(days_of(shadow=0.1)))
    lab.events_path(NAME).write_text("[]\n")
    with pytest.raises(InputError, match=r"events\.jsonl: not the events"):
        text(lab)


@pytest.mark.servers
def test_a_trial_gives_its_result_once_there_are_enough_blocks(tmp_path, browser):
    keys = {"start": date(2024, 12, 1), "block_days": 2, "pairs": 7}
    rows = simulated(trial_days(keys))
    early, late = (
        stored_lab(tmp_path / str(days), rows[: 288 * days], {"live": {"trial": keys}})
        for days in (5, 25)
    )
    assert "too few blocks for a result: 1 pair to count, and it takes 6" in text(early)
    page = text(late)
    assert re.search(r"on a mean day, mabrl saved €0\.\d+ \(\d+\.\d%\) against the thermo", page)
    assert re.search(r"It kept the room at 2\d\.\d °C and \S+ kelvin-hours too cold; the", page)
    assert "It is not over" in page
    assert "From 1 Dec 2024 to 28 Dec 2024" in page
    with opened(browser, late.report_path, width=390) as drawn:
        assert drawn.locator(".plot .main-svg .scatterlayer").count() >= 4
        assert drawn.evaluate("document.documentElement.scrollWidth") == 390


@pytest.mark.parametrize("washout_days", [0, 1])
def test_a_trial_speaks_of_a_washout_only_if_it_has_one(tmp_path, washout_days):
    keys = {"start": date(2024, 12, 1), "washout_days": washout_days}
    page = text(stored_lab(tmp_path, simulated(days_of(ok=0.1)), {"live": {"trial": keys}}))
    assert "A day counts if it has 90% of its steps as scheduled" in page
    assert ("washout" in page) == bool(washout_days)


@pytest.mark.servers
def test_a_home_claims_nothing_that_its_meters_do_not_show(tmp_path):
    keys = FAST | {"controllers": ["thermostat"], "days": 0.125}
    lab = run_lab("home-rehearsal", keys, tmp_path / "lab")
    assert "Hot water never ran short" in text(lab)
    path = lab.path / "thermostat" / "steps.csv"
    unmetered = dict.fromkeys(("indoor_c", "hot_water_short_w", "backup_w", "heat_w", "pv_w"), "")
    pd.read_csv(path, dtype=str).assign(**unmetered).to_csv(path, index=False)
    said = text(lab)
    assert "no reading of the PV's power for 3 hours" in said and "Synthetic home" in said
    assert "never ran short" not in said and "Of it, backup" not in said
