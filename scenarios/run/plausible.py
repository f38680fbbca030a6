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


def interval_of(own: float, drawn: Floats) -> list[float]:
    """Return a figure's 90% interval: that of its draws, and the same spread around the figure.

    Either centre can be off. A figure holds the luck of where its last cycle of heating ends, and
    requests that were planned for one building suit the drawn ones less.

    >>> interval_of(60, np.arange(101.0))
    [5.0, 105.0]
    """
    low, median, high = np.percentile(drawn, [5, 50, 95])
    return [float(low + min(own - median, 0)), float(high + max(own - median, 0))]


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
        intervals[name] = {"cost_eur": interval_of(own_eur, drawn_eur)}
        if unit not in (None, name):
            savings_eur = bills_eur[unit][0] - own_eur, bills_eur[unit][1] - drawn_eur
            intervals[name]["saving_eur"] = interval_of(*savings_eur)
    folder.write_summary(summary | {"twin_intervals": intervals})
