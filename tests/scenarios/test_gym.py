import subprocess
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from running import HARD, SHORT, hourly_data, rows, run_undrawn, saved
from services import library

import heatlab

EXAMPLES = Path(__file__).parents[2] / "examples"
# Any change in any feature changes its answers.
FICKLE = """import zlib
import heatlab

def choose(features):
    return int(zlib.crc32(features.tobytes()) % 20 == 0)

class Fickle(heatlab.Policy):
    def choose(self, features):
        return choose(features)
"""
HOME = {
    "days": 0.6,
    "home.zones.attic": {"floor_m2": 30, "year_built": 2010, "low_c": 17},
    "home.battery": True,
    "tariff.dimming": [{"start": "07:00", "end": "09:00", "limit_w": 1500}],
}
FICKLE_AT_HOME = """import zlib
import numpy as np
import heatlab

def choose(features):
    return np.random.default_rng(zlib.crc32(features.tobytes())).uniform(-1, 1, 10)

class Fickle(heatlab.Policy):
    def choose(self, features):
        return choose(features)
"""


@pytest.fixture(autouse=True)
def gymnasium():
    return library("gymnasium", extra="gym")


def make(changes=None):
    return heatlab.make_env("demo", SHORT | (changes or {}))


def episode(env, choose, **reset):
    features, _ = env.reset(**reset)
    seen, infos, truncated = [features], [], False
    while not truncated:
        features, reward, terminated, truncated, info = env.step(choose(features))
        assert (reward, terminated) == (-info["objective_eur"], False)
        seen.append(features)
        infos.append(info)
    return np.array(seen), pd.DataFrame(infos)


@pytest.mark.parametrize("keys", [None, HOME])
def test_it_passes_gymnasiums_checker(keys):
    from gymnasium.utils.env_checker import check_env

    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        check_env(heatlab.make_env("home", keys) if keys else make(), skip_render_check=True)
    assert [str(each.message) for each in complaints] == []


@pytest.mark.parametrize("mode", ["heating", "cooling"])
def test_a_policy_gives_the_same_rows_in_the_environment_and_in_a_run(tmp_path, monkeypatch, mode):
    (tmp_path / "fickle.py").write_text(FICKLE)
    module = {}
    exec(FICKLE, module)
    keys = HARD | {"comfort.mode": mode, "controllers": [f"{tmp_path / 'fickle.py'}:Fickle"]}
    keys["room.schedule"] = [{"start": "17:00", "end": "22:00", "internal_gain_w": 500}]
    keys["seed"] = 7
    if mode == "cooling":
        keys["room.internal_gain_w"] = 2500
    _, infos = episode(make(keys), module["choose"])
    result = run_undrawn(tmp_path / "run", keys)
    steps = result.steps("Fickle")
    assert infos.pop("time_s").tolist() == [time.timestamp() for time in steps.index]
    assert list(infos) == list(steps)
    assert infos.pop("quality").tolist() == steps["quality"].tolist()
    np.testing.assert_allclose(infos, steps[infos.columns], rtol=0, atol=5.1e-7)
    assert 10 < steps["requested"].sum() != steps["applied"].sum()

    monkeypatch.setattr(heatlab.Run, "report", lambda run: None)
    resumed = heatlab.resume(result.path, out=tmp_path / "resumed", progress=False)
    assert rows(resumed, "Fickle") == rows(result, "Fickle")


def test_the_features_are_where_the_docs_say(tmp_path):
    data = hourly_data()
    keys = saved(data, tmp_path / "data.csv") | {"weather.forecast_error": "none"}
    seen, infos = episode(make(keys), lambda _: 1)
    features, row = seen[15 * 12], infos.iloc[15 * 12]
    mean_c = infos["measured_c"].ewm(alpha=1 - np.exp(-5 / 120), adjust=False).mean()[15 * 12]
    was_on, coming = infos["applied"][15 * 12 - 1], data.loc["2024-12-02T15:00Z":][:24]
    present = [row.measured_c, mean_c, row.outdoor_c, row.ghi_w_m2, was_on, 16 * 4]
    ahead = coming[["price_eur_mwh", "outdoor_c", "ghi_w_m2"]].to_numpy().T.ravel()
    np.testing.assert_allclose(features, [*present, *ahead, *[20] * 24, *[23] * 24], atol=1e-4)
    assert not seen[0, 6:].any()


def test_unpublished_prices_stay_hidden(tmp_path):
    data = hourly_data()
    seen, _ = episode(make(saved(data, tmp_path / "a.csv")), lambda _: 0)
    data.loc["2024-12-02T23:00Z":, "price_eur_mwh"] += 50
    changed, _ = episode(make(saved(data, tmp_path / "b.csv")), lambda _: 0)
    assert np.flatnonzero((seen != changed).any(axis=1))[0] == 12 * 12 + 1  # just after 13:00


def test_a_seed_stands_for_the_scenarios_and_later_episodes_differ():
    env = make({"days": 0.1})
    first, second, seeded = (episode(env, lambda _: 0, seed=s)[0] for s in (None, None, 5))
    assert (first != second).any()
    np.testing.assert_array_equal(seeded, episode(make({"days": 0.1, "seed": 5}), lambda _: 0)[0])


def test_misuse_is_explained(monkeypatch):
    env = make({"days": 0.01})
    with pytest.raises(heatlab.HeatlabError, match="call reset"):
        env.step(0)
    env.reset()
    with pytest.raises(heatlab.InputError, match=r"0 or 1, not 0\.7"):
        env.step(0.7)
    episode(env, lambda _: np.array(1))
    with pytest.raises(heatlab.HeatlabError, match="call reset"):
        env.step(0)
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(heatlab.HeatlabError, match=r"\.\[gym\]"):
        make()


def test_a_policy_needs_no_gymnasium():
    script = "import sys; sys.modules['gymnasium'] = None; import heatlab; heatlab.Policy(None)"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.servers
def test_the_example_trains_a_policy_that_saves_on_other_days(tmp_path):
    subprocess.run([sys.executable, EXAMPLES / "trained_policy.py"], cwd=tmp_path, check=True)
    scores = heatlab.Run(next((tmp_path / "runs").iterdir())).scores()
    assert scores.loc["trained", "savings_share"] > 0.1


@pytest.mark.servers
def test_the_example_scores_an_agent_of_stable_baselines3(tmp_path):
    if find_spec("stable_baselines3") is None:
        pytest.skip("stable_baselines3 is missing: pip install stable-baselines3")
    brief = [sys.executable, EXAMPLES / "sb3_agent.py", "256", "0.25"]
    subprocess.run(brief, cwd=tmp_path, check=True)
    result = heatlab.Run(next((tmp_path / "runs").iterdir()))
    assert list(result.scores().index) == ["thermostat", "Agent", "mabrl", "optimum"]
    requested = result.steps("Agent")["requested"].to_numpy().reshape(12, 6)
    assert (requested == requested[:, :1]).all()  # as in training, it decides each half-hour


@pytest.mark.parametrize("steering", ["setpoint", "power"])
def test_a_policy_gives_a_home_the_same_rows_as_in_a_run(tmp_path, monkeypatch, steering):
    monkeypatch.setattr(heatlab.Run, "report", lambda run: None)
    (tmp_path / "fickle.py").write_text(FICKLE_AT_HOME)
    module = {}
    exec(FICKLE_AT_HOME, module)
    keys = HOME | {"home.heat_pump.steering": steering}
    keys["controllers"] = [f"{tmp_path / 'fickle.py'}:Fickle"]
    env = heatlab.make_env("home", keys)
    seen, infos = episode(env, module["choose"])
    assert all(features in env.observation_space for features in seen)
    result = heatlab.run("home", keys, out=tmp_path / "run", progress=False)
    steps = result.steps("Fickle").drop(columns="quality")
    np.testing.assert_allclose(infos[steps.columns].astype(float), steps, rtol=0, atol=5.1e-7)
    resumed = heatlab.resume(result.path, out=tmp_path / "resumed", progress=False)
    assert rows(resumed, "Fickle") == rows(result, "Fickle")


def test_a_homes_actions_and_features_are_as_named():
    env = heatlab.make_env("home", HOME)
    assert env.action_names[::3] == ("setpoint_c", "battery_w")
    assert not [name for name in env.feature_names if "indoor" in name or "draw" in name]
    _, left_alone = episode(env, lambda _: np.zeros(10), seed=1)
    assert not left_alone["requested"].any()
    seen, by_vector = episode(env, lambda _: [0.1, 0, 0, 1, 0, 1, -1, 0, 1, 0], seed=1)
    _, by_name = episode(env, lambda _: {"setpoint_c": 21.0, "battery_w": 5000}, seed=1)
    assert by_vector.equals(by_name)
    features, before = dict(zip(env.feature_names, seen[75], strict=True)), by_name[:75]
    expected = {"tank_c": by_name["tank_c"][75], "grid_w": before["grid_w"][74]}
    expected |= {"peak_w": before["grid_w"].groupby(before.index // 3).mean().max()}
    expected |= {"attic_low_c+3h": 17, "dimmed_w+0h": 1500, "dimmed_w+2h": 16000}
    assert {name: features[name] for name in expected} == pytest.approx(expected, rel=1e-6)
    env.reset()
    for action, cause in [(1, "shape"), ([np.nan] * 10, "finite"), ({"sg_ready": 1}, "steering")]:
        with pytest.raises(heatlab.InputError, match=cause):
            env.step(action)


@pytest.mark.parametrize("name", ["Room", "Home"])
def test_a_vector_steps_homes_that_differ_and_its_first_is_the_single_one(gymnasium, name):
    keys = (HOME if name == "Home" else {}) | {"days": 0.25}
    single = gymnasium.make(f"heatlab.envs:heatlab/{name}-v0", overrides=keys)
    many = gymnasium.make_vec(f"heatlab/{name}-v0", 3, overrides=keys)
    assert type(many).__module__.startswith("heatlab")
    many = gymnasium.wrappers.vector.RecordEpisodeStatistics(many)
    many.action_space.seed(1)
    (features, _), (own, _), total_eur = many.reset(seed=4), single.reset(seed=4), 0
    for step in range(72):
        np.testing.assert_allclose(features[0], own, rtol=1e-6, atol=1e-6)
        assert features in many.observation_space
        actions = many.action_space.sample()
        features, rewards, terminated, truncated, infos = many.step(actions)
        own, reward, *_, row = single.step(actions[0])
        assert (rewards[0], infos["applied"][0]) == pytest.approx((reward, row["applied"]))
        assert (terminated.any(), truncated.tolist()) == (False, [step == 71] * 3)
        total_eur += reward
    assert infos["episode"]["r"][0] == pytest.approx(total_eur)
    assert len(set(infos["measured_c"] - infos["indoor_c"])) == 3
    features, rewards, _, truncated, _ = many.step(actions)
    assert not (rewards.any() or truncated.any() or features[:, 6:126].any())
    with pytest.raises(heatlab.InputError, match="action"):
        many.step(actions[:2])


def test_options_choose_or_draw_an_episodes_dates():
    env, later = make({"days": 3}), {"start": "2024-12-03T07:00", "days": 0.25}
    _, chosen = episode(env, lambda _: 1, seed=2, options=later)
    assert chosen.equals(episode(make(later), lambda _: 1, seed=2)[1])
    drawn = {"start": "random", "days": 1}
    starts = [env.reset(seed=seed, options=drawn)[1]["time_s"] for seed in (1, 1, 2)]
    assert starts[0] == starts[1] != starts[2]
    env = heatlab.make_env("demo", {"days": 3}, num_envs=2, options=drawn)
    assert env.reset()[1]["time_s"][0] != env.reset()[1]["time_s"][0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"strat": "random"}, "options.strat: .*did you mean start"),
        ({"start": "random"}, "options.days"),
        ({"start": "soon"}, "options.start"),
        ({"start": "2024-12-01"}, "within the scenario's span"),
        ({"days": 2}, "within the scenario's span"),
    ],
)
def test_options_that_give_no_episode_are_errors(options, cause):
    with pytest.raises(heatlab.InputError, match=cause):
        make().reset(options=options)
