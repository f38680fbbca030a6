"""The grid simulator alone: its flows, its files, and where it puts the homes."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from networks import hamlet
from services import library

import heatlab


@pytest.fixture(autouse=True)
def _needs_the_extra():
    library("power_grid_model", extra="grid")


def flows(*steps, file=None, buses=(), folder=None, **table):
    """Return the outputs after each step's powers."""
    box, found = heatlab.GridSimulator(), []
    box.init("Grid", 300, start="2024-12-01", days=1)
    table |= {"file": str(file)} if file else {}
    box.create(1, "Grid", name="a", homes=len(steps[0]), grid=table, buses=buses, folder=folder)
    for time, homes_w in enumerate(steps):
        box.step(time, {"a": {"grid_w": {"homes": homes_w}}}, 1)
        found.append(box.get_data({"a": []})["a"])
    box.finalize()
    return found


def test_a_pandapower_network_gives_pandapowers_flow(tmp_path):
    # The expected figures are those of runpp in pandapower 3.5.6.
    file = hamlet(tmp_path / "net.json")
    flow, _ = flows([-4e3, 30e3], [-4e3, 0], file=file, buses=["=mill", "barn"], folder=tmp_path)
    assert flow["homes_voltage_pu"] == pytest.approx([0.995412, 0.975441], abs=3e-6)
    assert flow["transformer_percent"] == pytest.approx(35.764, abs=0.002)
    assert flow["line_percent"] == pytest.approx(29.205, abs=0.002)
    assert (flow["losses_w"], flow["supply_w"]) == pytest.approx((1336.6, 30336.6), abs=0.5)
    assert flow["highest_voltage_pu"] == pytest.approx(1.001265, abs=3e-6)  # not the supply's
    elements = pd.read_csv(tmp_path / "a" / "grid_elements.csv").set_index(["kind", "number"])
    peaks = elements.loc["line", "peak_percent"].tolist()
    assert peaks[:3] == pytest.approx([10.313, 29.205, 2.164], abs=0.002)
    buses = elements.loc["bus"]
    assert buses.loc[7, "lowest_voltage_pu"] < 0.976 < 1 < buses.loc[7, "highest_voltage_pu"]
    assert math.isnan(buses.loc[9, "lowest_voltage_pu"])
    assert buses.loc[5, ["name", "homes", "x", "y"]].tolist() == ["'=mill", 0, 5, 2]
    assert pd.read_csv(tmp_path / "a" / "grid.csv")["line_percent"][0] == pytest.approx(
        29.205, 1e-4
    )
    with pytest.raises(heatlab.InputError, match=r"grid\.csv already exists"):
        flows([0], folder=tmp_path)


def test_an_older_file_has_its_places_in_a_table_and_its_taps_without_a_type(tmp_path):
    new = hamlet(tmp_path / "new.json", bus={6: {"name": "Café 北"}})
    old = hamlet(tmp_path / "old.json", bus_geodata={6: {"x": 3.5, "y": 4}})
    found = json.loads(old.read_text().replace("tap_changer_type", "std_type"))
    found["_object"]["line_geodata"] = {"_class": "GeoDataFrame", "_object": '{"features": []}'}
    old.write_text(json.dumps(found))
    (before,), (after,) = (flows([9e3], file=f, folder=tmp_path / f.stem) for f in (old, new))
    assert before["losses_w"] == after["losses_w"]
    assert ",3.5,4.0" in (tmp_path / "old" / "a" / "grid_elements.csv").read_text()
    assert "Café 北" in (tmp_path / "new" / "a" / "grid_elements.csv").read_text("utf-8")


def test_a_network_of_power_grid_model_gives_ohms_law(tmp_path):
    ends = {"from_node": 1, "to_node": 2, "from_status": 1, "to_status": 1}
    data = {
        "node": [[1, 400], [2, 400]],
        "line": [ends | {"id": 3, "r1": 0.5, "x1": 0, "c1": 0, "tan1": 0, "i_n": 100}],
        "source": [{"id": 4, "node": 1, "status": 1, "u_ref": 1, "sk": 1e15}],
    }
    head = {"version": "1.0", "type": "input", "is_batch": False}
    file = tmp_path / "net.json"
    text = json.dumps(head | {"attributes": {"node": ["id", "u_rated"]}, "data": data})
    file.write_text(text, "utf-16")  # as PowerShell saves it
    (flow,) = flows([10e3, 5e3], file=file, buses=[2, 2], power_factor=1)
    volts = 200 + math.sqrt(200**2 - 15e3 * 0.5)
    assert flow["lowest_voltage_pu"] == pytest.approx(volts / 400)
    assert flow["losses_w"] == pytest.approx((15e3 / volts) ** 2 * 0.5)
    assert flow["line_percent"] == pytest.approx(15e3 / volts / math.sqrt(3))
    assert math.isnan(flow["transformer_percent"])
    with pytest.raises(heatlab.InputError, match="no load in service for a home to replace"):
        flows([0], file=file)


@pytest.mark.parametrize(
    ("homes", "share", "others_w"), [(1, 1, 7e3), (2, 1, 1e3), (2, 0, 0), (7, 0.5, -1e3)]
)
def test_homes_are_spread_over_the_live_loads_and_the_others_stay(tmp_path, homes, share, others_w):
    (flow,) = flows([1e3] * homes, file=hamlet(tmp_path / "net.json"), background_share=share)
    assert flow["supply_w"] - flow["losses_w"] == pytest.approx(1e3 * homes + others_w, abs=1)


@pytest.mark.parametrize("homes", [1, 41, 253, 1000])
def test_the_synthetic_network_carries_what_it_is_sized_for(homes):
    (flow,) = flows(np.full(homes, 2200.0))
    assert flow["supply_w"] - flow["losses_w"] == pytest.approx(2200 * homes, abs=1)
    assert flow["lowest_voltage_pu"] > 0.94 and flow["line_percent"] < 60
    assert 50 * (homes > 1) < flow["transformer_percent"] < 100


def test_a_closed_switch_keeps_no_flow_from_converging(tmp_path):
    steps = np.random.default_rng(1).uniform(-9e3, 30e3, (200, 3))
    found = flows(*steps, file=hamlet(tmp_path / "net.json"))
    taken_w = [flow["supply_w"] - flow["losses_w"] for flow in found]
    assert taken_w == pytest.approx(steps.sum(axis=1) - 2e3, abs=1)


def test_a_flow_does_not_depend_on_those_before_it():
    first, second = np.random.default_rng(1).uniform(-3e3, 6e3, (2, 30))
    assert flows(first, second)[1]["losses_w"] == flows(second)[0]["losses_w"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"gen": {4: {"bus": 5, "in_service": True}}}, "gen 4: heatlab models no gen"),
        ({"line": {1: {"to_bus": 77}}}, "line 1: its to_bus is 77, and there is no such bus"),
        ({"line": {1: {"length_km": "0,3"}}}, 'line 1: length_km should be a number of 0 .*"0,3"'),
        ({"line": {1: {"r_ohm_per_km": None}}}, "line 1: r_ohm_per_km should be a number"),
        ({"line": {2: {"from_bus": 0}}}, "line 2: its two buses have different voltages"),
        ({"line": {1: {"length_km": 3000}}}, "the power flow does not converge with 0.6 kW"),
        ({"trafo": {3: {"tap_changer_type": "Ideal"}}}, "trafo 3: .* shifts the phase"),
        ({"trafo": {3: {"vk_percent": 400}}}, "transformer 3: .*uk"),
        ({"load": {2: {"const_z_p_percent": 30}}}, "load 2: .* only loads of constant power"),
        ({"ext_grid": None}, "nothing feeds it"),
    ],
)
def test_a_network_that_cannot_be_used_is_named_with_its_element(tmp_path, changes, words):
    with pytest.raises(heatlab.InputError, match=rf"net\.json: {words}"):
        flows([0, 0, 0], file=hamlet(tmp_path / "net.json", **changes))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b'{"_class": \n"pandapowerNet"', "line 2: this is not JSON"),
        (b"\x80\x04\x95", "a pickle or a workbook"),
        (b"[1, 2]", "this is no network"),
        (b'{"_class": "pandapowerNet", "_object": {"bus": 1}}', "the table bus is not as"),
        (b'{"type": "sym_output", "data": {}}', "holds results or updates"),
        (b'{"node": [{"id": 1, "u_rated": "400"}]}', "u_rated"),
        (b'{"node": [], "generic_branch": [{"id": 7}]}', "generic_branch 7: heatlab models no"),
    ],
)
def test_a_file_that_is_no_network_is_named(tmp_path, content, words):
    (file := tmp_path / "net.json").write_bytes(content)
    with pytest.raises(heatlab.InputError, match=rf"net\.json: .*{words}"):
        flows([0], file=file)


@pytest.mark.parametrize(
    ("buses", "words"),
    [
        (["farm", "bran"], "home 1 of the fleet is on 'bran', .* no buses; did you mean barn"),
        (["farm", ""], "home 1 of the fleet has no bus"),
        ([9, 5], r"home 0 of the fleet is on bus 9 \(ruin\), which no source feeds"),
    ],
)
def test_a_home_without_a_place_is_named(tmp_path, buses, words):
    with pytest.raises(heatlab.InputError, match=words):
        flows([0, 0], file=hamlet(tmp_path / "net.json"), buses=buses)


def test_a_bus_that_fits_a_name_and_an_index_is_not_guessed(tmp_path):
    file = hamlet(tmp_path / "net.json", bus={6: {"name": 5}})
    with pytest.raises(heatlab.InputError, match=r"set grid\.buses"):
        flows([9e3], file=file, buses=[5])
    box = heatlab.GridSimulator()
    box.init("Grid", 300, start="2024-12-01", days=1)
    for way, bus in (("name", 6), ("index", 5)):
        table = {"file": str(file), "buses": way}
        box.create(1, "Grid", name=way, buses=[5], grid=table, folder=str(tmp_path))
        box.step(0, {each: {"grid_w": {"homes": [9e3]}} for each in ("name", "index")}, 1)
        elements = pd.read_csv(tmp_path / way / "grid_elements.csv")
        assert elements.dropna(subset="homes")["number"].tolist() == [bus]


def test_a_step_that_no_voltages_carry_or_with_a_wrong_input_is_named():
    with pytest.raises(heatlab.HeatlabError, match=r"synthetic network: .* 9,000\.0 kW .*T23:05"):
        flows([0], [9e6])
    for wrong in ([1.0], [1.0, math.nan], "ab"):
        with pytest.raises(heatlab.InputError, match="a number for each of 2 homes"):
            flows([0, 0], wrong)
