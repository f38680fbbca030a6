import subprocess
import sys
import warnings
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


def test_it_passes_gymnasiums_checker():
    from gymnasium.utils.env_checker import check_env

    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        check_env(make(), skip_render_check=True)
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
