"""Making an environment, for which Gymnasium is only imported when it is asked for."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from heatlab.scenarios.runs.inputs import Inputs
from heatlab.scenarios.schema.loading import find, load_scenario
from heatlab.twin.errors import InputError
from heatlab.twin.extras import require

if TYPE_CHECKING:
    from heatlab.scenarios.agents.environment import RoomEnv


def make_env(
    scenario: str | Path = "demo", overrides: Mapping[str, Any] | None = None
) -> "RoomEnv":
    """Return a Gymnasium environment over a scenario's room, feeders and backup rule."""
    require("gymnasium", extra="gym", purpose="The environment")
    from heatlab.scenarios.agents.environment import RoomEnv

    loaded = load_scenario(find(scenario), overrides)
    if loaded.faults:
        raise InputError("faults: the environment injects none; try a trained policy in a run")
    # The agent takes the place of the controllers, whose files may not even exist yet.
    return RoomEnv(Inputs.load(loaded.model_copy(update={"controller": {}})))
