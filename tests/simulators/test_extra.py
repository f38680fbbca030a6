"""Extra mosaik simulators in a scenario: wiring, timing, going on, and faults."""

import re
import shutil
import threading
from pathlib import Path

import guests
import mosaik
import numpy as np
import pandas as pd
import pytest
import tomli_w
from guests import COMMAND, table
from running import command_here, rows, undrawn
from services import library
from waiting import eventually, has_ended

import heatlab
from heatlab.scenarios.run.rollout import inputs_of, roll_out
from heatlab.scenarios.run.scores import left_eur, own_scores

EXAMPLES = Path(__file__).parents[2] / "examples"
SHORT = {"start": "2024-12-02T00:00:00Z", "days": 0.1, "controllers": ["thermostat"]}
SPY = []


class Spy(heatlab.Controller):
    def act(self, observation):
        SPY.append(observation)
        return {} if self.briefing.home else False

    def replan(self, outlook):
        SPY.append(outlook)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    guests.CALLS.clear()
    SPY.clear()
    with undrawn():
        yield


def run(scenario="demo", keys=None, **simulators):
    keys = SHORT | {"simulator": simulators} | (keys or {})
    return heatlab.run(scenario, keys, progress=False)


def seen(kind):
    return [each for each in SPY if isinstance(each, kind)]


def test_load_and_pv_reach_a_rooms_bill_and_gains_its_air():
    flows = {
        "oven": table("500.0", gives=["load_w", "gain_w"]),
        "kettle": table("0.25", outputs={"load_w": {"attr": "y", "scale": 1000}}),
        "pv": table("1000.0", gives=["pv_w"]),
    }
    result = run(keys={"days": 0.25, "tariff.export_fixed_eur_mwh": 40}, **flows)
    steps = result.steps("thermostat")
    plain = run(keys={"days": 0.25, "room.internal_gain_w": 500}).steps("thermostat")
    assert steps["indoor_c"].equals(plain["indoor_c"])
    assert set(steps["meter_w"]) == {-250, 1750}
    paid_eur = np.where(steps["applied"], 1750 * steps["price_eur_mwh"], -250 * 40) / 12e6
    np.testing.assert_allclose(steps["cost_eur"], paid_eur, atol=1e-8)
    assert result.scores().loc["thermostat", "pv_kwh"] == pytest.approx(6)


def test_pv_beside_the_papers_room_is_paid_the_market_price():
    pv = table("__import__('numpy').array([5000.0])", gives=["pv_w"])
    steps = run("paper", pv=pv).steps("thermostat")
    sold_eur = (5000 - steps["power_w"]) * steps["price_eur_mwh"] / 12e6
    np.testing.assert_allclose(steps["cost_eur"], -sold_eur, atol=1e-8)


def test_a_module_beside_the_scenario_is_found_by_mosaiks_spelling():
    shutil.copy(guests.__file__, "neighbour.py")
    steps = run(one=table("7.0", python="neighbour:Plain")).steps("thermostat")
    assert set(steps["y_k"]) == {7}


def test_a_name_that_just_misses_the_bill_is_pointed_out(capsys):
    run(one=table("1.0", gives=["pv_kw", "load_w", "load_kw", "pv_cell_c"]))
    assert re.findall(r"signal (\w+) is only .* (\w+)", capsys.readouterr().err) == [
        ("pv_kw", "pv_w")
    ]


def test_export_has_a_simulators_price_or_else_the_scenarios():
    pv, paid = table("5000.0", gives=["pv_w"]), table("90.0", gives=["price_eur_mwh"])
    assert run(pv=pv, paid=paid).summary()["inputs"]["prices"]["synthetic"]
    sold = table("30.0", gives=["export_eur_mwh"])
    steps = run(keys={"tariff.fixed_eur_mwh": 300}, pv=pv, sold=sold).steps("thermostat")
    np.testing.assert_allclose(steps["cost_eur"], steps["meter_w"] * 30 / 12e6, atol=1e-8)


def test_a_homes_planner_makes_use_of_a_simulators_pv():
    keys = {"start": "2025-03-10", "days": 7, "controllers": ["thermostat", "mpc"]}
    keys |= {"home.battery": True, "simulator.roof": table("8 * x", "ghi_w_m2", ["pv_w"])}
    inputs = inputs_of("home", keys)
    unit, mpc = (own_scores(roll_out(inputs, n), inputs.scenario) for n in keys["controllers"])
    assert mpc["cost_eur"] - left_eur(mpc, unit) < unit["cost_eur"]


def test_a_homes_battery_stores_a_simulators_pv():
    keys = {"home.battery": True, "home.load": False}
    steps = run("home", keys, pv=table("6000.0", gives=["pv_w"])).steps("thermostat")
    assert set(steps["pv_w"]) == {6000}
    np.testing.assert_allclose(
        steps["battery_w"][:12], (6000 - steps["power_w"][:12]).clip(None, 5000)
    )


@pytest.mark.parametrize("scenario", ["demo", "home"])
def test_each_signal_is_read_as_soon_as_it_is_known_and_a_run_equals_an_episode(scenario):
    now, later = ["indoor_c", "price_eur_mwh", "low_c"], ["power_w", "applied", "cost_eur"]
    copies = {name: table(reads=name, gives=[f"my_{name}_copy"]) for name in now + later}
    keys = {"controllers": ["price-rule"], "days": 0.25}
    steps = run(scenario, keys, **copies).steps("price-rule")
    assert steps["power_w"].any()
    for name in now + later:
        expected = steps[name].shift(int(name in later), fill_value=0)
        np.testing.assert_allclose(steps[f"my_{name}_copy"], expected, atol=2e-6)
    rolled = roll_out(inputs_of(scenario, SHORT | keys | {"simulator": copies}), "price-rule")
    np.testing.assert_allclose(
        rolled[steps.columns.drop("quality")], steps.drop(columns="quality"), atol=1e-6
    )


def test_a_controller_sees_a_power_only_once_its_step_is_over():
    hidden = {"secret_k": {"attr": "y", "hidden": True}, "ramp_w": "y", "ramp_k": "y"}
    steps = run(keys={"controllers": [Spy]}, ramp=table("t", every=60, outputs=hidden)).steps("Spy")
    assert steps["ramp_w"].tolist()[:2] == [120, 420]  # the means of five steps of its own
    assert seen(heatlab.Observation)[2].readings == {"ramp_k": 600, "ramp_w": pytest.approx(420)}


@pytest.mark.parametrize(
    ("kind", "every"), [("time-based", 7), ("time-based", 2), ("hybrid", 7), ("event-based", 0)]
)
def test_it_is_stepped_as_a_real_mosaik_world_would_step_it(kind, every):
    span, until = {"start": SHORT["start"], "days": 0.1}, 29 * 5
    config = {"W": {"python": "heatlab:WeatherSimulator"}, "G": {"python": "guests:Plain"}}
    with mosaik.World(config, time_resolution=60, skip_greetings=True) as world:
        weather, guest = world.start("W", **span).Weather(), world.start("G", type=kind)
        world.connect(weather, guest.Plain(every=every), ("outdoor_c", "x"))
        world.run(until=until, print_progress=False)
    expected, guests.CALLS[:] = guests.CALLS[:], []
    run(one=table(reads="outdoor_c", every=every, time_resolution=60, init={"type": kind}))
    assert [call[:2] for call in guests.CALLS] == [call[:2] for call in expected]
    if kind != "time-based":  # the worlds' ends differ
        assert guests.CALLS[:10] == expected[:10]


@pytest.mark.parametrize("kind", ["time-based", "event-based"])
def test_mosaik_csv_gives_prices_from_a_file_beside_the_scenario(kind, tmp_path):
    library("mosaik_csv", extra="test")
    (folder := tmp_path / "lab").mkdir()
    hours = pd.date_range("2024-12-02", periods=4, freq="h", name="time")
    pd.DataFrame({"P": [10, 20, 30, 40]}, hours).to_csv(folder / "p.csv")
    (folder / "s.toml").write_text("")
    init = {"sim_start": "%(start)s", "datafile": "p.csv", "type": kind}
    reader = {"python": "mosaik_csv:CSV", "init": init, "outputs": {"market_eur_mwh": "P"}}
    result = run(folder / "s.toml", {"tariff.fee_eur_mwh": 100}, reader=reader)
    assert result.steps("thermostat")["price_eur_mwh"].tolist()[11:26:12] == [110, 120]
    (folder / "p.csv").write_text("time,P\n")
    with pytest.raises(heatlab.InputError, match=r"simulator.reader: p.csv has changed"):
        heatlab.resume(result.path)


@pytest.mark.servers
def test_a_planner_expects_a_made_price_to_repeat_and_is_told_no_future():
    keys = {"controllers": [Spy], "days": 1.2, "timezone": "UTC"}
    result = run("home", keys, maker=table("t / 300", gives=["market_eur_mwh"]))
    outlook, steps = seen(heatlab.Outlook)[-1], result.steps("Spy")
    now = steps.index.get_loc(pd.Timestamp(outlook.time_s[0], unit="s", tz="UTC"))
    assert outlook.price_eur_mwh.max() == pytest.approx(steps["price_eur_mwh"].iloc[now])
    assert outlook.export_eur_mwh[288 - now + 5] == 5 - 15
    assert outlook.price_is_estimate[1:].all()
    assert "from the simulator maker to repeat" in result.summary()["conditions"][0]


def test_a_forecasters_list_reaches_the_outlook_from_the_time_that_it_was_made():
    outputs = {"forecast_outdoor_c": {"attr": "y", "every_s": 3600}}
    forecaster = table("list(range(30))", every=86_400, outputs=outputs)
    keys = {"controllers": [Spy, "optimum"], "days": 0.25, "timezone": "UTC"}
    run(keys=keys, forecaster=forecaster)
    assert seen(heatlab.Outlook)[1].outdoor_c[[0, 12, 24 * 12, 25 * 12]].tolist() == [5, 6, 29, 6]


def test_optimum_is_left_out_or_refused_where_it_cannot_know_the_future():
    keys = {"days": 0.1, "simulator.pv": table("1.0", gives=["pv_w"])}
    assert "optimum" not in inputs_of("demo", keys).scenario.controllers
    with pytest.raises(heatlab.InputError, match=r"optimum needs the future of simulator\.pv"):
        inputs_of("demo", keys | {"controllers": ["optimum"]})


@pytest.mark.servers
@pytest.mark.parametrize("saves", [True, False])
def test_resume_and_what_if_go_on_exactly(saves):
    summing = table("total / 1e3", "power_w", ["load_w", "y_k"], 420, init={"saves": saves})
    maker = table("50 + x / 20 + t % 7000 / 50", "meter_w", ["price_eur_mwh"])
    keys = {"days": 1.3, "controllers": ["price-rule"]}
    result = run(keys=keys, summing=summing, maker=maker)
    whole = rows(result, "price-rule")
    fork = heatlab.whatif(result.path, {"title": "x"}, at="2024-12-02T14:35Z", progress=False)
    assert rows(fork, "price-rule")[1:] == whole[1 + 175 :]
    changes = {"simulator.maker.params.y": "7.0"}
    fork = heatlab.whatif(result.path, changes, at="2024-12-03T05:00Z", progress=False)
    assert set(fork.steps("price-rule")["price_eur_mwh"]) == {7}
    (result.path / "price-rule" / "steps.csv").write_text("\n".join(whole[:300]) + "\n")
    assert rows(heatlab.resume(result.path, progress=False), "price-rule") == whole


@pytest.mark.servers
def test_faults_and_gymnasium_work_with_it():
    keys = {"simulator.one": table("3.0", gives=["load_w", "y_k"])}
    faults = {"faults": [{"kind": "link-down", "start": "2024-12-02T01:00:00Z", "hours": 1}]}
    for scenario in ("demo", "home"):
        assert set(run(scenario, keys | faults).steps("thermostat")["y_k"]) == {3}
    library("gymnasium", extra="gym")
    env = heatlab.make_env("demo", SHORT | keys)
    assert env.reset()[0][env.feature_names.index("y_k")] == 3
    assert env.step(0)[4]["meter_w"] == 3
    env.close()
    with pytest.raises(heatlab.InputError, match="do not step as arrays"):
        heatlab.make_env("demo", SHORT | keys, num_envs=2)


@pytest.mark.servers
def test_the_example_saves_money_in_either_process_and_is_drawn_without_its_code(tmp_path):
    shutil.copytree(EXAMPLES, "examples")
    keys = {"start": "2025-01-13T16:00:00Z", "days": 0.6}
    near = heatlab.run("examples/car.toml", keys, progress=False)
    apart = {"simulator.car.python": False, "simulator.car.cmd": "%(python)s car.py %(addr)s"}
    far = heatlab.run("examples/car.toml", keys | apart | {"controllers": ["thermostat"]})
    assert rows(far, "thermostat") == rows(near, "thermostat")
    for name, most_w in (("thermostat", 7400), ("CheapCharging", 2300)):
        car_w = near.steps(name)["car_w"]
        assert (car_w.sum() / 12e3, car_w.max()) == pytest.approx((12, most_w))
    assert near.scores().loc["CheapCharging", "saving_eur"] > 0
    assert abs(near.scores().loc["CheapCharging", "heating_saving_percent"]) < 10
    Path("examples/car.py").write_text("open('ran', 'w')")
    assert command_here("report", near.path).returncode == 0
    assert "Further signals" in (near.path / "report.html").read_text("utf-8")
    assert not list(tmp_path.rglob("ran"))


@pytest.mark.servers
def test_a_study_takes_its_files_along():
    shutil.copytree(EXAMPLES, "examples")
    start = {"simulator.car.python": False, "simulator.car.cmd": "%(python)s car.py %(addr)s"}
    keys = {"start": "2025-01-13T16:00:00Z", "days": 0.2, "controllers": ["thermostat"]} | start
    study = {"scenario": "examples/car.toml", "set": keys}
    study["grid"] = {"simulator.car.params.trip_kwh": [2, 5]}
    load_kwh = heatlab.study(study, workers=1, progress=False)["load_kwh"]
    assert load_kwh[1] - load_kwh[0] == pytest.approx(3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (table(python="nothing:Here"), "cannot be loaded: ModuleNotFoundError"),
        (table(python="json:JSONDecoder"), "must be a subclass of mosaik_api_v3.Simulator"),
        (table(cmd="run"), r"should hold %\(addr\)s"),
        (table(cmd="./absent %(addr)s"), "cannot be started: ./absent: No such file"),
        (table(model="plain"), "has no public model plain; did you mean Plain"),
        (table(params={"why": 1}), "Plain has no parameter why"),
        (table(outputs={"y_k": "Y"}), "Plain has no attribute Y; did you mean y"),
        (table(init={"a": 1}), r"raised TypeError: .* in init"),
        (table(init={"token": "abcdefgh12345678"}), "looks like a secret"),
        (table(init={"feeds": [{"url": "pg://me:sesame@db"}]}), "looks like a secret"),
        (table(cmd="run --token sesame %(addr)s"), "seems to hold a secret"),
        (table(cmd="env API_KEY=sesame run %(addr)s"), "seems to hold a secret"),
        (table(reads="indor_c"), "inputs.x: 'indor_c' is no signal .* did you mean indoor_c"),
        (table(gives=["power_w"]), "outputs.power_w: this name is heatlab's"),
        (table(gives=["export_eur_mwh"]), "nothing to export"),
        (table(actions={"a": {"attr": "x", "most": 1}}), "answers True or False"),
    ],
)
def test_what_cannot_start_is_refused_before_there_is_a_folder(keys, words):
    with pytest.raises(heatlab.InputError, match=rf"simulator\.one.*{words}"):
        run(one=keys)
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("y", "keys", "words"),
    [
        ("1 / 0", {}, r"raised ZeroDivisionError: .* \(guests.py, line \d+\) in step"),
        ("'warm'", {}, "gave y = 'warm', not a finite number"),
        ("float('nan')", {}, "gave pv_w = nan, not a finite number"),
        ("None", {}, "gave y = None, not a finite number"),
        ("-900", {}, "gave pv_w = -900, .* negative scale"),
        ("[0 for _ in iter(int, 1) if 0]", {"timeout_s": 0.5}, "hung in step: no answer in 0.5 s"),
        ("1 / 0", {"cmd": COMMAND}, r"raised ZeroDivisionError: .* \(guests.py, line \d+\) in"),
        (
            "print('oh') or os._exit(3)",
            {"cmd": COMMAND},
            r"crashed in step \(exit status 3\).*\n.*oh",
        ),
    ],
)
def test_a_fault_in_a_step_is_named_and_leaves_nothing_running(y, keys, words):
    formula = f"({y}) if t >= 600 else open('pid', 'w').write(str(os.getpid()))"
    with pytest.raises(heatlab.HeatlabError) as error:
        run(one=table(formula, gives=["pv_w"], **keys))
    assert re.search(
        f"simulator.one: .* step 2024-12-02T00:10:00Z: it {words}", str(error.value), re.S
    )
    assert_all_has_ended("cmd" in keys)


@pytest.mark.servers
def test_a_process_that_hangs_is_ended():
    formula = "open('pid', 'w').write(str(os.getpid())) and clock.sleep(1e4)"
    with pytest.raises(heatlab.HeatlabError, match="hung in step: no answer in 10 s"):
        run(one=table(formula, cmd=COMMAND, timeout_s=10))
    assert_all_has_ended(True)


def assert_all_has_ended(is_process):
    eventually(lambda: not any("simulator" in thread.name for thread in threading.enumerate()))
    assert not is_process or has_ended(int(Path("pid").read_text()))


@pytest.mark.parametrize(
    ("keys", "failed"),
    [
        (table("total", "outdoor_c", init={"saves": True}), None),
        (table("random.random()"), "repeats itself"),
        (table("total", "outdoor_c", init={"saves": True, "forgets": True}), "goes on the same"),
        (table("3.5", gives=["pv_w"]), "gives its powers in W"),
        (table("None"), "gives each of its outputs"),
    ],
)
def test_the_checker_finds_each_kind_of_fault(keys, failed):
    Path("s.toml").write_text(tomli_w.dumps({"simulator": {"one": keys}}))
    done = command_here("check-simulator", "s.toml")
    assert done.returncode == bool(failed), done.stderr
    assert f"FAILED  one {failed}" in done.stdout if failed else done.stdout.count("ok  ") == 5
