"""The report, on made-up results whose right answers are known."""

import html
import re
import shlex
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from browser import browser, opened  # noqa: F401
from scipy.stats import sem, t
from services import library

import heatlab
from heatlab.scenarios.cli.main import app
from heatlab.scenarios.cli.run import report, study
from heatlab.scenarios.report.comparisons import (
    effects,
    front,
    learning_curves,
    paired_differences,
    undominated,
)
from heatlab.scenarios.report.study import cases, write_study_report
from heatlab.scenarios.report.winner import caveats, overview, setting
from heatlab.scenarios.study import scheduler
from heatlab.scenarios.study.folder import FIGURES, write_tables
from heatlab.scenarios.study.results import Results, basis, ratio

DAYS = 6
STUDY = f"""
scenario = "demo"
title = "<b>Made up</b>"
seeds = [1, 2]
[set]
days = {DAYS}
objective.start_cost_eur = 0
controllers = ["thermostat", "mabrl", "price-rule", "optimum"]
"""
GRID = "[grid]\nstart = [2021-12-01, 2022-12-01, 2023-12-01]\nroom.cop = [2, 4]\n"


def daily_eur(case, name):
    """Winters differ tenfold. mabrl saves 10% from its fourth day on, and the optimum 20%."""
    winter = {"2021": 1, "2022": 10, "2023": 4}.get(case.start[:4], 1)
    part = {"mabrl": [1, 1, 1, 0.9, 0.9, 0.9], "price-rule": 1.05, "optimum": 0.8}.get(name, 1)
    return np.ones(DAYS) * part * winter * 2 / case.cells.get("room.cop", 2)


def made_up(folder, text=GRID, skip=(), keys=None, daily_eur=daily_eur, start_eur=0, out="out"):
    (folder / "study.toml").write_text(STUDY + text, "utf-8")
    keys = {"objective.start_cost_eur": start_eur} | (keys or {})
    with scheduler.opened(folder / "study.toml", keys, folder / out) as (stored, manifest):
        for case in (case for case in manifest.cases if case.number not in skip):
            for name, key in case.keys.items():
                eur, starts = daily_eur(case, name), {"thermostat": 5}.get(name, 20)
                scores = {
                    "cost_eur": eur.sum(),
                    "objective_eur": eur.sum() + start_eur * starts * DAYS,
                }
                days = ("energy_kwh", "mean_indoor_c", "too_cold_kh", "too_warm_kh", "starts")
                given = {"origin": "made up", "sha256": "", "synthetic": True}
                stored.store(
                    key,
                    {
                        "scores": dict.fromkeys(FIGURES, 1) | scores | {"starts_per_day": starts},
                        "days": dict.fromkeys([*scores, *days], eur.tolist()),
                        "inputs": {"prices": given},
                        "versions": {"heatlab": heatlab.__version__},
                    },
                )
        return Results.of(stored, manifest, write_tables(stored, manifest))


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return made_up(tmp_path_factory.mktemp("made-up"))


def rows_of(part, cells):
    return [list(row[:cells]) for row in part.table.itertuples(index=False)]


def words_of(part):
    return [each.replace("\N{NO-BREAK SPACE}", " ") for each in part.paragraphs]


def first_sentence(part):
    return words_of(part)[0]


def periods(winters, starts, repeats=1):
    cells = [(f"20{w}-{w + 1}", f"20{w}-1{s}-01") for w in range(10, 10 + winters) for s in starts]
    return pd.DataFrame(cells * repeats, columns=["season", "start"])


def test_one_run_a_winter_gives_students_interval_however_many_seeds_repeat_it():
    values = pd.Series([3.0, 1, 4, 1, 5])
    estimate = ratio(periods(5, [0]), values)
    assert estimate.reach == pytest.approx(t.ppf(0.975, 4) * sem(values), rel=0.06)
    assert ratio(periods(5, [0], 50), pd.Series(values.tolist() * 50)) == estimate


@pytest.mark.parametrize(("winters", "winter_spread"), [(3, 3), (5, 3), (5, 0)])
def test_intervals_cover_the_truth_at_least_as_often_as_they_say(winters, winter_spread):
    random, dates = np.random.default_rng(1), periods(winters, [0, 1, 2])
    covered = []
    for _ in range(80):
        shared = np.repeat(random.normal(0, winter_spread, winters), 3)
        estimate = ratio(dates, pd.Series(shared + random.normal(size=len(dates))))
        covered.append(abs(estimate.value) <= estimate.reach)
    assert np.mean(covered) >= 0.9


@pytest.mark.parametrize(
    ("dates", "days", "words", "has_interval"),
    [
        (periods(3, [0, 1]), 9, "resamples winters, and the start dates within each: 6", True),
        (periods(1, [0, 1, 2]), 9, "says nothing of other winters.", True),
        (periods(1, [0, 1, 2]), 60, "overlap in time, which makes it too narrow.", True),
        (periods(2, [0], 20), 9, "no intervals: 2 start dates in 2 winters are too few", False),
    ],
)
def test_the_report_says_what_its_intervals_rest_on(dates, days, words, has_interval):
    assert words in basis(dates, days)
    assert (ratio(dates, pd.Series(range(len(dates)))).reach > 0) == has_interval


def test_shares_are_pooled_and_never_a_mean_of_ratios(results):
    (part,) = overview(results)
    assert rows_of(part, 5)[1] == ["mabrl", "12", "3.562", "5.0 ± 0.0", "0.25 ± 0.00"]
    assert ratio(periods(2, [0]), pd.Series([1, 0]), pd.Series([1, 9])).value == 0.1


def test_the_headline_names_the_winner_with_its_saving_comfort_and_conditions(results):
    verdict, margin, comfort, conditions, _ = words_of(overview(results)[0])
    assert (
        verdict == "mabrl wins over 12 cases: it costs clearly less than thermostat and price-rule."
    )
    assert margin == (
        "mabrl pays 5.0 ± 0.0% (€0.187 ± 0.000 a day) less than thermostat. "
        "Its savings share is 0.25 ± 0.00."
    )
    assert re.search("Under mabrl .* 0.17 K·h too cold, .* 20 starts. Under thermostat", comfort)
    assert "from 13:00 the day before" in conditions and "wholesale" in conditions


def uneven(case, name):
    """mabrl saves 30% in one winter, and loses 5% in the others."""
    part = 0.7 if case.start.startswith("2022") else 1.05
    return np.full(DAYS, part if name == "mabrl" else 1.0)


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        (
            {"keys": {"controllers": ["price-rule", "mabrl"]}},
            "mabrl wins over 12 cases: it costs clearly less than price-rule.",
        ),
        (
            {"keys": {"controllers": ["thermostat", "mabrl"]}, "daily_eur": uneven},
            "mabrl comes first over 12 cases, but its lead over thermostat is not clear.",
        ),
        (
            {"text": ""},
            "mabrl comes first over 2 cases, but on too few start dates to call its lead clear.",
        ),
        (
            {"keys": {"controllers": ["thermostat", "mpc"]}},
            "thermostat and mpc tie for first place over 12 cases.",
        ),
        (
            {"keys": {"controllers": ["mabrl", "optimum"]}},
            "There is no winner over 12 cases: only mabrl competes.",
        ),
        (
            {"text": GRID + 'controllers = [["price-rule"], ["mabrl"]]'},
            "mabrl wins over 24 cases: it costs clearly less than price-rule.",
        ),
    ],
    ids=["no thermostat", "unclear", "one date", "tie", "alone", "separate cases"],
)
def test_the_headline_says_how_sure_the_winner_is(tmp_path, changes, verdict):
    assert first_sentence(overview(made_up(tmp_path, **changes))[0]) == verdict


def test_a_lower_bill_does_not_win_if_its_starts_cost_more(tmp_path):
    def cheaper(case, name):
        return np.full(DAYS, 0.925 if name == "price-rule" else 1.0)

    keys = {"controllers": ["thermostat", "price-rule"]}
    (part,) = overview(made_up(tmp_path, keys=keys, daily_eur=cheaper, start_eur=0.01))
    assert words_of(part)[:2] == [
        "thermostat wins over 12 cases, counting starts: it costs clearly less than price-rule.",
        "price-rule pays 7.5 ± 0.0% (€0.075 ± 0.000 a day) less than thermostat. "
        "Counting starts, it costs €0.075 ± 0.000 a day more.",
    ]
    assert rows_of(part, 5)[1][3:] == ["7.5 ± 0.0", "−0.075 ± 0.000"]


def test_a_winner_that_leaves_the_room_cold_is_called_so(results):
    rows = results.rows.assign(daily_too_cold_kh=3.0 * (results.rows["controller"] == "mabrl"))
    verdict = first_sentence(overview(replace(results, rows=rows))[0])
    assert verdict.endswith(
        "But it is less comfortable than thermostat and price-rule: the room is too cold."
    )


@pytest.mark.parametrize("noise", [0.01, 0.04, 0.2])
def test_a_difference_is_as_clear_in_euros_as_in_percent(tmp_path, noise):
    def noisy(case, name):
        return daily_eur(case, name) * (1 + noise * np.sin(int(case.start[:4]) * len(name)))

    for _, *cells in rows_of(paired_differences(made_up(tmp_path, daily_eur=noisy))[0], 3):
        percent, eur = ([float(x) for x in c.lstrip("−").split(" ± ")] for c in cells)
        assert (percent[0] > percent[1]) == (eur[0] > eur[1])


def test_a_bill_near_zero_has_no_percentages(tmp_path):
    def tiny(case, name):
        return np.full(DAYS, {"thermostat": 0.001, "optimum": -1}.get(name, -0.5))

    near_zero = made_up(tmp_path, daily_eur=tiny, keys={"controllers": ["thermostat", "mabrl"]})
    (part,) = overview(near_zero)
    assert words_of(part)[1] == "mabrl pays €0.501 ± 0.000 a day less than thermostat."
    assert rows_of(part, 4)[1] == ["mabrl", "12", "−0.500", "–"]
    assert rows_of(paired_differences(near_zero)[0], 3)[0][1:] == ["–", "−0.501 ± 0.000"]
    assert learning_curves(near_zero) == []


def test_the_setting_is_stated_and_a_caveat_names_its_cases(tmp_path):
    grid = "[grid]\ntariff.fee_eur_mwh = [0, 120]\ncomfort.high_c = [22, 23.5]"
    varied = made_up(tmp_path, grid, keys={"prices.known": "always"}, start_eur=0.02)
    assert dict(rows_of(setting(varied)[0], 2)) == {
        "Room": "a model that loses 110 W/K and stores 14.5 MJ/K, with 6 kW of heat at a COP of 3",
        "Band": "20 to 22 °C\n20 to 23.5 °C",
        "Objective": "the bill plus €0.02 for each start",
        "Prices": "the market's\nthe market's, plus 120 EUR/MWh of markup and fees",
    }
    known, wholesale = caveats(varied)
    assert known.startswith("Controllers knew all prices from the start")
    assert wholesale.startswith("Cases 1 to 4: ") and "wholesale" in wholesale


@pytest.mark.parametrize("twins", [["unfit.toml"], ["fit.toml", "unfit.toml"]])
def test_an_unfit_twin_gives_no_savings(tmp_path, capsys, twins):
    twin = (Path(__file__).parents[2] / "released" / "format-1" / "twin.toml").read_text("utf-8")
    (tmp_path / "fit.toml").write_text(twin, "utf-8")
    verdict = '\n[fit.verdict]\nfit_for_whatifs = false\nreasons = ["It cools in January."]'
    (tmp_path / "unfit.toml").write_text(twin + verdict, "utf-8")
    found = made_up(tmp_path, f"[grid]\nroom.file = {twins}")
    unfit = found.table["room.file"] == "unfit.toml"
    savings = found.table[["saving_eur", "saving_percent", "savings_share", "optimum_ratio"]]
    assert savings[unfit].isna().all(axis=None) and savings["saving_eur"][~unfit].notna().all()
    study(str(tmp_path / "study.toml"), out=found.folder.path)
    page = (
        found.folder.report_path.read_text("utf-8").partition("<main>")[2].partition("</main>")[0]
    )
    for words in (capsys.readouterr().out, page):
        before, refusal, _ = words.partition(
            "not fit for what-ifs, so no saving is given. It cools"
        )
        assert refusal and "mabrl" not in before
        assert ("mabrl comes first over 2 cases" in words) == ("%" in words) == (len(twins) > 1)


def test_the_printed_commands_open_a_case(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    keys = {"days": 0.05, "controllers": ["thermostat"]}
    folder = made_up(tmp_path, "", keys=keys, out="runs/my study").folder
    study("study.toml", [f"{key}={value}" for key, value in keys.items()], out=folder.path)
    page = html.unescape(folder.report_path.read_text("utf-8"))
    (command,) = {re.search("heatlab (run [^<\n]*)", t)[1] for t in (page, capsys.readouterr().out)}
    assert not app([*shlex.split(command), "--out", "opened"], standalone_mode=False)
    assert heatlab.Run("opened").summary()["title"].endswith("case 1")


def test_a_value_is_spelled_alike_in_every_table_and_no_change_has_no_interval(tmp_path):
    grid = GRID.replace("room.cop = [2, 4]", "room.mass_capacity_j_k = [4.8e7, 3e6]")
    heavy = made_up(tmp_path, grid)
    assert rows_of(effects(heavy)[0], 3)[1] == ["thermostat", "3,000,000", "0.0"]
    assert rows_of(front(heavy)[0], 2)[0][1] == "room.mass_capacity_j_k = 48,000,000"
    assert rows_of(cases(heavy), 3)[0] == ["1", "2021-12-01", "48,000,000"]


def test_pairing_takes_out_what_the_winters_share(results):
    (part,) = paired_differences(results)
    found = {row[0]: row[1:] for row in rows_of(part, 99)}
    assert len(found) == 6
    assert found["price-rule − mabrl"][0] == "10.5 ± 0.0"
    assert found["mabrl − thermostat"][-2:] == ["15.0 ± 0.0", "12 of 12"]


def test_controllers_that_ran_in_separate_cases_are_paired_too(tmp_path):
    separate = made_up(tmp_path, GRID + 'controllers = [["thermostat"], ["price-rule"]]')
    assert rows_of(paired_differences(separate)[0], 2) == [["price-rule − thermostat", "5.0 ± 0.0"]]


def test_an_effect_and_the_front_are_not_misled_by_a_missing_winter(tmp_path):
    partial = made_up(tmp_path, skip=(7, 8))  # the dearest winter, at a COP of 4
    (part,) = effects(partial)
    assert rows_of(part, 3)[:2] == [["thermostat", "2", "0.0"], ["thermostat", "4", "−50.0"]]
    assert "at 4 instead of 2, the bill changes by −50.0% for thermostat," in first_sentence(part)
    assert {row[1] for row in rows_of(front(partial)[0], 2)} == {"room.cop = 2"}


def test_drawn_values_are_grouped_from_low_to_high(tmp_path):
    drawn = made_up(tmp_path, "[random]\nroom.cop = { low = 2, high = 5 }")
    (part,) = effects(drawn)
    series = part.figures[0].data[0]
    assert len(series.x) == 4 and (np.diff(series.x) > 0).all() and (np.diff(series.y) < 0).all()
    assert "no intervals" in overview(drawn)[0].paragraphs[-1]


def test_the_learning_curve_rises_when_the_savings_begin(results):
    mabrl_band, mabrl, rule_band, _ = learning_curves(results)[0].figures[0].data
    assert mabrl.x == tuple("123456")  # as names, so that no tick lies between two days
    assert mabrl.y == pytest.approx([0, 0, 0, 1 / 6, 1 / 3, 1 / 2])
    assert mabrl_band.y[:DAYS] == pytest.approx(mabrl.y)
    assert rule_band.y[DAYS:] == pytest.approx([-0.25] * DAYS)


def test_a_learner_has_a_curve_for_each_of_its_settings(tmp_path):
    swept = made_up(tmp_path, "[grid]\ncontroller.mabrl.exploration = [0, 0.2]")
    names = {line.name for line in learning_curves(swept)[0].figures[0].data if line.showlegend}
    assert names == {"mabrl, exploration = 0", "mabrl, exploration = 0.2", "price-rule"}


def test_the_front_holds_what_nothing_beats_and_never_the_optimum(results):
    assert rows_of(front(results)[0], 2) == [
        ["mabrl", "room.cop = 4"],
        ["thermostat", "room.cop = 4"],
    ]
    points = pd.DataFrame(np.random.default_rng(1).random((60, 3)))
    beaten = [(points < point).all(axis=1).any() for _, point in points.iterrows()]
    assert set(undominated(points, [0, 1, 2]).index) == set(points.index[~np.array(beaten)])


@pytest.mark.parametrize(
    ("text", "sections"),
    [
        ("", 7),
        ('[grid]\ncontrollers = [["mabrl"]]', 4),
        ("[grid]\ncomfort.latch = [true, false]\ndays = [6, 5.5]", 9),
        ('[grid]\ncomfort.schedule = [[], [{ start = "23:00", end = "06:00", low_c = 17 }]]', 8),
        ("[together.a.b]\nroom.cop = 2\n[together.a.c]\nroom.heat_w = 5e3", 8),
        ("[random]\nstart = { low = 2021-01-01, high = 2025-01-01 }\nroom.cop = [2, 3]", 9),
    ],
    ids=["seeds", "no baseline", "flags and lengths", "lists", "unlike keys", "drawn dates"],
)
def test_any_shape_of_study_gets_its_report(tmp_path, text, sections):
    page = write_study_report(made_up(tmp_path, text).folder).read_text("utf-8")
    words = page[page.index("<main>") : page.index("</main>")]
    assert words.count("<h2>") == sections and not re.search(r"[ >]nan\b", words)


@pytest.mark.servers
def test_the_page_draws_and_a_users_text_stays_text(tmp_path, browser):  # noqa: F811
    labels = (
        '[together.kind."=1+<i>"]\nroom.heat_w = 5e3\n[together.kind."$a$"]\nroom.heat_w = 6e3\n'
    )
    folder = made_up(tmp_path, labels + GRID).folder
    report(folder.path)
    with opened(browser, folder.report_path, width=360) as page:
        assert page.locator("h1").inner_text() == "<b>Made up</b>"
        assert page.locator(".plot .main-svg .scatterlayer").count() == 11
        assert "=1+<i>" in page.locator(".xtick").all_text_contents()
        assert "Synthetic prices" in page.locator(".plot").last.text_content()
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert set(pd.read_csv(folder.results_path)["kind"]) == {"'=1+<i>", "$a$"}


@pytest.mark.servers
def test_figures_are_written_as_vector_files_with_their_label(results):
    library("matplotlib", extra="figures")
    folder = results.folder
    heatlab.study(
        folder.path.parent / "study.toml",
        out=folder.path,
        figures=True,
    )
    assert len(list(folder.figures.glob("*.pdf"))) == 8
    assert (folder.figures / "learning.pdf").read_bytes().startswith(b"%PDF")
    drawing = ElementTree.parse(folder.figures / "effect-room.cop-bill.svg").getroot()
    assert {"room.cop", "mabrl", "Synthetic prices"} <= set(drawing.itertext())


@pytest.mark.servers
def test_the_papers_experiments_run_as_a_study(tmp_path):
    brief = {"days": 1 / 24, "controllers": ["thermostat"], "report.paper": True}
    heatlab.study("paper", brief, out=tmp_path, workers=1, progress=False)
    claims = pd.read_csv(tmp_path / "claims.csv")
    assert claims.groupby("case").size().tolist() == [7, 7, 7]
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    assert "No data: it needs the controller brl-paper (3 cases)" in page
    assert re.search("<h2>(.*)</h2>", page)[1] == "The paper's claims"
    assert "This study tests 0 of the 7 published claims" in page


def test_a_case_that_cannot_decide_a_claim_does_not_count_for_it(tmp_path, capsys):
    grid = "[grid]\nroom.cop = [2, 3]"
    found = made_up(tmp_path, grid, keys={"report.paper": True})
    verdicts = {
        "Always.": ["Reproduced", "Reproduced", "Undecided: flat", "Undefined: there is no ratio"],
        "At times.": ["Reproduced", "Not reproduced", "Not reproduced", "Not reproduced"],
        "Unknown.": ["Undecided: flat"] * 4,
    }
    for at, case in enumerate(found.manifest.cases):
        claims = [["Cost", claim, "", each[at]] for claim, each in verdicts.items()]
        found.folder.store(case.claims_key, {"claims": claims})
    study(str(tmp_path / "study.toml"), ["report.paper=true"], out=found.folder.path)
    _, _, headline, *lines = capsys.readouterr().out.splitlines()
    assert headline == (
        "This study tests 2 of the 3 published claims, in 4 cases. "
        "It reproduces 1 every time and 1 at times."
    )
    tallies = {" ".join(line.split()) for line in lines}
    assert tallies >= {"Reproduced in 2 of 2: Always.", "Reproduced in 1 of 4: At times."}
    assert "Not tested: Unknown." in tallies
