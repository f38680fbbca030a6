"""A whole scenario in a user's own mosaik world."""

from collections.abc import Coroutine, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

from mosaik.async_scenario import AsyncWorld, Entity
from mosaik.scenario import World

from heatlab.scenarios.run.folder import Start, new_run
from heatlab.scenarios.run.inputs import Inputs
from heatlab.scenarios.run.simulation import Draw, carry_out, conclude, run_without_requests
from heatlab.scenarios.run.world import add_boxes, resolved, simulated_rig, started
from heatlab.scenarios.schema.files import Named, find, load_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.simulators.base import ticks_of
from heatlab.simulators.extra.connection import CallError
from heatlab.simulators.extra.guest import as_numbers
from heatlab.simulators.extra.member import checked
from heatlab.simulators.inlet import InletSimulator
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.log import warn
from heatlab.twin.core.user_code import shown
from heatlab.twin.records.folder import RunFolder

_TABLE = "simulator.world"
_Source = tuple[Entity, str]  # and its attribute


@dataclass(frozen=True)
class Wired:
    """What `heatlab.wire` has put into a world.

    Attributes
    ----------
    inlets : dict
        For each controller, the entity that takes the `inputs`.
    outlets : dict
        For each controller, the entity that gives each column of its `steps.csv`.
    meters : dict
        For each controller, the entity that gives `power_w` and a home's `grid_w`. A fleet's are
        arrays over its homes, where its outlet has their sum.
    grids : dict
        For each controller, the entity of the scenario's `[grid]`, if it has one.
    until : int
        The scenario's end in the world's time, for `world.run`.
    path : pathlib.Path
        The run folder.
    """

    inlets: dict[str, Entity]
    outlets: dict[str, Entity]
    until: int
    path: Path
    meters: dict[str, Entity]
    grids: dict[str, Entity]


def wire(
    world: World | AsyncWorld,
    scenario: Named,
    overrides: Mapping[str, Any] | None,
    inputs: Mapping[str, Any],
    out: str | Path | None,
    name: str,
    draw: Draw,
) -> Wired | Coroutine[Any, Any, Wired]:
    """Check everything, make the run folder, and add the boxes to a world."""
    if not isinstance(world, World | AsyncWorld):
        raise InputError(f"world: should be a mosaik World or AsyncWorld, not {shown(world)}")
    ticks, path = ticks_of(name, world.time_resolution), find(scenario)
    constants, sources = _sorted(inputs)
    table = {"world": True, "outputs": {signal: signal for signal in inputs}}
    try:
        loaded = load_scenario(path, {**(overrides or {}), **({_TABLE: table} if inputs else {})})
    except InputError as error:
        raise InputError(str(error).replace(f"{_TABLE}.outputs.", "inputs: ")) from None
    given = Inputs.load(loaded)
    given.try_plant()
    start = Start.afresh(given)
    folder, kept = new_run(out, path.stem, given, given.provenance())

    async def wiring() -> Wired:
        ending = _Ending(folder, kept, draw)
        keys = {"names": list(sources), "constants": constants, "at_end": ending.close}
        inlet = await started(world, InletSimulator, f"{name}-Inlet", **keys)
        rig = replace(simulated_rig(kept, start, folder.path), prefix=f"{name}-")
        boxes = await add_boxes(world, kept, start, folder.path, rig, ending.after_step)
        inlets = {each: await resolved(inlet.Inlet(name=each)) for each in boxes}
        for each, entity in inlets.items() if inputs else ():
            world.connect(entity, boxes[each]["Room"], "fed")
            for signal, givers in sources.items():
                for giver, attr in givers:
                    world.connect(giver, entity, (attr, signal))
        outlets, meters, grids = (
            {each: own[model] for each, own in boxes.items() if model in own}
            for model in ("Recorder", "Heater", "Grid")
        )
        return Wired(inlets, outlets, kept.steps * ticks, folder.path, meters, grids)

    if isinstance(world, AsyncWorld):
        return wiring()
    try:
        wiring().send(None)  # a plain world answers at once, so this never has to wait
    except StopIteration as end:
        return end.value
    raise AssertionError("a plain world made the wiring wait")


def _sorted(inputs: Mapping[str, Any]) -> tuple[dict[str, float], dict[str, list[_Source]]]:
    """Return the constants, and the sources of each other input."""
    if not isinstance(inputs, Mapping):
        raise InputError('inputs: should be a dict, such as {"price_eur_mwh": 250}')
    constants: dict[str, float] = {}
    sources: dict[str, list[_Source]] = {}
    for signal, given in inputs.items():
        if isinstance(given, Real):
            try:
                constants[signal] = checked(signal, as_numbers(signal, given))
            except CallError as error:
                raise InputError(f"inputs: you {error}") from None
        elif isinstance(given, list) and not any(isinstance(each, str) for each in given):
            sources[signal] = [_source(signal, each) for each in given]
        else:
            sources[signal] = [] if given is None else [_source(signal, given)]
    return constants, sources


def _source(signal: str, given: Any) -> _Source:
    match (given, signal) if isinstance(given, Entity) else given:
        case (Entity() as entity, str(attr)):
            if attr not in entity.model_mock.output_attrs:
                raise InputError(f"inputs: {signal}: {entity.full_id} has no output {attr}")
            return entity, attr
    raise InputError(
        f"inputs: {signal} should be a number, an entity, an (entity, attribute) pair "
        f"or None, not {shown(given)}"
    )


class _Ending:
    """Concludes the run after its last step, or when the world ends before that."""

    def __init__(self, folder: RunFolder, scenario: Scenario, draw: Draw) -> None:
        self._folder, self._draw, self._steps_left = folder, draw, scenario.steps
        self._scenario, self._streaming = scenario, ExitStack()
        if scenario.influxdb is not None:
            from heatlab.twin.records.influx import streaming

            self._streaming.enter_context(streaming(folder, scenario.influxdb, warn))

    def after_step(self) -> None:
        self._steps_left -= 1
        if not self._steps_left:
            carry_out(self._folder, self._finish, self._draw)

    def _finish(self) -> None:
        self._streaming.close()
        run_without_requests(self._folder, self._scenario)

    def close(self) -> None:
        if self._steps_left:
            self._steps_left = 0
            self._streaming.close()
            self._draw(conclude(self._folder, "stopped"))
