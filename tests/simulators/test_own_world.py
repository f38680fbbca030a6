"""heatlab in a user's own mosaik world: in one call, and as its nine simulators."""

import asyncio
import runpy
from pathlib import Path

import mosaik
import pandas as pd
import pytest
from mosaik.async_scenario import AsyncWorld
from running import SHORT, command_here, rows, undrawn
from services import library

import heatlab

KEYS = SHORT | {"days": 0.25, "controllers": ["thermostat", "price-rule"]}
SPAN = {"start": KEYS["start"], "days": 0.25}
MODELS = ("Weather", "Forecast", "Room", "Controller", "Backup", "Heater", "Recorder")
CONFIG = {model: {"python": f"heatlab:{model}Simulator"} for model in MODELS}
CONFIG |= {"Prices": {"python": "heatlab:PriceSimulator"}, "Guest": {"python": "guests:Plain"}}

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # mosaik's, of a doubtful wire


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with undrawn():
        yield


def new_world(**keys):
    return mosaik.World(CONFIG, skip_greetings=True, configure_logging=False, **keys)


@pytest.mark.servers
def test_the_example_reads_and_writes_through_mosaik_csv():
    library("mosaik_csv", extra="test")
    path = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "own_world.py"))["lab"].path
    steps, written = heatlab.Run(path).steps("price-rule"), pd.read_csv(path / "synthetic.csv")
    assert written["heatlab-Recorder.price-rule-indoor_c"].tolist() == pytest.approx(
        steps["indoor_c"].tolist(), abs=1e-6
    )
    assert (steps["gain_w"].sum(), steps["outdoor_c"].iloc[0]) == (2 * 12 * 2000, 1)


@pytest.mark.parametrize("scenario", ["demo", "home"])
def test_one_call_gives_the_rows_of_a_run_in_any_world(scenario):
    with new_world(time_resolution=60) as world:
        plain = heatlab.wire(world, scenario, KEYS)
        world.run(until=plain.until + 100, print_progress=False)

    async def asynchronous():
        async with AsyncWorld({}, cache=False) as world:
            lab = await heatlab.wire(world, scenario, KEYS)
            await world.run(until=lab.until)
        return lab

    expected = heatlab.run(scenario, KEYS, progress=False)
    for lab in (plain, asyncio.run(asynchronous())):
        assert heatlab.Run(lab.path).summary()["status"] == "finished"
        assert rows(lab, "price-rule") == rows(expected, "price-rule")


def test_several_sources_of_a_power_add_up():
    with new_world() as world:
        roofs = [(world.start("Guest").Plain(y=y), "y") for y in ("300", "40")]
        lab = heatlab.wire(world, "demo", KEYS, inputs={"pv_w": roofs})
        world.run(until=lab.until, print_progress=False)
    assert set(heatlab.Run(lab.path).steps("price-rule")["pv_w"]) == {340}


def test_a_users_price_can_follow_a_homes_meter():
    with new_world() as world:
        inputs = {"market_eur_mwh": None, "outdoor_c": -3, "ghi_w_m2": 0}
        lab = heatlab.wire(world, "home", KEYS, inputs=inputs)
        for name, inlet in lab.inlets.items():
            maker = world.start("Guest").Plain(y="x / 100")
            later = {"time_shifted": True, "initial_data": {"grid_w": 0}}
            world.connect(lab.outlets[name], maker, ("grid_w", "x"), **later)
            world.connect(maker, inlet, ("y", "market_eur_mwh"))
        world.run(until=lab.until, print_progress=False)
    result = heatlab.Run(lab.path)
    for steps in map(result.steps, lab.inlets):
        market = steps["grid_w"].shift(fill_value=0) / 100
        assert steps["price_eur_mwh"].tolist() == pytest.approx(((market + 135) * 1.06).tolist())
        assert set(steps["outdoor_c"]) == {-3}
    assert not result.summary()["inputs"].keys() & {"prices", "weather"}
    with pytest.raises(heatlab.InputError, match="only that world can run it again"):
        heatlab.resume(lab.path)


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ({"pv_w": None}, "heatlab-Inlet.thermostat has no value for its input pv_w"),
        ({"outdoor_c": 280}, "inputs: you gave outdoor_c = 280, .* kelvin"),
        ({"outdoor_c": "cold"}, "inputs: outdoor_c should be a number"),
        ({"indoor_c": 5}, "inputs: indoor_c: this name is heatlab's"),
    ],
)
def test_a_wrong_input_is_named(inputs, words):
    with pytest.raises(heatlab.InputError, match=words), new_world() as world:
        lab = heatlab.wire(world, "demo", KEYS, inputs=inputs)
        world.run(until=lab.until, print_progress=False)


def test_a_world_that_ends_early_leaves_a_stopped_run_that_can_be_resumed():
    with new_world() as world:
        lab = heatlab.wire(world, "demo", KEYS)
        world.run(until=3000, print_progress=False)
    assert heatlab.Run(lab.path).summary()["status"] == "stopped"
    assert len(heatlab.resume(lab.path, progress=False).steps("thermostat")) == 72


def by_hand(without=None, until=72):
    """Wire seven of the nine, with constants, and with neither forecast nor known prices."""
    with new_world(time_resolution=300) as world:

        def new(model, **params):
            return getattr(world.start(model, sim_id=model, **SPAN), model)(**params)

        weather, prices, room = new("Weather", weather=5), new("Prices", prices=250), new("Room")
        controller, backup, heater = (
            new("Controller", type="price-rule"),
            new("Backup"),
            new("Heater"),
        )
        recorder = new("Recorder", name="mine", folder="record")
        wires = [
            (weather, [room, controller, recorder], "outdoor_c", "ghi_w_m2"),
            (weather, [heater], "outdoor_c"),
            (prices, [controller, recorder], "price_eur_mwh"),
            (room, [controller, backup, recorder], "measured_c"),
            (room, [recorder], "indoor_c"),
            (controller, [backup, recorder], "requested"),
            (backup, [heater, recorder], "applied"),
            (backup, [recorder], "low_c", "high_c"),
            (heater, [recorder], "power_w"),
        ]
        for source, targets, *names in wires:
            for target in targets:
                world.connect(source, target, *(name for name in names if name != without))
        later = {"time_shifted": True, "initial_data": {"heat_w": 0, "on": False, "power_w": 0}}
        world.connect(heater, room, "heat_w", **later)
        world.connect(heater, controller, ("on", "was_on"), "power_w", **later)
        world.run(until=until, print_progress=False)


def test_the_nine_take_plain_numbers_and_their_recorders_folder_opens():
    by_hand()
    steps = heatlab.Run("record").steps("mine")
    assert (set(steps["outdoor_c"]), set(steps["price_eur_mwh"])) == ({5}, {250})
    bill_eur = heatlab.Run("record").scores().loc["mine", "cost_eur"]
    assert 0 < bill_eur == pytest.approx(steps["power_w"].sum() * 250 / 12e6)
    assert command_here("report", "record").returncode == 0
    page = Path("record/report.html").read_text("utf-8")
    assert f"€{bill_eur:.3f}" in page and "A recorder wrote these rows" in page


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"without": "ghi_w_m2"}, "Room.Room-0 has no value for its input ghi_w_m2"),
        ({"without": "price_eur_mwh"}, "input known_prices; .* or a number to price_eur_mwh"),
        ({"without": "high_c"}, "Recorder.mine has no value for its input high_c"),
        ({"until": 80}, "started with days=0.25, but the world runs longer"),
    ],
)
def test_the_nine_name_what_they_lack(keys, words):
    with pytest.raises(heatlab.InputError, match=words):
        by_hand(**keys)
