import json
import shutil

import numpy as np
import pandas as pd
import pytest
from data_files import run_command
from report_text import text
from run_files import change_summary, checkpoints, learned, replans
from running import CONTROLLERS, START, hourly_data, rows, run, saved

import heatlab

# It saves no state, and what it asks depends on every digit of all that it was ever told.
FORGETFUL = """
import heatlab
class Sum(heatlab.Controller):
    total = 0.0
    def act(self, seen):
        self.total += seen.measured_c + seen.outdoor_c + seen.ghi_w_m2 + seen.power_w + seen.was_on
        return hash(self.total) % 29 == 0
    def replan(self, outlook):
        self.total += outlook.outdoor_c.sum() + outlook.price_eur_mwh.sum()
"""


def at(step):
    return pd.Timestamp(START) + pd.Timedelta(minutes=5 * step)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def cut(result, target, steps):
    """Return a copy as it was while it ran."""
    shutil.copytree(result.path, target)
    for path in target.glob("*/steps.csv"):
        path.write_text("\n".join(path.read_text().splitlines()[: steps + 2])[:-9])
    change_summary(target, status="running", steps=0)
    return target


def origin(result, name):
    return learned(checkpoints(result.path / name)[0])


@pytest.fixture(scope="module")
def everyone(tmp_path_factory):
    """Every type of controller, on data that ends with the run."""
    folder = tmp_path_factory.mktemp("everyone")
    keys = {"controllers": CONTROLLERS, "days": 1.25, "comfort.min_off_minutes": 15}
    return run(folder / "run", keys | saved(hourly_data().iloc[: 4 * 24 + 30], folder / "data.csv"))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    keys = {"controllers": ["thermostat", "price-rule"], "days": 1.5, "twin.follow": True}
    return run(tmp_path_factory.mktemp("plain"), keys)


@pytest.mark.parametrize(("step", "steps"), [(0, 6), (288, 6), (317, 43)])
def test_without_a_change_every_controller_repeats_its_rows(everyone, fork, step, steps):
    before = contents(everyone.path)
    forked = fork(everyone, at(step), {"days": steps / 288})
    for name in CONTROLLERS:
        assert rows(forked, name)[1:] == rows(everyone, name)[step + 1 :][:steps], name
        assert not any(forked.summary()["fork"]["comparison"][name]["difference"].values())
    assert contents(everyone.path) == before


def test_a_controller_that_saves_nothing_repeats_its_rows_in_a_fork_of_a_fork(tmp_path, fork):
    (tmp_path / "sum.py").write_text(FORGETFUL)
    keys = {"controllers": [f"{tmp_path}/sum.py:Sum"], "room.cop_slope_per_k": 0.07, "days": 0.6}
    source = run(tmp_path / "run", keys)
    first = fork(source, at(31))
    assert rows(first, "Sum")[1:] == rows(source, "Sum")[32:]
    assert rows(fork(first, at(70)), "Sum")[1:] == rows(source, "Sum")[71:]
    assert source.steps("Sum")["requested"][70:].any()


def test_a_run_with_faults_repeats_its_rows(tmp_path, fork):
    faults = [
        {"kind": "dead-sensor", "start": at(30).isoformat(), "hours": 2},
        {"kind": "ignored-commands", "start": at(70).isoformat(), "hours": 3},
    ]
    source = run(tmp_path / "run", {"controllers": ["price-rule"], "faults": faults, "days": 0.4})
    assert source.steps("price-rule")["quality"].nunique() > 1
    for step in (40, 85):
        assert (
            rows(fork(source, at(step)), "price-rule")[1:] == rows(source, "price-rule")[step + 1 :]
        )


def test_a_run_that_is_still_going_is_compared_with_its_own_future(plain, fork, tmp_path):
    forked = fork(cut(plain, tmp_path / "going", 351), "now", {"tariff.vat_percent": 100})
    unchanged = heatlab.Run(forked.path / "_unchanged")
    assert rows(unchanged, "price-rule")[1:] == rows(plain, "price-rule")[351:]
    entry = forked.summary()["fork"]["comparison"]["thermostat"]
    assert entry["difference"]["cost_eur"] == pytest.approx(entry["unchanged"]["cost_eur"])
    assert entry["unchanged"]["cost_eur"] > 0 and entry["interval"] is None


def test_changes_act_from_the_state_at_that_moment(plain, fork):
    changes = {"comfort.high_c": 21, "weather.offset_k": -3, "room.heat_w": 4500}
    forked = fork(plain, at(300), changes)
    old, new = plain.steps("thermostat")[300:], forked.steps("thermostat")
    assert new["indoor_c"].iloc[0] == old["indoor_c"].iloc[0]
    assert (new["outdoor_c"] - old["outdoor_c"]).round(5).eq(-3).all()
    assert set(new["power_w"]) == {0, 1500} and set(new["high_c"]) == {21}
    summary = forked.summary()
    assert summary["fork"]["changes"]["comfort.high_c"] == [23, 21]
    assert summary["fork"]["changes"].keys() == changes.keys()
    assert summary["inputs"] == plain.summary()["inputs"] and summary["synthetic"]
    compared = summary["fork"]["comparison"]["thermostat"]["difference"]["cost_eur"]
    assert compared == pytest.approx(new["cost_eur"].sum() - old["cost_eur"].sum())
    page = forked.report().read_text()
    assert "comfort.high_c from 23 to 21" in page and "Error at 1 h" in page


def test_other_prices_come_with_their_own_origin(plain, fork, tmp_path):
    saved(hourly_data().assign(price_eur_mwh=500.0), tmp_path / "dear.csv")
    forked = fork(plain, at(420), {"prices.file": tmp_path / "dear.csv"})
    assert set(forked.steps("thermostat")["price_eur_mwh"]) == {500}
    told = forked.summary()["inputs"]
    assert (told["prices"]["origin"], told["prices"]["synthetic"]) == ("dear.csv", False)
    assert told["weather"]["synthetic"]


def test_a_new_controller_has_watched_the_past_and_the_others_do_not_notice_it(plain, fork):
    forked = fork(plain, at(400), {"controller.mpc.horizon_hours": 12})
    assert rows(forked, "price-rule")[1:] == rows(plain, "price-rule")[401:]
    watched = origin(forked, "mpc")["history"]["measured_c"]
    assert watched == pytest.approx(plain.steps("thermostat")["measured_c"][:400].to_numpy())
    assert origin(forked, "mpc")["grid_plan"] is not None
    assert forked.summary()["fork"]["comparison"]["mpc"]["against"] == "thermostat"


def test_other_settings_keep_what_was_learned_and_another_type_drops_them(everyone, fork):
    changes = {"controller.mabrl.horizon_hours": 12, "controller.mpc.type": "price-rule"}
    forked = fork(everyone, at(288), changes | {"controllers": ["mabrl", "mpc"], "days": 0.01})
    known = origin(everyone, "mabrl")["history"]["requested"]
    assert (origin(forked, "mabrl")["history"]["requested"] == known).all()
    assert forked.summary()["controllers"]["mpc"]["type"] == "price-rule"
    assert forked.summary()["fork"]["changes"].keys() == {*changes, "controllers"}
    assert replans(forked.path / "mabrl")[0]["time"] == "2024-12-03T00:00:00Z"


def test_the_optimum_is_worked_out_anew_from_the_forked_state(everyone, fork):
    changes = {"controllers": ["optimum"], "room.air_conductance_w_k": 200, "comfort.high_c": 22}
    steps = fork(everyone, at(288), changes).steps("optimum")
    assert steps["applied"].any() and steps["requested"].equals(steps["applied"])


def test_a_new_minimum_time_counts_from_the_last_switch(plain, fork):
    on = plain.steps("thermostat")["applied"].to_numpy()
    began = next(step for step in range(290, len(on)) if on[step] > on[step - 1])
    first = fork(plain, at(began + 2), {"days": 0.1, "controllers": ["thermostat"]})
    changes = {"comfort.min_on_minutes": 40, "comfort.low_c": 10, "comfort.high_c": 11}
    applied = fork(first, at(began + 3), changes).steps("thermostat")["applied"]
    assert applied.tolist()[:7] == [1] * 5 + [0] * 2


@pytest.mark.parametrize("steps", [0, 30])
def test_a_stopped_fork_is_resumed_with_its_comparison(plain, fork, tmp_path, steps):
    whole = fork(cut(plain, tmp_path / "going", 400), at(390), {"comfort.low_c": 21.5})
    stopped = cut(whole, tmp_path / "stopped", steps)
    if not steps:  # it was stopped in the unchanged branch
        shutil.rmtree(stopped / "_unchanged")
        cut(heatlab.Run(whole.path / "_unchanged"), stopped / "_unchanged", 5)
    assert ("was forked on" in text(heatlab.Run(stopped))) == bool(steps)
    resumed = heatlab.resume(stopped, out=tmp_path / "resumed", progress=False)
    assert rows(resumed, "price-rule") == rows(whole, "price-rule")
    assert resumed.summary()["fork"] == whole.summary()["fork"]
    shutil.rmtree(stopped / "thermostat" / "checkpoints")
    with pytest.raises(heatlab.InputError, match="checkpoints that this fork began with are lost"):
        heatlab.resume(stopped, out=tmp_path / "lost")


def test_an_unfinished_unchanged_branch_goes_on_from_its_checkpoint(plain, fork, tmp_path):
    changes = {"comfort.low_c": 21.5, "controllers": ["price-rule"]}
    whole = fork(cut(plain, tmp_path / "going", 140), at(130), changes)
    unchanged = heatlab.Run(whole.path / "_unchanged")
    stopped = cut(whole, tmp_path / "stopped", 0)
    shutil.rmtree(stopped / "_unchanged")
    cut(unchanged, stopped / "_unchanged", 295)
    checkpoints(stopped / "_unchanged" / "price-rule")[0].unlink()
    resumed = heatlab.resume(stopped, out=tmp_path / "resumed", progress=False)
    again = heatlab.Run(resumed.path / "_unchanged")
    assert rows(again, "price-rule") == rows(unchanged, "price-rule")
    assert resumed.summary()["fork"] == whole.summary()["fork"]


def test_the_following_twin_goes_on_in_a_fork_and_in_a_resumed_run(plain, fork, tmp_path):
    def estimates(result):
        return (result.path / "thermostat" / "twin.csv").read_text().splitlines()

    assert ",," not in estimates(plain)[-1]
    assert estimates(fork(plain, at(400)))[1:] == estimates(plain)[401:]
    stopped = cut(plain, tmp_path / "stopped", 400)
    resumed = heatlab.resume(stopped, out=tmp_path / "resumed", progress=False)
    assert estimates(resumed) == estimates(plain)


@pytest.mark.parametrize(
    ("moment", "changes", "message"),
    [
        ("yesterday", {}, "^--at: should be a date or a time"),
        ("2024-12-02T10:02", {}, "^--at: should be in whole 5 minutes"),
        ("2024-12-02", {}, "from 2024-12-02T00:00:00Z to .*none at 2024-12-01T23:00:00Z"),
        (at(432), {}, "to 2024-12-03T11:55:00Z, and none at"),
        (None, {"comfort.hihg_c": 22}, "^comfort.hihg_c: unknown key; did you mean high_c"),
        (None, {"comfort.low_c": 24}, "^comfort: low_c .* must be below"),
        (None, {"controller.mpx.horizon_hours": 9}, "^controller.mpx.type: .*did you mean mpc"),
        (None, {"prices.file": "absent.csv"}, "^prices.file: absent.csv"),
        (None, {"start": "2024-12-03"}, "^start: a fork starts at"),
        (None, {"room.initial_c": 18}, "^room.initial_c: a fork starts from"),
        (None, {"room.plant": "energyplus"}, "^room.plant: a fork runs in the ETP model"),
        (None, {"comfort.mode": "cooling"}, "^comfort.mode: "),
        (None, {"live.mode": "control"}, "^live.mode: a fork is a simulation"),
        (at(288), {"days": 1}, "^days: .* at most 0.5 days"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(
    plain, fork, tmp_path, moment, changes, message
):
    with pytest.raises(heatlab.InputError, match=message):
        fork(plain, moment, changes)
    assert not list(tmp_path.iterdir())


def test_nothing_is_written_into_the_source(plain, monkeypatch):
    with pytest.raises(heatlab.InputError, match="is left alone"):
        heatlab.whatif(plain.path, out=plain.path / "fork")
    monkeypatch.chdir(plain.path)
    with pytest.raises(heatlab.InputError, match="is left alone"):
        heatlab.whatif(".")


def test_the_command_prints_both_branches(plain, tmp_path, capsys):
    flags = ["--at", "2024-12-03T11:00", "--set", "comfort.low_c=22.5", "--out", tmp_path]
    _, said, _ = run_command(capsys, "whatif", plain.path, *flags)
    entry = json.loads((tmp_path / "summary.json").read_text())["fork"]["comparison"]["thermostat"]
    assert "from 2024-12-03T10:00:00Z" in said and "comfort.low_c from 20 to 22.5" in said
    assert f"difference  {entry['difference']['cost_eur']:+.2f}" in said and "SYNTHETIC" in said


def test_a_heater_too_small_is_first_said_to_leave_the_room_cold(tmp_path, fork, fork_shown):
    source = run(tmp_path / "run", {"days": 3, "controllers": ["thermostat"]})
    forked = fork_shown(source, None, {"room.heat_w": 1200})
    about = forked.summary()["fork"]
    entry, (headline,) = about["comparison"]["thermostat"], about["headline"]
    colder = f"{-entry['difference']['mean_indoor_c']:.1f} K colder"
    assert headline.index("does not keep the band") < headline.index(colder) < headline.index("€")
    assert f"± {entry['margin_eur']:.2f}" in headline
    assert "knew each day's prices" in forked.printed
    short = fork(source, None, {"room.cop": 4, "days": 0.25}).summary()["fork"]["headline"][0]
    assert "(25.0%) less. The room is as warm" in short and "Under 3 days are too few" in short


def test_a_fork_that_is_cut_short_while_it_is_laid_out_leaves_nothing(tmp_path, fork, monkeypatch):
    source = run(tmp_path / "run", {"days": 0.1, "controllers": ["thermostat"]})

    def cut_short(*_, **__):
        assert not list(tmp_path.glob("fork-*"))  # all that a kill would leave
        raise KeyboardInterrupt

    monkeypatch.setattr("heatlab.scenarios.whatif.fork.conclude", cut_short)
    with pytest.raises(KeyboardInterrupt):
        fork(source, None, {"room.cop": 4})
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_a_fork_cannot_know_imbalance_prices_a_day_ahead(tmp_path, fork_shown):
    hours = pd.date_range(at(0) - pd.Timedelta(days=14), periods=16 * 24, freq="h")
    jumps = np.random.default_rng(1).normal(100, 150, len(hours))
    pd.DataFrame({"time": hours, "price_eur_mwh": jumps}).to_csv(tmp_path / "p.csv", index=False)
    keys = {"days": 0.1, "controllers": ["thermostat"], "prices.file": str(tmp_path / "p.csv")}
    source = run(tmp_path / "run", keys)
    said = fork_shown(source, None, {"prices.known": "day-ahead"}).printed
    assert "only afterwards" in said and "the day before" not in said
    said = fork_shown(source, None, {"prices.known": "always"}).printed
    assert "Without the change: Controllers knew each price only afterwards" in said
