"""What the report says, read from the page's text."""

import re

import numpy as np
import pytest
from data_files import run_command
from report_text import figures, text

import heatlab
from heatlab import InputError

HOURLY = np.arange(576) % 12


def paying(eur, objective_eur=None, **columns):
    """Columns that add up to these amounts over two days."""
    return {"cost_eur": eur / 576, "objective_eur": (objective_eur or eur) / 576, **columns}


def test_it_opens_with_who_saved_what(make_run):
    learner = paying(85, indoor_c=19.75, applied=(HOURLY % 6 == 3).astype(int))
    controllers = {"thermostat": paying(100), "rule": paying(101), "mabrl": learner}
    page = text(make_run(controllers | {"optimum": paying(80)}))
    assert (
        "Result Over 2 days, mabrl saved €15.00 (15.0% of the bill) against the thermostat. "
        "It reached 75% of what perfect foresight saves. "
        "It left the room too cold by 12.0 kelvin-hours more. "
        "It kept the room at 19.8 °C on average, "
        "was 12.0 kelvin-hours too cold, and started the heater 48.0 times a day. "
        "The thermostat: 21.0 °C, 0.0 kelvin-hours and 24.0 starts a day. "
        "rule paid €1.00 (1.0%) more than the thermostat with 24.0 starts a day "
        "and 0.0 kelvin-hours too cold. Knowing the future, optimum saved €20.00 (20.0%) "
        "with 24.0 starts a day and 0.0 kelvin-hours too cold. "
        "Controllers knew each day's prices from 13:00 the day before"
    ) in page
    assert "mabrl €85.00 €15.00 15.0% 0.75 19.75 12.0 0.0 48.0 16.0" in page
    assert "rule €101.00 −€1.00 −1.0% −0.05" in page
    assert "1 Dec 2024, 01:00 to 3 Dec 2024, 01:00 (Europe/Brussels)" in page
    assert not re.search("[Ss]ynthetic|This run|[Nn]et saving", page)


@pytest.mark.parametrize(
    ("objective_eur", "verdict", "cells"),
    [
        (105, "it saved €5.00: 25% of the €20.00 that perfect foresight", "€5.00 0.25"),
        (115, "it did worse than the thermostat, by €5.00.", "−€5.00 −0.25"),
    ],
)
def test_a_share_stands_beside_the_saving_that_it_is_of(make_run, objective_eur, verdict, cells):
    controllers = {
        "thermostat": paying(100, 110),
        "mabrl": paying(85, objective_eur),
        "optimum": paying(88, 90),
    }
    page = text(make_run(controllers, scenario={"objective": {"start_cost_eur": 0.01}}))
    assert f"(15.0% of the bill) against the thermostat. Counting starts too, {verdict}" in page
    assert f"mabrl €85.00 €15.00 15.0% {cells}" in page
    assert "plus €0.01 for each start. The savings share is the net saving divided by" in page


def test_a_saving_that_starts_eat_up_is_called_so_without_an_optimum(make_run):
    controllers = {"thermostat": paying(100, 110), "mabrl": paying(85, 115)}
    page = text(make_run(controllers, scenario={"objective": {"start_cost_eur": 0.01}}))
    assert "Counting starts too, it did worse than the thermostat, by €5.00." in page


@pytest.mark.parametrize(
    ("bills", "sentences"),
    [
        ({"thermostat": 10}, ["thermostat ran up a bill of €10.00 for 48.0 kWh."]),
        ({"mabrl": 10, "optimum": 9}, ["mabrl ran up a bill", "No thermostat ran"]),
        ({"thermostat": 10, "mabrl": 9}, ["saved €1.00", "the optimum did not run"]),
        ({"thermostat": 10, "optimum": 9}, ["Over 2 days, optimum saved €1.00"]),
        ({"thermostat": 10, "mabrl": 10, "optimum": 9.95}, ["paid the same", "is undefined"]),
        ({"thermostat": 0, "mabrl": 0, "optimum": 0}, ["paid the same", "no curve to draw"]),
        ({"thermostat": 0, "mabrl": -2}, ["saved €2.00 against", "thermostat paid nothing"]),
        ({"thermostat": -10, "mabrl": -12, "optimum": -14}, ["saved €2.00", "reached 50%"]),
        ({"thermostat": 0.62, "mabrl": 0.496}, ["saved €0.124 (20.0% of the bill)"]),
        ({"thermostat": 0.02, "mabrl": -3}, ["saved €3.02 against", "too near zero"]),
    ],
)
def test_it_says_what_can_be_said(make_run, bills, sentences):
    page = text(make_run({name: paying(eur) for name, eur in bills.items()}))
    assert [sentence for sentence in sentences if sentence not in page] == []
    assert not re.search(r"\b(nan|inf|None)\b|−€?0\.0+\b", page)


@pytest.mark.parametrize(
    ("status", "error", "notice"),
    [
        ("running", None, "had not ended when this page was drawn. The results cover 1 day of"),
        ("stopped", None, "was stopped. The results cover 1 day of the 2 days planned."),
        ("failed", "it <b>died</b>", "of the 2 days planned. Cause: it <b>died</b>"),
    ],
)
def test_an_unfinished_run_is_compared_over_the_steps_all_have(make_run, status, error, notice):
    folder = make_run({"thermostat": paying(100), "mabrl": paying(80)}, status=status, error=error)
    rows = folder.steps_path("mabrl").read_text().splitlines(keepends=True)
    folder.steps_path("mabrl").write_text("".join(rows[:289]) + rows[289][:30])
    page = text(folder)
    assert notice in page
    assert "Over 1 day, mabrl saved €10.00 (20.0% of the bill)" in page


@pytest.mark.parametrize(
    ("edit", "missing"),
    [
        (lambda rows: rows[:100] + rows[700:], 600),
        (lambda rows: rows[600:], 600),
        (lambda rows: rows[:-600], 600),
        (lambda rows: rows[:700] + rows[100:], 0),
        (lambda rows: rows[::-1], 0),
        (lambda rows: [*rows, rows[5].replace(",21.0,", ",22.0,")], 1),
        (lambda rows: [rows[0].rpartition(",")[0] + ",", *rows[1:]], 1),
        (lambda rows: [rows[0].replace("2024", "2204"), *rows[1:]], 1),
    ],
    ids=["middle", "head", "tail", "doubled", "reversed", "disagreeing", "empty-cell", "misdated"],
)
def test_rows_are_paired_by_time(make_run, edit, missing):
    prices = np.linspace(400, 20, 1440)
    controllers = {
        "thermostat": {"price_eur_mwh": prices},
        "mabrl": {"price_eur_mwh": 0.8 * prices},
    }
    folder = make_run(controllers, steps=1440)
    header, *rows = folder.steps_path("mabrl").read_text().splitlines()
    folder.steps_path("mabrl").write_text("\n".join([header, *edit(rows), ""]))
    assert heatlab.Run(folder.path).scores()["saving_percent"]["mabrl"] == pytest.approx(20)
    page = text(folder)
    assert "(20.0% of the bill)" in page
    assert re.findall(r"The rows of (\d+) step", page) == ([str(missing)] if missing else [])
    bill, this, _, saved = next(
        figure["data"]
        for figure in figures(folder)
        if len(figure["data"]) == 4 and "EUR" in str(figure["layout"])
    )
    assert saved["y"] == pytest.approx(0.2 * bill["y"], abs=1e-4)
    assert list(this["x"]) == sorted(this["x"])


def test_rows_that_were_changed_after_the_run_are_called_so(make_run):
    folder = make_run({"thermostat": paying(100)})
    for stored_eur, is_changed in ((100.0, False), (99.0, True)):
        entries = {"thermostat": {"type": "thermostat", "cost_eur": stored_eur}}
        folder.write_summary(folder.summary() | {"controllers": entries})
        assert ("thermostat/steps.csv no longer gives the scores" in text(folder)) == is_changed


def test_a_saving_has_an_interval_from_its_days(make_run):
    def page(*saved_eur):
        daily = {"cost_eur": np.repeat(10 - np.array(saved_eur), 288) / 288}
        return text(make_run({"thermostat": {"cost_eur": 10 / 288}, "mabrl": daily}, steps=1152))

    # The days' standard deviation is 0.577, and Student's t for four of them 3.182.
    assert "€6.00 ± 3.67 (15.0% of the bill) against the thermostat. It kept" in page(1, 2, 1, 2)
    assert "€2.00 ± 3.67 (5.0% of the bill) against the thermostat. That may" in page(0, 1, 0, 1)


@pytest.mark.parametrize(
    ("tariff", "is_wholesale"),
    [
        ({}, True),
        ({"vat_percent": 21}, True),
        ({"fee_eur_mwh": 120}, False),
        ({"fixed_eur_mwh": 300}, False),
        ({"schedule": [{"start": "17:00", "end": "22:00", "fee_eur_mwh": 90}]}, False),
    ],
)
def test_a_run_without_fees_says_so(make_run, tariff, is_wholesale):
    page = text(make_run({"thermostat": {}}, steps=1, scenario={"tariff": tariff}))
    assert ("at wholesale prices" in page) == is_wholesale


def test_a_run_without_rows_still_names_its_inputs(make_run):
    prices = {
        "origin": "p.csv",
        "synthetic": True,
        "credit": "Elia",
        "notes": ["A gap was filled."],
    }
    inputs = {"prices": prices, "weather": {"origin": "w.epw", "sha256": "0123"}}
    page = text(make_run({"mabrl": {}}, steps=0, status="stopped", synthetic=True, inputs=inputs))
    assert "Synthetic prices. Generated, not measured" in page
    assert "No step is complete" in page
    assert "p.csv (synthetic) Credit: Elia A gap was filled. Weather w.epw SHA-256 0123" in page
    assert "heatlab 1.2.3" in page


def test_the_path_and_settings_of_a_users_controller_stay_out(make_run, tmp_path):
    table = {"type": f"{tmp_path}/moved.py:Mine", "api_key": "s3cr3t"}
    scenario = {"controllers": ["mine"], "controller": {"mine": table}}
    folder = make_run({"mine": {}}, scenario=scenario)
    folder.write_summary(folder.summary() | {"controllers": {"mine": {"type": table["type"]}}})
    page = text(folder)
    assert "Controllers mine (moved.py:Mine) Knowledge" in page
    assert "s3cr3t" not in page


def test_a_damaged_policy_map_is_named(make_run):
    folder = make_run({"mabrl": {}}, maps={"mabrl": [{"time_s": [1_733_011_200], "on": ["1x"]}]})
    with pytest.raises(InputError, match=r"replans\.jsonl: not the replans"):
        text(folder)


def test_the_command_redraws_a_run_and_refuses_other_folders(make_run, tmp_path, capsys):
    folder = make_run({"thermostat": {}})
    folder.report_path.write_text("old")
    assert run_command(capsys, "report", folder.path) == (0, f"{folder.report_path}\n", "")
    assert "thermostat ran up a bill" in folder.report_path.read_text(encoding="utf-8")
    refusal = f"error: {tmp_path} is no run folder: it has no summary.json\n"
    assert run_command(capsys, "report", tmp_path) == (2, "", refusal)


def test_a_cooled_room_has_its_own_words(make_run):
    plan = {"time_s": [1_733_011_200], "indoor_c": [20, 23], "on": ["01"]}
    controllers = {"thermostat": paying(100), "mabrl": paying(90, indoor_c=23.5)}
    scenario = {"comfort": {"mode": "cooling"}}
    page = text(make_run(controllers, scenario=scenario, maps={"mabrl": [plan]}))
    assert "was 24.0 kelvin-hours too warm, and started the air conditioner" in page
    assert "in blue, it would start the air conditioner" in page
    assert not re.search(r"\b(heat|heater|orange)\b", page)


def test_a_foreign_plant_has_no_optimum_and_no_conductances(make_run):
    scenario = {"controllers": ["thermostat", "mabrl"], "room": {"plant": "energyplus"}}
    page = text(make_run({"thermostat": paying(100), "mabrl": paying(90)}, scenario=scenario))
    assert "mabrl saved €10.00" in page
    assert "the optimum needs the room's equations" in page
    assert "conductance" not in page
