"""Plants of the user's own, and `heatlab check-plant`."""

import shutil
import threading
from pathlib import Path

import guests
import numpy as np
import pandas as pd
import pytest
import tomli_w
from influx_mock import InfluxMock
from running import command_here, rows

import heatlab
from heatlab.scenarios.run.rollout import inputs_of, roll_out

pytestmark = pytest.mark.usefixtures("undrawn")

EXAMPLES = Path(__file__).parents[3] / "examples"
BRIEF = {"days": 0.1, "controllers": ["thermostat"]}
FORGETFUL = {"def save_state": "def _save", "def load_state": "def _load"}
WHOLE_HOUSE = """
import heatlab

class MyHome(heatlab.Plant):
    takes = "setpoint"
    measures = {"battery_kwh": "kWh", "co2_ppm": "ppm"}
    meters = {"load_w": "W", "pv_w": "W", "battery_w": "W"}
    files = ("model",)

    def __init__(self, site, model):
        self.load_w, self.now_c, self.kwh = float(model.read_text()), [20.0, 20.0], 1.0

    def measure(self):
        zones = {"indoor_c": self.now_c[0], "bed_indoor_c": self.now_c[1]}
        return zones | {"battery_kwh": self.kwh, "co2_ppm": 500}

    def step(self, inputs):
        self.now_c = [inputs["setpoint_c"], inputs["bed_setpoint_c"]]
        battery_w = inputs["battery_w"] or 0
        self.kwh += battery_w / 12e3
        return {"power_w": 900, "load_w": self.load_w, "pv_w": 200, "battery_w": battery_w}
"""
CHARGER = """
import heatlab

class Charger(heatlab.Controller):
    def act(self, observation):
        return {"battery_w": observation.readings["co2_ppm"], "bed_setpoint_c": 21}
"""


def example(folder, name, edits=None):
    """Copy an example with changes to its code, and return its scenario."""
    code = (EXAMPLES / f"{name}.py").read_text("utf-8")
    for old, new in (edits or {}).items():
        assert old in code
        code = code.replace(old, new)
    (folder / f"{name}.py").write_text(code, "utf-8")
    return Path(shutil.copy(EXAMPLES / f"{name}.toml", folder))


def run(file, keys=None, out="run"):
    return heatlab.run(file, BRIEF | (keys or {}), out=file.parent / out, progress=False)


@pytest.mark.parametrize("edits", [{}, FORGETFUL], ids=["saved", "replayed"])
@pytest.mark.parametrize("name", ["myroom", "myhome"])
def test_a_run_resumes_and_forks_to_the_same_rows(tmp_path, name, edits):
    first = run(example(tmp_path, name, edits))
    resumed = heatlab.resume(first.path, out=tmp_path / "resumed", progress=False)
    assert rows(resumed, "thermostat") == rows(first, "thermostat")
    at, dearer = "2025-01-06T01:00Z", {"tariff.fee_eur_mwh": 300}
    fork = heatlab.whatif(first.path, dearer, at=at, out=tmp_path / "fork", progress=False)
    then, now = first.steps("thermostat")[12:], fork.steps("thermostat")
    pd.testing.assert_frame_equal(now[["indoor_c", "power_w"]], then[["indoor_c", "power_w"]])
    assert (now["price_eur_mwh"] > then["price_eur_mwh"]).all()

    with pytest.raises(heatlab.InputError, match="looks like a secret"):
        heatlab.whatif(
            first.path, {f"{name[2:]}.plant_settings.token": "hunter22"}, out=tmp_path / "x"
        )
    leaky = {f"{name[2:]}.plant_settings.loss_w_k": 900}
    if edits:
        with pytest.raises(heatlab.InputError, match="its past is replayed"):
            heatlab.whatif(first.path, leaky, at=at, out=tmp_path / "leaky", progress=False)
    else:
        fork = heatlab.whatif(first.path, leaky, at=at, out=tmp_path / "leaky", progress=False)
        assert fork.steps("thermostat")["indoor_c"].iloc[1] < then["indoor_c"].iloc[1]


def test_an_edit_of_the_file_or_of_its_module_is_noticed(tmp_path):
    (tmp_path / "sizes.py").write_text("")
    first = run(example(tmp_path, "myroom", {"import heatlab\n": "import heatlab, sizes\n"}))
    for name in ("sizes.py", "myroom.py"):
        with (tmp_path / name).open("a") as file:
            file.write("# edited\n")
        with pytest.raises(heatlab.InputError, match=f"room.plant: .*{name} has changed"):
            heatlab.resume(first.path, out=tmp_path / "resumed")


def test_a_plant_may_report_its_own_load_pv_and_battery(tmp_path):
    for name, text in {"house.py": WHOLE_HOUSE, "charger.py": CHARGER, "load.txt": "300"}.items():
        (tmp_path / name).write_text(text)
    (file := tmp_path / "house.toml").write_text(
        '[home]\nplant = "house.py:MyHome"\nplant_settings.model = "load.txt"\n'
        "zones = {living = {}, bed = {}}\npv = {}\nbattery = {}\ncontrol.offset_k = -0.1"
    )
    result = run(file, {"controllers": ["thermostat", "charger.py:Charger"]})
    left, charged = (result.steps(name).iloc[1] for name in ("thermostat", "Charger"))
    assert (left["grid_w"], charged["grid_w"]) == (1000, 1500)
    assert (left["bed_indoor_c"], charged["bed_indoor_c"]) == (20.2, 20.9)
    assert result.scores()[["cop", "heat_kwh"]].isna().all(axis=None)
    page = result.report().read_text("utf-8")
    assert "house.py:MyHome" in page and "Amount of electricity" in page
    assert "Efficiency (COP)" not in page and "Supply water" not in page
    (tmp_path / "load.txt").unlink()
    resumed = heatlab.resume(result.path, out=tmp_path / "resumed", progress=False)
    assert rows(resumed, "Charger") == rows(result, "Charger")


def test_a_number_may_be_called_r_env_and_come_in_an_array(tmp_path):
    class Box(heatlab.Plant):
        def __init__(self, site, r_env):
            self.r_env = r_env

        def measure(self):
            return {"indoor_c": np.array(21.0)}

        def step(self, inputs):
            return {"power_w": np.array([1 / self.r_env])}

    keys = BRIEF | {"room.plant": Box, "room.plant_settings.r_env": 0.01}
    result = heatlab.run("demo", keys, out=tmp_path / "run", progress=False)
    assert set(result.steps("thermostat")["power_w"]) == {100}


def test_a_plant_that_hangs_ends_the_run_and_is_closed(tmp_path):
    closed = threading.Event()

    class Stuck(heatlab.Plant):
        def __init__(self, site):
            pass

        def measure(self):
            return {"indoor_c": 21}

        def step(self, inputs):
            closed.clear()
            closed.wait()

        def close(self):
            closed.set()

    keys = BRIEF | {"room.plant": Stuck, "room.plant_timeout_s": 1}
    with pytest.raises(heatlab.HeatlabError, match=r"step hung: .* raise room\.plant_timeout_s"):
        heatlab.run("demo", keys, out=tmp_path / "run", progress=False)
    assert closed.is_set()


def test_a_plant_is_checked_alone_among_simulators(tmp_path):
    file = example(tmp_path, "myroom")
    maker = guests.table("80.0", gives=["market_eur_mwh"])
    file.write_text(file.read_text("utf-8") + tomli_w.dumps({"simulator": {"m": maker}}), "utf-8")
    assert command_here("check-plant", file).returncode == 0


def test_the_curve_holds_its_setpoint_even_if_it_is_set_wrongly():
    def last_day(**control):
        keys = {f"home.control.{key}": value for key, value in control.items()}
        steps = roll_out(inputs_of(EXAMPLES / "myhome.toml", keys | {"days": 5}), "thermostat")
        assert steps["tank_c"].min() > 40
        return steps["indoor_c"][-288:].mean()

    usual_c = last_day()
    assert usual_c == pytest.approx(20.3, abs=0.15)
    assert last_day(offset_k=0.5) == pytest.approx(usual_c + 0.5, abs=0.1)
    assert last_day(design_w=900, integral_hours=0) < last_day(design_w=900) - 0.2


@pytest.mark.parametrize(
    ("steering", "less", "more"),
    [
        ("setpoint", {"setpoint_c": 19}, {"setpoint_c": 22}),
        ("power", {"heat_pump_w": 0}, {"heat_pump_w": 2000}),
        ("sg-ready", {"sg_ready": 1}, {"sg_ready": 4}),
    ],
)
def test_every_steering_works_and_the_guard_hands_back_to_the_curve(steering, less, more):
    inputs = inputs_of(EXAMPLES / "myhome.toml", {"days": 1, "home.heat_pump.steering": steering})

    def indoor_c(request):
        controller = heatlab.Controller(inputs.scenario.briefing())
        controller.act = lambda observation: request
        return roll_out(inputs, controller)["indoor_c"]

    cold_c, own_c, warm_c = map(indoor_c, (less, {}, more))
    assert cold_c.mean() + 0.1 < own_c.mean() < warm_c.mean() - 0.3 and cold_c.min() > 19.4


def test_faults_gymnasium_and_a_study_work(tmp_path):
    home, room = (example(tmp_path, name, FORGETFUL) for name in ("myhome", "myroom"))
    faults = {"faults": [{"kind": "dead-sensor", "start": "2025-01-06T00:30Z", "hours": 1}]}
    for file in (home, room):
        quality = run(file, faults, f"{file.stem}-run").steps("thermostat")["quality"]
        assert quality.str.contains("sensor").any()
        with heatlab.make_env(file, {"days": 0.1}) as env:
            env.reset()
            assert env.observation_space.contains(env.step(env.action_space.sample())[0])
    (study := tmp_path / "study.toml").write_text(
        'scenario = "myhome.toml"\n[grid]\n"home.plant_settings.loss_w_k" = [100, 300]'
    )
    table = heatlab.study(study, BRIEF, out=tmp_path / "study", workers=1, progress=False)
    assert table["mean_indoor_c"].diff().iloc[1] < 0
    (copy,) = (tmp_path / "study" / "files").rglob("myhome.py")
    copy.write_text(f"open({str(tmp_path / 'mark')!r}, 'w').close()")
    assert command_here("report", tmp_path / "study").returncode == 0
    assert not (tmp_path / "mark").exists()


def test_reading_a_run_runs_nothing_that_it_names(tmp_path):
    mark = f"\nimport pathlib\npathlib.Path({str(tmp_path / 'mark')!r}).touch()\n"
    file = example(tmp_path, "myhome", {"import heatlab\n": f"import heatlab{mark}"})
    (tmp_path / "charger.py").write_text(CHARGER.replace("return {", "return {} and {") + mark)
    (tmp_path / "device.py").write_text(mark)
    room = example(tmp_path, "myroom", {"import heatlab\n": f"import heatlab{mark}"})
    paths = [
        run(file, {"controllers": ["charger.py:Charger"]}).path,
        run(room, {"live.links.box.protocol": "device.py:Box"}, "room").path,
    ]
    (tmp_path / "mark").unlink()
    for path in paths:
        assert heatlab.Run(path).scores()["cost_eur"].gt(0).all()
        assert command_here("report", path).returncode == 0
        with InfluxMock() as server:
            place = "--url", server.url, "--org", server.org, "--bucket", server.bucket
            assert command_here("send", path, *place).returncode == 0 and server.points
    assert not (tmp_path / "mark").exists()


LATE = 'if inputs["hour"] > 1.1:'


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ("raise ValueError('token=hunter22')", r"step raised ValueError: token=\*\*\* \(.*line 23"),
        ("return {'power_w': float('nan'), 'fan_w': 0}", r"line 22\) gave power_w = nan"),
        ("return {'power_w': '5', 'fan_w': 0}", "gave power_w = '5', not a finite number"),
        ("return {'power_w': -5, 'fan_w': 0}", "never negative"),
        ("return {'power_w': 5}", "left out fan_w"),
        ("return {'power': 5, 'fan_w': 0}", "did you mean power_w"),
        ("inputs['heat_pump_w']", r"KeyError: .* as a \[room\], its inputs are time_s, .* heat_w"),
        ("return 5", "answered 5, not a dict"),
    ],
)
def test_a_fault_names_file_line_and_step(tmp_path, answer, words):
    head = "def step(self, inputs):\n"
    file = example(tmp_path, "myroom", {head: f"{head}        {LATE} {answer}\n"})
    with pytest.raises(heatlab.HeatlabError, match=f"MyRoom failed at .*T00:10:00Z: .*{words}"):
        run(file)
    assert "hunter22" not in (tmp_path / "run" / "summary.json").read_text()


@pytest.mark.parametrize(
    ("edits", "keys", "words"),
    [
        ({}, {"controllers": ["optimum"]}, "optimum needs the equations"),
        ({}, {"home.plant_settings.los_w_k": 1}, "did you mean loss_w_k"),
        ({}, {"home.plant_settings.api_key": "hunter22"}, "looks like a secret"),
        ({}, {"home.tank": False}, "gave 'tank_c', which it does not declare"),
        ({}, {"home.control.most_w": 2.4}, "write 2400"),
        ({}, {"home.plant": False}, "home.zones|plant of your own"),
        ({'"power"': '"sg-ready"'}, {}, 'takes sg-ready, so heat_pump.steering cannot be "setp'),
        ({'"heat_w": "W"': '"heat_w": "kW"'}, {}, "meters heat_w in 'kW'"),
        ({'"heat_w": "W"': '"grid_w": "W"'}, {}, "heatlab has a signal of that name"),
        ({'"heat_w": "W"': '"load_w": "W"'}, {}, r"leave out \[home.load\]"),
        ({'"air": 20.3': '"air": 293.4'}, {}, "is that in kelvin"),
        ({"return self.now_c\n": "return {'a': self}\n"}, {}, "cannot save its state"),
    ],
)
def test_a_bad_plant_is_refused_before_the_run(tmp_path, edits, keys, words):
    with pytest.raises(heatlab.InputError, match=words):
        run(example(tmp_path, "myhome", edits), keys)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("old", "new", "failed"),
    [
        ("gains_w = 400", "gains_w = __import__('random').random()", "repeats itself"),
        ("self.now_c = state", "self.now_c['air'] = state['air']", "goes on the same"),
        ("(heat_w - from_floor_w)", "(-heat_w / 9 - from_floor_w)", "warms when told to"),
        ("power_w + self.pump_w * (power_w > 0)", "0", "meters its electricity"),
        ("power_w + self.pump_w * (power_w > 0)", "power_w / 1e3", "meters its electricity"),
        ("gains_w = 400", "gains_w = 9000", "stays near its band"),
        ("(tank_heat_w - tank_lost_w)", "0", "heats its tank"),
        ('inputs["draw_w"]', 'inputs["draws"]', "gives all its signals"),
    ],
)
def test_each_check_can_fail(tmp_path, old, new, failed):
    example(tmp_path, "myhome", {old: new})
    done = command_here("check-plant", "myhome.py:MyHome", cwd=tmp_path)
    assert done.returncode == 1 and f"FAILED  {failed}" in done.stdout
