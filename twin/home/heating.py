"""The heating side of homes: zones, heat pump and tank go through a step, in compiled code.

A home is a record, and so is each of its zones. Heat into an emitter holds over the step, for which
the network is solved exactly. The supply is what drives that heat into the emitter as it is at
the step's end, so that even an emitter without mass stays stable.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import STEP_S
from heatlab.twin.home import heat_pump, tank, unit_control
from heatlab.twin.home.compiled import compiled, jitable
from heatlab.twin.home.heat_pump import HeatPump, capacity_w, cop, frost_share
from heatlab.twin.home.tank import LAYERS, MIDDLE, TankLabel
from heatlab.twin.home.zones import EMITTER, NODES, Zone, between_zones_w_k, network_of

GIVEN = ("outdoor_c", "ghi_w_m2", "most_power_w", "wanted_draw_w", *unit_control.ASKED)
ZONE_GIVEN = ("gain_w", *unit_control.ZONE_ASKED)
RESULTS = ("power_w", "supply_c", "heat_w", "tank_heat_w", "backup_w", "draw_w", "stored_j")
STORED_ABOVE_C = 20.0

_STATE = (*unit_control.STATE, "frost_j", "steps")
_SERIES = {"layers_c": LAYERS, "outdoors_c": unit_control.CURVE_STEPS}
_DEFROST_SWING_K = 0.25  # the most that one defrost takes from the air and emitters
_BISECTIONS = 32
_SHOWN = ("layers_c", "on", "due_steps")
_HOME_STEP = ("to_tank", "commanded")
_ZONE_STEP = ("free_c", "heat_w")


class Heating:
    """Homes with the same number of zones, each with its heat pump and tank.

    Before a step, fill `given` (a row a home) and `zones_given` (a row a home and zone), in the
    order of `GIVEN` and `ZONE_GIVEN`. After it, `results` has the columns `RESULTS`.
    """

    def __init__(
        self,
        homes: Sequence[tuple[Mapping[str, Zone], HeatPump, TankLabel | None]],
        legionella_steps: Sequence[int] | Ints,
        state: dict[str, Any] | None = None,
    ) -> None:
        distinct = list({id(home): home for home in homes}.values())  # copies are worked out once
        places = {id(home): n for n, home in enumerate(distinct)}
        rows = [places[id(home)] for home in homes]
        networks = [network_of(zones) for zones, _, _ in distinct]
        matrices = np.array([network.discretised() for network in networks])
        self._matrices = matrices[rows]
        self._capacities_j_k = np.array([network.capacities_j_k for network in networks])[rows]
        self._between_w_k = np.array([between_zones_w_k(zones) for zones, _, _ in distinct])[rows]
        own = [home_figures(*home) for home in distinct]
        each = [_zone_figures(h[0], m) for h, m in zip(distinct, matrices, strict=True)]
        own, each = [own[row] for row in rows], [each[row] for row in rows]
        self.homes, flat = _records(
            own, (*GIVEN, *RESULTS, *_STATE, *unit_control.DECIDED, *_HOME_STEP), _SERIES
        )
        self.given, self.results = flat[:, : len(GIVEN)], flat[:, len(GIVEN) :][:, : len(RESULTS)]
        self.zones, flat = _records(
            each,
            (*ZONE_GIVEN, *unit_control.ZONE_STATE, *unit_control.ZONE_DECIDED, *_ZONE_STEP),
            {},
        )
        self.zones_given = flat[..., : len(ZONE_GIVEN)]
        self.layers_c, self.is_on, self.due_steps = (self.homes[name] for name in _SHOWN)
        initial_c = [[zone.initial_c for zone in zones.values()] for zones, _, _ in homes]
        self.nodes_c = np.repeat(np.array(initial_c, float), NODES, axis=1)
        self.zones["room_c"], self.homes["due_steps"] = initial_c, legionella_steps
        self.layers_c[:] = self.homes["tank_own_c"][:, None]
        if state:
            self._restore(state)
        self._advance(False)

    def step(self) -> None:
        """Go through a step."""
        self._advance(True)

    def state(self) -> dict[str, Any]:
        """Return arrays to go on from, each with a row a home."""
        return {name: values.copy() for name, values in self._remembered().items()}

    def _advance(self, moves: bool) -> None:
        arrays = self._matrices, self._between_w_k, self._capacities_j_k, self.nodes_c
        _step_homes(self.homes, self.zones, *arrays, moves)

    def _remembered(self) -> dict[str, Floats]:
        own = {name: self.homes[name] for name in (*_STATE, *_SERIES)}
        own |= {name: self.zones[name] for name in unit_control.ZONE_STATE}
        return own | {"nodes_c": self.nodes_c}

    def _restore(self, state: dict[str, Any]) -> None:
        if np.shape(state["nodes_c"]) != self.nodes_c.shape:
            raise InputError("home.zones: a home can only go on from one with as many zones")
        for name, values in self._remembered().items():
            values[:] = state[name]


def home_figures(
    zones: Mapping[str, Zone], pump: HeatPump, label: TankLabel | None
) -> dict[str, float]:
    """Return the numbers that a home's record holds."""
    own = label or TankLabel()
    buffer_j_k = sum(z.air_capacity_j_k + z.sized_emitter().capacity_j_k for z in zones.values())
    return {
        **pump.ratings(),
        **unit_control.settings(zones, pump, label),
        "defrost_j": min(pump.heat_w * STEP_S, _DEFROST_SWING_K * buffer_j_k),
        "layer_j_k": own.capacity_j_k / LAYERS,
        "tank_kept": math.exp(-own.standing_loss_w_k * STEP_S / own.capacity_j_k),
        # The water around the coil warms during the step, as an emitter does.
        "coil_w_k": 1 / (1 / own.coil_w_k + STEP_S / own.capacity_j_k),
    }


def _zone_figures(zones: Mapping[str, Zone], matrix: Floats) -> list[dict[str, float]]:
    warming_k_w = matrix[EMITTER::NODES, len(matrix) + 2 :].diagonal()
    return [
        settings | {"rise_k_w": 1 / zone.sized_emitter().water_conductance_w_k + k_w}
        for settings, zone, k_w in zip(
            unit_control.zone_settings(zones), zones.values(), warming_k_w, strict=True
        )
    ]


def _records(figures: Any, blank: Sequence[str], series: Mapping[str, int]) -> tuple[Any, Floats]:
    """Return records of the blank fields, the figures and the series, and the same as numbers."""
    tables = np.array(figures, object)
    names = list(tables.flat[0])
    fields: list[Any] = [(name, float) for name in (*blank, *names)]
    records = np.zeros(tables.shape, fields + [(n, float, (size,)) for n, size in series.items()])
    for name in names:
        records[name] = np.reshape([table[name] for table in tables.flat], tables.shape)
    return records, records.view(float).reshape(*tables.shape, -1)


@compiled
def _step_homes(
    homes: Any,
    zones: Any,
    matrices: Floats,
    between_w_k: Floats,
    capacities_j_k: Floats,
    nodes_c: Floats,
    moves: bool,
) -> None:
    free_c = np.empty(nodes_c.shape[1])
    for h in range(len(homes)):
        home = homes[h]
        if moves:
            _drift(home, zones[h], matrices[h], nodes_c[h], free_c)
            _run_unit(home, zones[h], between_w_k[h])
            _warm(zones[h], matrices[h], free_c, nodes_c[h])
        home["stored_j"] = 0.0
        for n in range(len(free_c)):
            home["stored_j"] += capacities_j_k[h, n] * (nodes_c[h, n] - STORED_ABOVE_C)
        for n in range(LAYERS * int(home["has_tank"])):
            home["stored_j"] += home["layer_j_k"] * (home["layers_c"][n] - STORED_ABOVE_C)


@jitable
def _drift(home: Any, zones: Any, matrix: Floats, nodes_c: Floats, free_c: Floats) -> None:
    """Find where the nodes would be after the step, without heat from the unit."""
    size, count = len(nodes_c), len(zones)
    for n in range(size):
        next_c = matrix[n, size] * home["outdoor_c"] + matrix[n, size + 1] * home["ghi_w_m2"]
        for other in range(size):
            next_c += matrix[n, other] * nodes_c[other]
        for z in range(count):
            next_c += matrix[n, size + 2 + count + z] * zones[z]["gain_w"]
        free_c[n] = next_c
    for z in range(count):
        zones[z]["free_c"] = free_c[NODES * z + EMITTER]


@jitable
def _warm(zones: Any, matrix: Floats, free_c: Floats, nodes_c: Floats) -> None:
    for n in range(len(nodes_c)):
        nodes_c[n] = free_c[n]
        for z in range(len(zones)):
            nodes_c[n] += matrix[n, len(nodes_c) + 2 + z] * zones[z]["heat_w"]


@jitable
def _mean_outdoor_c(home: Any) -> float:
    outdoors_c, total_c = home["outdoors_c"], 0.0
    outdoors_c[int(home["steps"]) % unit_control.CURVE_STEPS] = home["outdoor_c"]
    home["steps"] += 1
    known = min(int(home["steps"]), unit_control.CURVE_STEPS)
    for n in range(known):
        total_c += outdoors_c[n]
    return total_c / known


@jitable
def _run_unit(home: Any, zones: Any, between_w_k: Floats) -> None:
    """Let the unit decide, and give its heat to either the zones or the tank."""
    layers_c, outdoor_c = home["layers_c"], home["outdoor_c"]
    frost = frost_share(home, outdoor_c)
    unit_control.follow_curve(home, zones, between_w_k, _mean_outdoor_c(home), 1 - frost)
    needed_w, room_w = _turn_to_tank(home)
    if home["to_tank"] and not home["commanded"]:
        reheat_w = unit_control.reheat_w(home, layers_c[-1])
        home["wanted_w"] = home["steady_w"] = min(reheat_w, needed_w)

    least_w = min(heat_pump.least_heat_w(home), _capacity_w(home, zones, home["last_w"]))
    least_power_w = _power_w(home, zones, least_w)
    heat_w = _demand_w(home, zones, least_w, least_power_w)
    if least_power_w > home["most_power_w"]:  # a limit outranks the minimum run time
        heat_w = 0.0
    heat_w = _possible_w(home, zones, min(heat_w, room_w), home["most_power_w"])
    power_w = _power_w(home, zones, heat_w)
    if heat_w == 0 and home["steady_w"] > 0:
        power_w = min(heat_pump.RESTING_SHARE * least_power_w, home["most_power_w"])
    backup_w = min(_backup_w(home, zones, heat_w, room_w), home["most_power_w"] - power_w)
    unit_control.note_run(home, heat_w)

    gross_w = heat_w + backup_w
    home["supply_c"] = _supply_c(home, zones, gross_w)
    net_w = gross_w - _defrost_w(home, heat_w, frost)
    for z in range(len(zones)):
        zones[z]["heat_w"] *= 0.0 if home["to_tank"] or gross_w == 0 else net_w / gross_w
    home["tank_heat_w"], home["heat_w"] = (net_w, 0.0) if home["to_tank"] else (0.0, net_w)
    home["power_w"], home["backup_w"] = power_w + backup_w, backup_w
    if home["has_tank"]:
        tank.heat(layers_c, home["layer_j_k"], home["tank_heat_w"])
        unit_control.count_down_legionella(home, layers_c[0])


@jitable
def _turn_to_tank(home: Any) -> tuple[float, float]:
    """Draw, and choose between zones and tank. Return the heat that it needs, and that it takes."""
    layers_c, is_asked = home["layers_c"], home["asked_w"] == home["asked_w"]
    home["to_tank"], home["commanded"] = 0.0, is_asked
    if not home["has_tank"]:
        return 0.0, math.inf
    target_c = unit_control.tank_target_c(home, layers_c[MIDDLE])
    home["draw_w"] = tank.draw(layers_c, home["layer_j_k"], home["wanted_draw_w"])
    tank.cool(layers_c, home["tank_kept"])
    is_sent = home["asked_tank"] == 1
    if unit_control.tank_takes_unit(home, layers_c[-1], layers_c[MIDDLE]):
        home["commanded"] = is_sent and home["asked_w"] > 0 and not home["cleansing"]
    elif is_sent and not home["cleansing"]:
        target_c = home["tank_high_c"]
    else:
        return 0.0, math.inf
    home["to_tank"] = 1.0
    needed_w = tank.room_for_w(layers_c, home["layer_j_k"], target_c)
    return needed_w, max(
        needed_w, tank.room_for_w(layers_c, home["layer_j_k"], home["tank_high_c"])
    )


@jitable
def _demand_w(home: Any, zones: Any, least_w: float, least_power_w: float) -> float:
    """Return the heat that the compressor is to give, by command or by the unit's own rules."""
    if home["commanded"]:
        wanted_w = least_w * home["asked_w"] / least_power_w
        if wanted_w > least_w:
            wanted_w = max(_possible_w(home, zones, 4 * home["rated_w"], home["asked_w"]), least_w)
        home["wanted_w"] = home["steady_w"] = wanted_w
    elif home["to_tank"]:
        home["wanted_w"] = home["steady_w"] = max(home["wanted_w"], least_w)
    elif len(zones) > 1:
        unit_control.hurry_for_a_cold_zone(home)
    heat_w = unit_control.compressor_w(home, home["wanted_w"], home["steady_w"], least_w)
    return heat_w if home["commanded"] else unit_control.ramped_w(home, heat_w, least_w)


@jitable
def _backup_w(home: Any, zones: Any, heat_w: float, room_w: float) -> float:
    if not home["to_tank"]:
        is_own = heat_w > 0 and not home["commanded"]
        return is_own * unit_control.backup_for_zones_w(home, _capacity_w(home, zones, heat_w))
    if _supply_c(home, zones, heat_w) < home["max_supply_c"] - 0.01 or home["steady_w"] <= 0:
        return 0.0
    return max(min(home["element_w"], min(home["wanted_w"], room_w) - heat_w), 0.0)


@jitable
def _defrost_w(home: Any, heat_w: float, frost: float) -> float:
    """Let frost grow, and return the heat that a defrost takes in this step, if there is one."""
    home["frost_j"] += frost * heat_w * STEP_S
    if heat_w == 0 or home["frost_j"] < home["defrost_j"]:
        return 0.0
    taken_w = min(home["frost_j"] / STEP_S, heat_w if home["to_tank"] else math.inf)
    home["frost_j"] -= taken_w * STEP_S
    return taken_w


@jitable
def _supply_c(home: Any, zones: Any, heat_w: float) -> float:
    """Share this heat out as the valves do, and return the supply that it takes."""
    if home["to_tank"]:
        around_c = tank.around_coil_c(home["layers_c"])
        return heat_pump.steady_supply_c(around_c, heat_w, home["coil_w_k"])
    first = int(home["commanded"])  # then the first zone has no valve, and takes what is left
    wanted_w = steady_w = 0.0
    for z in range(first, len(zones)):
        wanted_w += zones[z]["wanted_w"]
        steady_w += zones[z]["steady_w"]
    spare_w, supply_c = max(heat_w - wanted_w, 0.0), heat_pump.LEAST_SUPPLY_C
    for z in range(len(zones)):
        zone = zones[z]
        spare = 1.0 * (z == 0) if first or steady_w == 0 else zone["steady_w"] / steady_w
        zone["heat_w"] = spare * spare_w
        if z >= first and wanted_w > 0:
            zone["heat_w"] += (heat_w - spare_w) * zone["wanted_w"] / wanted_w
        if zone["heat_w"] > 0 or (heat_w == 0 and z == 0):
            supply_c = max(supply_c, zone["free_c"] + zone["heat_w"] * zone["rise_k_w"])
    return supply_c


@jitable
def _power_w(home: Any, zones: Any, heat_w: float) -> float:
    return heat_w / cop(home, home["outdoor_c"], _supply_c(home, zones, heat_w))


@jitable
def _capacity_w(home: Any, zones: Any, heat_w: float) -> float:
    return capacity_w(home, home["outdoor_c"], _supply_c(home, zones, heat_w))


@jitable
def _is_possible(home: Any, zones: Any, heat_w: float, most_power_w: float) -> bool:
    supply_c = _supply_c(home, zones, heat_w)
    return (
        supply_c <= home["max_supply_c"]
        and heat_w <= capacity_w(home, home["outdoor_c"], supply_c)
        and heat_w / cop(home, home["outdoor_c"], supply_c) <= most_power_w
    )


@jitable
def _possible_w(home: Any, zones: Any, heat_w: float, most_power_w: float) -> float:
    """Return as much of this heat as capacity, supply temperature and electric power allow."""
    if heat_w == 0 or _is_possible(home, zones, heat_w, most_power_w):
        return heat_w
    low_w, high_w = 0.0, heat_w
    for _ in range(_BISECTIONS):
        middle_w = (low_w + high_w) / 2
        if _is_possible(home, zones, middle_w, most_power_w):
            low_w = middle_w
        else:
            high_w = middle_w
    return low_w
