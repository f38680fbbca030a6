"""A batch of rooms, against each room alone and against the scores of a run's rows."""

import pandas as pd
import pytest
from lab_folder import ROOM, START_S, days_of, simulated
from run_files import checkpoints
from running import run

import heatlab
from heatlab.scenarios.run.rollout import scores_in
from heatlab.scenarios.run.scores import own_scores
from heatlab.scenarios.schema.files import stored_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import iso
from heatlab.twin.records.checkpoints import Checkpoint
from heatlab.twin.records.folder import RunFolder

# The last one's heater is too small to stop, so it runs from each day into the next.
CHANGES = [{}, {"cop": 4.0, "internal_gain_w": 900.0}, {"heat_w": 1500.0}]


def test_each_room_of_a_batch_scores_as_its_own_rows_do():
    rooms = [ROOM.model_copy(update=changes) for changes in CHANGES]
    tables = [simulated(days_of(ok=2.5), room) for room in rooms]
    scenario = parse(Scenario, {"start": iso(START_S), "days": 2.5, "timezone": "UTC"})
    batch = scores_in(rooms, scenario, None, tables[0])
    alone = pd.concat([scores_in([room], scenario, None, tables[0]) for room in rooms])
    assert batch.to_numpy() == pytest.approx(alone.to_numpy(), rel=1e-12)
    # Those rows have only the measured temperature, so comfort is left out.
    metered = ["cost_eur", "energy_kwh", "starts_per_day"]
    recorded = pd.DataFrame(map(own_scores, tables))[metered]
    assert batch[metered].to_numpy() == pytest.approx(recorded.to_numpy(), rel=1e-12)
    assert batch["cost_eur"].is_unique and batch["starts_per_day"][2] == 1 / 2.5


@pytest.mark.parametrize("mode", ["heating", "cooling"])
def test_requests_that_are_played_in_the_room_itself_give_its_scores(tmp_path, undrawn, mode):
    keys = {"comfort.mode": mode, "comfort.min_on_minutes": 20, "room.cop_slope_per_k": 0.05}
    keys |= {
        "controllers": ["price-rule"],
        "days": 0.3,
        "weather.offset_k": 28 * (mode == "cooling"),
    }
    source, at = run(tmp_path / "run", keys), "2024-12-02T03:00:00Z"
    forked = heatlab.whatif(source.path, at=at, out=tmp_path / "fork", progress=False)
    scenario = stored_scenario(RunFolder(forked.path))
    began = Checkpoint.read(checkpoints(forked.path / "price-rule")[0])
    scores = forked.summary()["controllers"]["price-rule"]
    assert scores["energy_kwh"] > 0
    for count in (1, 2):
        played = scores_in([scenario.room] * count, scenario, began, forked.steps("price-rule"))
        assert played.shape == (count, 7)
        assert played.iloc[-1].to_dict() == pytest.approx({k: scores[k] for k in played}, abs=1e-5)
