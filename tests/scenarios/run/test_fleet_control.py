"""A user's coordinator: what it is told, requests to use less, what-ifs, and Gymnasium."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from running import command_here

import heatlab

pytestmark = pytest.mark.usefixtures("undrawn")

ROTA = f"{Path(__file__).parents[3] / 'examples' / 'rota.py'}:Rota"
REQUEST = {"start": "2024-12-02T15:00", "end": "2024-12-02T16:00", "less_w": 3000}
REQUEST |= {"notice_hours": 0.5, "rebound_hours": 1}
ROOMS = {"start": "2024-12-02T11:00:00Z", "days": 0.25, "fleet.homes": 6, "comfort.latch": False}
DURING = slice("2024-12-02T14:00Z", "2024-12-02T14:55Z")
AFTER = slice("2024-12-02T15:00Z", "2024-12-02T15:55Z")


class Forgetful(heatlab.Coordinator):
    """Keeps the rooms warm, except during a request or under a limit."""

    def __init__(self, briefing):
        super().__init__(briefing)
        self.rests, self.is_limited = [], False

    def replan(self, outlook):
        self.rests = [[r.number, r.start_s, r.end_s] for r in outlook.requests]
        self.is_limited = bool(outlook.limit_w[0] < np.inf)

    def promises(self):
        return {number: (5000, 2000) for number, _, _ in self.rests}

    def act(self, observation):
        rests = any(start_s <= observation.time_s < end_s for _, start_s, end_s in self.rests)
        return (observation.measured_c < 22.5) & (not (rests or self.is_limited))


class Obliging(Forgetful):
    def save_state(self):
        return {"rests": self.rests, "is_limited": self.is_limited}

    def load_state(self, state):
        vars(self).update(state)


class Counting(heatlab.Controller):
    """Shows in its request whether it had a replan too many, or heard of the feeder."""

    replans = 0

    def replan(self, outlook):
        self.replans += 1 + 9 * bool(len(outlook.limit_w) or outlook.requests)

    def act(self, observation):
        return self.replans > 2


def run(out, keys):
    return heatlab.run("demo", ROOMS | keys, out=out, progress=False)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return run(tmp_path_factory.mktemp("plain") / "run", {"controllers": [Obliging, Forgetful]})


@pytest.fixture(scope="module")
def asked(tmp_path_factory):
    keys = {"controllers": [Obliging, Forgetful, Counting], "fleet.requests": [REQUEST]}
    return run(tmp_path_factory.mktemp("asked") / "run", keys)


@pytest.mark.parametrize("name", ["Obliging", "Forgetful"])
def test_delivery_is_measured_against_the_run_without_the_request(plain, asked, name):
    less_w = plain.steps(name)["power_w"] - asked.steps(name)["power_w"]
    row, scores = asked.requests(name).loc[1], asked.summary()["controllers"][name]
    assert row["delivered_w"] == pytest.approx(less_w[DURING].mean()) and row["delivered_w"] > 500
    assert row["rebound_kwh"] == pytest.approx(-less_w[AFTER].sum() / 12e3)
    assert row["rebound_kwh"] > 0
    assert row[["asked_w", "promised_w", "expected_w"]].tolist() == [3000, 2000, 5000]
    kwh = [scores[f"{key}_kwh"] for key in ("asked", "promised", "delivered", "rebound")]
    assert kwh == pytest.approx([3, 2, row["delivered_w"] / 1e3, row["rebound_kwh"]])


def test_a_homes_own_controller_hears_of_no_request(asked):
    scores = asked.summary()["controllers"]["Counting"]
    assert not asked.steps("Counting")["requested"].any()
    assert (scores["promised_kwh"], scores["delivered_kwh"]) == (None, 0)


@pytest.mark.servers
@pytest.mark.parametrize("at", [None, "2024-12-02T14:00"])
def test_a_request_as_a_whatif_is_the_run_that_had_it(plain, asked, at, tmp_path):
    changes = {"fleet.requests": [REQUEST]}
    fork = heatlab.whatif(plain.path, changes, at=at, out=tmp_path / "fork", progress=False)
    for name in ("Obliging", "Forgetful"):
        power_w = fork.steps(name)["power_w"]
        assert power_w.equals(asked.steps(name)["power_w"][power_w.index])
        pd.testing.assert_frame_equal(fork.requests(name), asked.requests(name))
        assert fork.homes(name)["energy_kwh"].sum() == pytest.approx(power_w.sum() / 12e3)
    assert "Of the 3.0 kWh asked, it promised 2.0 kWh" in fork.summary()["fork"]["headline"][0]


@pytest.mark.servers
def test_a_fork_scores_only_the_requests_that_it_is_the_first_to_hear(plain, asked, tmp_path):
    def fork(source, changes, name):
        changes |= {"controllers": ["Obliging"], "days": 0.03}
        at, out = "2024-12-02T14:50", tmp_path / name
        return heatlab.whatif(source.path, changes, at=at, out=out, progress=False)

    assert fork(asked, {"fleet.limit_w": 9000}, "heard").requests("Obliging").empty
    late = fork(plain, {"fleet.requests": [REQUEST]}, "new").requests("Obliging").loc[1]
    assert late["promised_w"] == 2000 and late["delivered_w"] > 500


@pytest.mark.servers
def test_a_whatif_tells_a_new_limit_at_once_and_teaches_a_new_controller(plain, tmp_path):
    changes = {"fleet.limit_w": 1000, "controller.price-rule.type": "price-rule"}
    fork = heatlab.whatif(
        plain.path, changes, at="2024-12-02T14:00", out=tmp_path / "fork", progress=False
    )
    both = fork.summary()["fork"]["comparison"]["Obliging"]
    assert not fork.steps("Obliging")["requested"][1:].any()
    assert both["unchanged"]["over_limit_kwh"] == 0 and both["difference"]["energy_kwh"] < 0
    assert len(fork.steps("price-rule")) == len(fork.steps("Obliging"))
    with pytest.raises(heatlab.InputError, match=r"fleet.homes: a fork starts from the state"):
        heatlab.whatif(plain.path, {"fleet.homes": 7}, out=tmp_path / "more")


@pytest.mark.servers
def test_a_fleet_of_homes_is_forked_with_other_devices(tmp_path):
    keys = {"days": 0.1, "fleet.homes": 3, "controllers": ["price-rule"]}
    source = heatlab.run("home", keys, out=tmp_path / "run", progress=False)
    changes = {"home.battery.initial_share": 1}
    fork = heatlab.whatif(
        source.path, changes, at="2025-01-01T02:00", out=tmp_path / "fork", progress=False
    )
    series = fork.series("price-rule")
    assert series["indoor_c"].equals(source.series("price-rule")["indoor_c"][series.index])
    assert (fork.homes("price-rule")["battery_gain_eur"] > 0).all()


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (lambda seen: np.ones(5, bool), r"shape \(5,\), not True or False for each of 6 homes"),
        (lambda seen: seen.measured_c, "not True or False for each"),
        (lambda seen: seen.measured_c.fill(30), "read-only"),
    ],
)
def test_a_bad_answer_is_named(answer, words, tmp_path):
    class Bad(heatlab.Coordinator):
        def act(self, observation):
            return answer(observation)

    with pytest.raises(heatlab.HeatlabError, match=f"controller Bad failed at .*{words}"):
        run(tmp_path / "run", {"controllers": [Bad]})


def test_a_fault_in_one_home_names_the_home(tmp_path):
    class Picky(heatlab.Controller):
        def act(self, observation):
            return self.briefing.seed == 1 or "no"

    with pytest.raises(heatlab.HeatlabError, match=r"Picky failed in home 1 at .*answered 'no'"):
        run(tmp_path / "run", {"controllers": [Picky]})
    with pytest.raises(heatlab.InputError, match=r"is a Coordinator, and needs a \[fleet\]"):
        heatlab.run("demo", {"controllers": [Obliging]}, out=tmp_path / "one")


@pytest.mark.parametrize("scenario", ["demo", "home"])
def test_the_environment_is_the_run_of_a_policy(scenario, tmp_path):
    env_checker = pytest.importorskip("gymnasium.utils.env_checker")
    keys = {"days": 0.1, "fleet.homes": 3, "fleet.limit_w": 1000, "comfort.high_c": 24}
    env, shown = heatlab.make_env(scenario, keys, options={"over_limit_eur_kwh": 2}), []

    def choose(features):
        assert features in env.observation_space
        wish = np.sin(1e3 * features[:, :1] + np.arange(2 * len(env.action_names) or 1))
        return wish if env.action_names else wish[:, 0] > 0

    class Agent(heatlab.FleetPolicy):
        def choose(self, features):
            shown.append(features)
            return choose(features)

    result = heatlab.run(scenario, keys | {"controllers": [Agent]}, out=tmp_path, progress=False)
    (features, _), total = env.reset(), 0
    for expected in shown:
        np.testing.assert_array_equal(features, expected)
        features, reward, _, is_over, _ = env.step(choose(features))
        total += reward
    scores = result.scores().loc["Agent"]
    assert is_over and scores["over_limit_kwh"] > 0
    assert -total == pytest.approx(scores["objective_eur"] + 2 * scores["over_limit_kwh"], abs=1e-5)
    assert features[0, env.feature_names.index("limit_w+0h")] == pytest.approx(1000 / 3)
    env_checker.check_env(env, skip_render_check=True)


def test_the_registered_environment_is_the_street():
    gymnasium = pytest.importorskip("gymnasium")
    env = gymnasium.make("heatlab.envs:heatlab/Fleet-v0", overrides={"days": 0.1, "fleet.homes": 2})
    assert env.reset(seed=3)[0].shape == (2, len(env.unwrapped.feature_names))


@pytest.mark.servers
def test_a_coordinator_in_its_own_process_gives_the_same_record(tmp_path):
    keys = {"days": 0.25, "fleet.homes": 4, "fleet.limit_w": 3000, "controllers": ["here", "there"]}
    keys["fleet.requests"] = [
        {"start": "2025-01-01T03:00", "end": "2025-01-01T04:00", "less_w": 900}
    ]
    keys |= {f"controller.{name}.type": ROTA for name in keys["controllers"]}
    keys["controller.there.process"] = True
    result = heatlab.run("home", keys, out=tmp_path, progress=False)
    assert result.steps("here").equals(result.steps("there"))
    assert result.requests("here").equals(result.requests("there"))
    assert result.steps("here")["requested"].any()


@pytest.mark.servers
def test_check_controller_tries_a_coordinator_in_a_fleet():
    done = command_here("check-controller", ROTA)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("ok  ") == 5 and "in a fleet" in done.stdout
