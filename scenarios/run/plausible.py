"""How much a run's figures depend on its twin, by the buildings that the twin's log allows too.

A controller's recorded requests are played in each. For a thermostat that is exact. One that
learns would have adapted, which takes a run a building.
"""

from collections.abc import Sequence

import numpy as np

from heatlab.controllers.registry import FORESEEING
from heatlab.scenarios.run.conditions import gives_savings
from heatlab.scenarios.run.rollout import scores_in
from heatlab.scenarios.run.scores import baseline, common_steps
from heatlab.scenarios.schema.files import stored_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.arrays import Floats
from heatlab.twin.estimation.coordinates import ROOMS
from heatlab.twin.estimation.twin_file import read_twin
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.room import Room
from heatlab.twin.records.folder import RunFolder

_HOMES = 100
_SEED = 0  # the same in all runs, so that their draws are pairs


def plausible(scenario: Scenario) -> Sequence[Room] | Sequence[HomeTable] | None:
    """Return draws around what a twin file gave, or None if nothing says how sure that is."""
    file, home = (scenario.home or scenario.room).file, scenario.home
    if scenario.fleet or not (uncertainty := file and read_twin(file).uncertainty):
        return None
    if home is None:
        return uncertainty.rooms(scenario.room, ROOMS, _SEED)
    return None if home.plant or scenario.simulator else uncertainty.homes(home, _HOMES, _SEED)


def spread(drawn: Floats) -> Floats:
    """Return the 5th and 95th percentile of a figure's draws, less their median.

    The median is left out, since requests that were planned for one building suit others less.
    """
    return np.percentile(drawn - np.median(drawn), [5, 95])


def add_twin_intervals(folder: RunFolder) -> None:
    """Put the 90% interval of each bill and saving of a home's run in its summary."""
    summary = folder.summary()
    if "home.file" not in summary["inputs"] or not gives_savings(summary, folder):
        return
    scenario = stored_scenario(folder)
    if (homes := plausible(scenario)) is None:
        return
    bills_eur = {
        name: (
            rows["cost_eur"].sum(),
            scores_in(homes, scenario, None, rows)["cost_eur"].to_numpy(),
        )
        for name, rows in common_steps(folder).items()
        if scenario.controller[name].type not in FORESEEING
    }
    unit, intervals = baseline(summary, "thermostat"), {}
    for name, (own_eur, drawn_eur) in bills_eur.items():
        intervals[name] = {"cost_eur": (own_eur + spread(drawn_eur)).tolist()}
        if unit not in (None, name):
            saving_eur = bills_eur[unit][0] - own_eur + spread(bills_eur[unit][1] - drawn_eur)
            intervals[name]["saving_eur"] = saving_eur.tolist()
    folder.write_summary(summary | {"twin_intervals": intervals})
