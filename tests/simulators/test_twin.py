import pytest
from run_files import estimates, events

import heatlab
from heatlab.twin.records.estimates import latest_estimate, read_estimates

SEEN = {"measured_c": 21.0, "outdoor_c": 5.0, "ghi_w_m2": 0.0, "was_on": False}


def follow(folder, steps, first=0, state=None, **changes):
    simulator = heatlab.TwinSimulator()
    simulator.init("Twin", 300, _first_step=first, start="2024-12-01T00:00:00Z", days=3)
    simulator.create(1, "Twin", name="room", folder=folder and str(folder), _state=state)
    signals = {name: {"source": value} for name, value in (SEEN | changes).items()}
    for time in range(steps):
        simulator.step(time, {"room": signals}, steps)
    return simulator.get_data({"room": []})["room"]


def test_a_restart_in_the_same_folder_leaves_one_whole_row_a_step(tmp_path):
    assert latest_estimate(tmp_path / "room") is None and read_estimates(tmp_path / "room").empty
    follow(tmp_path, 10)
    with (tmp_path / "room" / "twin.csv").open("ab") as file:
        file.write(b"\0\0\n2024-12-01T00:5")
    follow(tmp_path, 2, first=6)
    assert estimates(tmp_path / "room")["time"].dt.minute.tolist() == list(range(0, 40, 5))
    latest = latest_estimate(tmp_path / "room")
    assert (latest["time"], latest["error_k"], latest["drifting"]) == (
        "2024-12-01T00:35:00Z",
        None,
        False,
    )


@pytest.mark.parametrize(
    "changes", [{"valid": False}, {"measured_c": None}, {"outdoor_c": float("nan")}]
)
def test_a_step_that_cannot_be_trusted_is_not_remembered(tmp_path, changes):
    assert len(follow(None, 2, first=287, **changes)["twin_state"]) < len(
        follow(None, 2, first=287)["twin_state"]
    )


@pytest.mark.parametrize("fault", [{"state": {"memory": 3}}, {"measured_c": "warm"}])
def test_a_fault_of_its_own_is_one_event_and_ends_no_run(tmp_path, fault):
    assert follow(tmp_path, 5, **fault)["drifting"] is False
    assert [event["kind"] for event in events(tmp_path / "room")] == ["twin-fault"]
    assert len(estimates(tmp_path / "room")) == 5


def test_a_folder_that_cannot_be_written_ends_no_run(tmp_path):
    (tmp_path / "room").touch()
    assert follow(tmp_path, 3)["estimate_c"] is None
