import numpy as np
import pandas as pd
import pytest
from lab_folder import NAME, ROOM, days_of, simulated, stored_lab
from plants import FMI3_KEYS, fmi3_unit, on_fmu
from run_files import checkpoints, learned, scenario
from running import flags, rows, run, shown

import heatlab

AT = "2024-12-03T12:00:00Z"


def lab_of(path, steps, scenario=None, **summary):
    folder = stored_lab(path, steps, scenario, **summary)
    prices = steps[["time", "price_eur_mwh"]][:-1]  # a running lab may be writing the last
    prices.to_csv(folder.inputs / "prices.csv", index=False, date_format="%Y-%m-%dT%H:%M:%SZ")
    return folder


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """Three days on hardware, with a dead sensor and some hours in which it was down."""
    steps = simulated(days_of(shadow=3))
    steps.loc[300:310, ["measured_c", "quality"]] = np.nan, "shadow+sensor"
    return lab_of(tmp_path_factory.mktemp("lab"), steps.drop(range(400, 450)))


@pytest.fixture(scope="module")
def insulated(lab, tmp_path_factory):
    changes = {"controllers": ["thermostat", NAME], "room.air_conductance_w_k": 70}
    return shown(
        "whatif", lab.path, "--at", AT, *flags(changes), "--out", tmp_path_factory.mktemp("if")
    )


def test_a_lab_is_forked_in_a_twin_with_its_metered_heater_and_its_learner(lab, insulated):
    room = scenario(insulated.path / "_unchanged")["room"]
    assert room["heat_w"] == ROOM.heat_w != 6000  # the default, which the lab leaves as it is
    assert room["air_conductance_w_k"] + room["envelope_conductance_w_k"] == pytest.approx(
        140, rel=0.05
    )
    steps, real = insulated.steps(NAME), lab.steps(NAME).set_index("time")[AT:]
    assert steps["indoor_c"].iloc[0] == pytest.approx(real["measured_c"].iloc[0], abs=0.15)
    same = ["outdoor_c", "ghi_w_m2", "price_eur_mwh"]
    assert steps[same].to_numpy() == pytest.approx(real[same].to_numpy(), abs=1e-5)
    began = learned(checkpoints(insulated.path / NAME)[0])
    assert 650 < len(began["history"]["time_s"]) < 720 - 50 - 10
    summary = insulated.summary()
    assert "missed 4.17 hours" in summary["inputs"]["weather"]["notes"][0]
    entry = summary["fork"]["comparison"][NAME]
    assert entry["recorded"]["cost_eur"] == pytest.approx(real["cost_eur"].sum())
    assert "the lab was in shadow" in insulated.printed
    low_kwh, high_kwh = entry["interval"]["energy_kwh"]
    assert low_kwh < high_kwh < 0


def test_a_fork_in_a_twin_is_forked_exactly_and_keeps_the_uncertainty(insulated, fork_shown):
    later = pd.Timestamp(AT) + pd.Timedelta(hours=10)
    again = fork_shown(insulated, later.isoformat())
    assert rows(again, NAME)[1:] == rows(insulated, NAME)[121:]
    assert again.summary()["fork"]["comparison"][NAME]["interval"]["cost_eur"] == [0, 0]
    assert "90%" not in again.printed
    assert again.summary()["title"] == insulated.summary()["title"] == "The lab (what if)"


def test_a_foreign_plant_is_forked_in_a_twin_that_can_have_an_optimum(tmp_path, fork_shown):
    source = run(tmp_path / "run", on_fmu(fmi3_unit(tmp_path), FMI3_KEYS))
    forked = fork_shown(source, "2024-12-02T12:00:00Z", {"controllers": ["thermostat", "optimum"]})
    assert scenario(forked.path)["room"]["plant"] == "etp"
    summary = forked.summary()
    assert summary["inputs"]["room.file"]["synthetic"] and "room.fmu.file" not in summary["inputs"]
    entry = summary["fork"]["comparison"]["optimum"]
    assert entry["in_twin"]["energy_kwh"] == pytest.approx(entry["recorded"]["energy_kwh"], rel=0.1)
    assert "in shadow" not in forked.printed
    assert entry["difference"]["cost_eur"] < 0


def test_a_lab_that_says_too_little_is_refused(tmp_path, fork):
    young = lab_of(tmp_path / "lab", simulated(days_of(shadow=0.03)))
    with pytest.raises(heatlab.InputError, match="needs a twin of its room, but a fit needs"):
        fork(young)
    with pytest.raises(heatlab.InputError, match="is a live lab"):
        heatlab.resume(young.path, out=tmp_path / "resumed")


def test_generated_prices_do_not_make_a_real_rooms_twin_synthetic(tmp_path, fork):
    inputs = {"prices": {"synthetic": True}, "weather": {"synthetic": False}}
    lab = lab_of(tmp_path / "lab", simulated(days_of(shadow=0.5)), synthetic=True, inputs=inputs)
    told = fork(lab, "now").summary()["inputs"]
    assert [key for key in told if told[key]["synthetic"]] == ["prices"]


def test_a_labs_imbalance_prices_stay_unknown_in_advance(tmp_path, fork):
    steps = simulated(days_of(shadow=0.5))
    lab = lab_of(tmp_path / "lab", steps, inputs={"prices": {"imbalance": True}})
    assert scenario(fork(lab, "now").path)["prices"]["known"] == "afterwards"


def test_a_labs_twin_is_judged_too(tmp_path, fork_shown, insulated):
    assert "The twin is fit for what-ifs" in insulated.printed
    assert "from the lab's room.cop" in insulated.printed
    young = lab_of(tmp_path / "lab", simulated(days_of(shadow=0.5)))
    forked = fork_shown(young, None, {"comfort.high_c": 22})
    about = forked.summary()["fork"]
    assert about["comparison"][NAME]["difference"] is None and "too few to test" in forked.printed
