import html
import shutil
from dataclasses import replace

import numpy as np
import pytest

import heatlab
from heatlab.scenarios.paper import experiments
from heatlab.scenarios.paper.evidence import Evidence, Situation
from heatlab.scenarios.paper.experiments import plans_in_force
from heatlab.scenarios.report import paper
from heatlab.scenarios.report.terminal import outcome
from heatlab.scenarios.run.result import RunView
from heatlab.twin.core.time import STEPS_PER_DAY
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files
from heatlab.twin.records.folder import RunFolder

pytestmark = pytest.mark.servers  # they share a run of 25 days, which takes half a minute

# Small learners, on a tariff that makes their maps worth comparing, over a change of the clocks.
SMALL = {"trees": 2, "horizon_hours": 1}
QUICK = {
    "start": "2025-03-17T12:00:00Z",
    "tariff.markup_eur_mwh": -70,
    "controller.mabrl-paper.elm_members": 2,
    "controller.mabrl-paper.virtual_draws": 500,
    **{
        f"controller.{name}.{k}": v
        for name in ("brl-paper", "mabrl-paper")
        for k, v in SMALL.items()
    },
}


def paper_run(path, **changes):
    return RunFolder.open(heatlab.run("paper", QUICK | changes, out=path, progress=False).path)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return paper_run(tmp_path_factory.mktemp("paper"), days=25)


@pytest.fixture(scope="module")
def evidence(folder):
    return Evidence(RunView.read(folder))


def test_the_verdicts_open_the_report_the_terminal_and_the_summary(folder):
    summary, page = folder.summary(), html.unescape(folder.report_path.read_text("utf-8"))
    assert list(summary)[:2] == ["format", "paper"]
    claims = summary["paper"]["claims"]
    tested = [each for each in claims if "reproduced" in each["verdict"].lower()]
    assert len(claims) == 7 and summary["paper"]["tested"] == len(tested) >= 5
    opening, *sections = page.split("<h2>")[1:]
    terminal = outcome(summary, RunView.read(folder)).partition("thermostat")[0]
    for words in (opening, terminal):
        assert f"This run tests {len(tested)} of the 7 published claims" in words
        assert all(each["claim"] in words and each["verdict"] in words for each in claims)
    assert "knew all prices from the start" in opening
    figures = [each.count("<figure") for each in sections if each.startswith("Experiment")]
    assert figures == [1, 9, 6, 3, 2]
    assert f"MABRL pays €{summary['controllers']['mabrl-paper']['cost_eur']:.2f}" in opening


def test_the_experiments_end_where_a_step_is_missing(folder, tmp_path):
    damaged = RunFolder(shutil.copytree(folder.path, tmp_path / "damaged"))
    lines = damaged.steps_path("brl-paper").read_text().splitlines(True)
    del lines[1 + 3 * STEPS_PER_DAY]
    damaged.steps_path("brl-paper").write_text("".join(lines))
    for claim in experiments.redo(RunView.read(damaged)).claims:
        assert claim.verdict.endswith("and the run has 3 days before a step is missing")


def test_the_profiles_show_the_plans_that_really_ran(evidence):
    replans = evidence.run.folder.replans("mabrl-paper")
    maps = [replan["policy_map"] for replan in replans if "policy_map" in replan]
    shares_on = []
    for day in map(evidence.day_after, range(10, 17)):
        recorded = next(each for each in maps if each["time_s"][0] in day)
        on = np.array([[cell == "1" for cell in row] for row in recorded["on"]])
        shown = plans_in_force(evidence, day)
        assert np.array_equal(shown.on[np.isin(shown.time_s, recorded["time_s"])], on)
        shares_on.append(on.mean())
    assert any(0 < share < 1 for share in shares_on)


def test_the_rebuilt_history_is_the_learners_own(evidence):
    saved = Checkpoint.read(checkpoint_files(evidence.run.folder.checkpoints("mabrl-paper"))[3])
    rebuilt = evidence.learner.history(2)
    assert len(rebuilt) == 2 * STEPS_PER_DAY
    for column, values in rebuilt.save_state().items():
        assert values == pytest.approx(saved.controller["history"][column][: len(rebuilt)])


@pytest.mark.parametrize(
    "change",
    [
        {"data_days": 8},
        {"virtual_tuples": 500},
        {"shaping": True},
        {"mean_outdoor_c": -5},
        {"other_seed": True},
    ],
)
def test_each_knob_of_a_policy_changes_its_map(evidence, change):
    policy = Situation(data_days=2, day=evidence.test_days[1])
    assert not np.array_equal(
        evidence.map_of(policy).on, evidence.map_of(replace(policy, **change)).on
    )


def test_a_stopped_run_without_checkpoints_shows_what_it_can(folder, tmp_path):
    stopped = RunFolder(shutil.copytree(folder.path, tmp_path / "stopped"))
    steps = stopped.steps_path("brl-paper")
    steps.write_text("".join(steps.read_text().splitlines(True)[: 1 + 18 * STEPS_PER_DAY]))
    shutil.rmtree(stopped.checkpoints("mabrl-paper"))
    redone = experiments.redo(RunView.read(stopped))
    titles = [part.title for part in paper.experiments(redone)]
    assert titles == ["Experiment 2: forecasts", "Experiment 3: shaping"]
    verdicts = {claim.experiment: claim.verdict for claim in redone.claims}
    assert verdicts["Cost"] == "No data: it needs 25 days, and the run has 18 days"
    assert verdicts["Profiles"] == "No data: it needs the checkpoints of mabrl-paper"
