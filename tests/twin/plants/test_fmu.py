import zipfile

import numpy as np
import pytest
from plants import FAULTS, FMI2_KEYS, FMI3_KEYS, fmi2_unit, fmi3_unit, indoor_c, on_fmu
from running import inputs, run_undrawn

from heatlab import HeatlabError, InputError

GAINS = {"room.schedule": [{"start": "08:00", "end": "17:00", "internal_gain_w": 400}]}
SAME_ETP = {"room.mass_conductance_w_k": 0, "room.solar_to_air": 1}
EVERY_THIRD = np.array([0, 1, 0])


@pytest.fixture(scope="module")
def fmi2(tmp_path_factory):
    return fmi2_unit(tmp_path_factory.mktemp("fmi2"))


@pytest.fixture(scope="module")
def fmi3(tmp_path_factory):
    return fmi3_unit(tmp_path_factory.mktemp("fmi3"))


@pytest.mark.parametrize("heat_w", [6000, -600])
@pytest.mark.parametrize("version", [2, 3])
def test_a_unit_of_one_node_follows_the_same_room_in_etp(version, heat_w, request):
    path = request.getfixturevalue(f"fmi{version}")
    rated = {"constants": {"activate": True, "rated": heat_w}}
    keys = FMI2_KEYS | rated if version == 2 else FMI3_KEYS
    expected_c = indoor_c(SAME_ETP | GAINS, heat_w * EVERY_THIRD)
    assert np.ptp(expected_c) > 1
    got_c = indoor_c(on_fmu(path, keys) | GAINS, heat_w * EVERY_THIRD)
    assert got_c == pytest.approx(expected_c, abs=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"indoor_c": "room.t"}, "room.fmu.indoor_c: room.fmu has no .* did you mean room.T"),
        ({"indoor_c": None}, "indoor_c or indoor_k must name an output; choose from room.T"),
        ({"heat_w": None}, "on or heat_w must name an input; choose from TOut, sun, Q"),
        ({"heat_w": "room.T"}, "room.fmu.heat_w: room.T is no input"),
        ({"indoor_c": None, "indoor_k": "room.T"}, "is in degC, not K; name it as indoor_c"),
        ({"heat_w": None, "on": "Q"}, "room.fmu.on: Q is in W, not 1; name it as heat_w"),
        ({"indoor_k": "room.T"}, "indoor_c or indoor_k, not both"),
        ({"constants": {"Q": 1}}, "Q is given two values"),
        ({"constants": {"window.apertur": 1}}, "did you mean window.aperture"),
        ({"constants": {"window.aperture": 51}}, "should be a number from 0 to 50, not 51"),
        ({"constants": {"window.aperture": float("nan")}}, "should be a number from 0 to 50"),
        ({"constants": {"fault": 1.5}}, "constants.fault: should be a whole number"),
        ({"constants": {"fault": 2**31}}, "should be a whole number from"),
        ({"constants": {"marker": 1}}, "should be text"),
        ({"constants": {"fault": [1]}}, "fault should be a number, text, true or false"),
        ({"power_w": "compresor"}, "room.fmu.power_w: room.fmu has no .* did you mean compressor"),
        ({"power_w": ["compressor", "pump"]}, "pump is in kW, not W; name it as power_kw"),
        ({"power_w": "counter"}, "counter is in kW.h, not W; name it as energy_kwh"),
        ({"power_w": ["compressor", "compressor"]}, "compressor is named twice"),
        ({"power_w": "Q"}, "room.fmu.power_w: Q is no output"),
        ({"power_w": 1500}, "room.fmu.power_w: should be a variable's name, or a list of names"),
        ({"power_w": []}, "room.fmu.power_w: should be a variable's name, or a list of names"),
        ({"internal_gain_w": None}, "the room has internal gains"),
        ({"file": "absent.fmu"}, "room.fmu.file: .*absent.fmu: No such file"),
        ({"file": __file__}, "room.fmu.file: .* is no FMU"),
    ],
)
def test_a_wrong_mapping_is_refused_before_anything_runs(fmi3, changes, message):
    with pytest.raises(InputError, match=message):
        inputs(on_fmu(fmi3, FMI3_KEYS, **changes) | GAINS)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<CoSimulation", "<ModelExchange", "export it for co-simulation"),
        ("binaries/", "elsewhere/", "has no binary for"),
        ("</ModelVariables>", "", "is no FMU that can be read"),
    ],
)
def test_a_unit_that_cannot_run_here_is_refused(fmi3, tmp_path, old, new, message):
    with zipfile.ZipFile(fmi3) as sound, zipfile.ZipFile(tmp_path / "a.fmu", "w") as changed:
        for name in sound.namelist():
            content = sound.read(name).replace(old.encode(), new.encode())
            changed.writestr(name.replace(old, new), content)
    with pytest.raises(InputError, match=message):
        inputs(on_fmu(tmp_path / "a.fmu", FMI3_KEYS))


@pytest.mark.parametrize(
    ("version", "meters", "on_w", "off_w"),
    [
        (3, {"power_w": "compressor", "power_kw": ["pump"]}, 1550, 50),
        (3, {"energy_kwh": "counter"}, 1550, 50),
        (2, {"energy_j": "used"}, 1500, 0),
    ],
)
def test_the_bill_is_that_of_its_meters(version, meters, on_w, off_w, request, tmp_path):
    path, keys = request.getfixturevalue(f"fmi{version}"), FMI2_KEYS if version == 2 else FMI3_KEYS
    changes = on_fmu(path, keys, **meters) | {"controllers": ["thermostat"], "days": 0.25}
    result = run_undrawn(tmp_path / "run", changes)
    steps = result.steps("thermostat")
    assert 0 < steps["applied"].mean() < 1
    expected_w = np.where(steps["applied"], on_w, off_w)
    assert steps["power_w"].to_numpy() == pytest.approx(expected_w)
    bill_eur = (expected_w / 12e6 * steps["price_eur_mwh"]).sum()
    assert result.scores().loc["thermostat", "cost_eur"] == pytest.approx(bill_eur)


def test_a_counter_that_falls_is_no_income(fmi2):
    falling = {"indoor_k": "TZon", "on": "running", "energy_kwh": "used"}
    with pytest.raises(HeatlabError, match=r"meters -60000 W in the step .* room.fmu.energy_kwh"):
        indoor_c(on_fmu(fmi2, falling, constants={"rated": -1 / 15}), [1])


def test_kelvin_that_the_unit_does_not_declare_is_noticed_at_the_start(fmi2):
    with pytest.raises(HeatlabError, match=r"294\.15 °C .* unit of room\.fmu\.indoor_c right"):
        indoor_c(on_fmu(fmi2, FMI2_KEYS, indoor_k=None, indoor_c="TZon"), [0])


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("error", r"(?s)the FMU failed in the step 2024-12-02T00:50:00Z: .*the pipe froze"),
        ("terminate", "failed in the step .* asked to end the simulation"),
        ("not a number", "room temperature of nan °C at 2024-12-02T00:55:00Z"),
        ("exit", "crashed in the step 2024-12-02T00:50:00Z: exit status 3"),
    ],
)
def test_a_failing_unit_is_named_with_the_step_and_its_own_words(fmi3, fault, message):
    faulty = {"constants": {"fault": FAULTS.index(fault)}, "start_time_s": 600}
    with pytest.raises(HeatlabError, match=message) as failure:
        indoor_c(on_fmu(fmi3, FMI3_KEYS, **faulty), [0])
    assert not isinstance(failure.value, InputError)


def test_so_is_one_of_fmi_2(fmi2):
    with pytest.raises(HeatlabError, match=r"(?s)in the step 2024-12-02T00:10:00Z.*the pipe froze"):
        indoor_c(on_fmu(fmi2, FMI2_KEYS, constants={"fails_at": 600}), [0])


@pytest.mark.parametrize("version", [2, 3])
def test_a_unit_is_told_to_stop_whole_days_after_its_start(version, request):
    path, keys = request.getfixturevalue(f"fmi{version}"), FMI2_KEYS if version == 2 else FMI3_KEYS
    changes = on_fmu(path, keys, start_time_s=5 * 86_400) | {"days": 1.25}
    assert len(indoor_c(changes, [0])) == 361
