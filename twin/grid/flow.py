"""Homes on a network: where each one sits, and the balanced power flow of a step."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.settings import suggestion
from heatlab.twin.grid.network import BRANCHES, GENERATORS, LOADS, GridTable, Network, library

_LOW_VOLTAGE_V = 1000
_TRIAL_W = 200  # a home. A network that cannot carry this is refused before the run.
# Of Newton's last step, whose error is about the square of this. The library's own 1e-8 is within
# the rounding noise of a closed switch, so that a sound network fails now and then.
_TOLERANCE_PU = 1e-5
_OUTPUTS = {"node": ["u_pu"], "source": ["p"]} | {
    component: ["loading", "p_from", "p_to", "i_from", "i_to"] for component in BRANCHES
}


class DivergedError(HeatlabError):
    """No voltages carry the power."""


class Flow(NamedTuple):
    """One step. What is cut off from every source, or has no rating, is NaN."""

    voltage_pu: Floats  # of each bus
    loading_percent: Floats  # of each branch
    losses_w: float
    supply_w: float  # what all sources give


class PowerFlow:
    """A fleet's homes on a table's network. `buses` says where they sit, or is empty.

    Each flow starts afresh, so that it does not depend on those before it.
    """

    def __init__(self, table: GridTable, homes: int, buses: Sequence[str] = ()) -> None:
        self.network = network = Network.of(table, homes)
        self._pgm, self._table = library(), table
        self._nodes = network.arrays["node"]
        self._branches = {name: network.arrays[name] for name in BRANCHES if name in network.arrays}
        self._outputs = {name: _OUTPUTS[name] for name in ("node", "source", *self._branches)}
        self._var_per_w = math.tan(math.acos(table.power_factor))
        kinds = [BRANCHES[name] for name, array in self._branches.items() for _ in array]
        self.is_transformer = np.array(kinds) == "transformer"
        try:
            self._is_live = self._live_nodes()
            self.is_watched = self._at_low_voltage(self._is_live, self._nodes["u_rated"])
            self.places, replaced = self._named(buses) if any(buses) else self._on_loads(homes)
            self.home_rows = self._rows_of(self.places)
            self._model = self._pgm.PowerGridModel(self._with_homes(replaced))
            self.solve(np.full(homes, _TRIAL_W))
        except DivergedError as error:
            raise InputError(str(error)) from None
        except library(".errors").PowerGridError as error:
            raise InputError(f"{network.title}: {str(error).strip().splitlines()[0]}") from None

    def solve(self, homes_w: Floats) -> Flow:
        """Return the flow when each home draws this much. An export is negative."""
        self._homes["p_specified"] = homes_w = np.array(homes_w, float)
        self._homes["q_specified"] = np.maximum(homes_w, 0) * self._var_per_w
        self._model.update(update_data={"sym_load": self._homes})
        try:
            found = self._model.calculate_power_flow(
                output_component_types=self._outputs, error_tolerance=_TOLERANCE_PU
            )
        except library(".errors").PowerGridError:
            raise DivergedError(
                f"{self.network.title}: the power flow does not converge with "
                f"{homes_w.sum() / 1e3:,.1f} kW from the homes and "
                f"{self._others_w / 1e3:,.1f} kW from its own loads and generators; "
                f"it is too weak for that, or an impedance is wrong"
            ) from None
        branches = [(name, found[name]) for name in self._branches]
        losses_w = sum(float((out["p_from"] + out["p_to"]).sum()) for _, out in branches)
        return Flow(
            np.where(self._is_live, found["node"]["u_pu"], np.nan),
            100 * np.concatenate([[], *(self._loading(*each) for each in branches)]),
            losses_w,
            float(found["source"]["p"].sum()),
        )

    def notes(self) -> list[str]:
        """Return what a user should know of how the homes met the network."""
        most = np.bincount(self.home_rows).max()
        others = (
            f"{self._others:,} of its loads and generators have no home in their place, and draw "
            f"a steady {self._others_w / 1e3:,.1f} kW; grid.background_share scales that"
        )
        return [
            *[f"up to {most:,} homes share a bus"] * int(most > 1),
            *[others] * bool(self._others_w),
        ]

    def elements(self) -> pd.DataFrame:
        """Return a row for each bus and then each branch, in the order of a `Flow`."""
        known, housed = self.network.elements, defaultdict(list)
        for home, node in enumerate(self.places.tolist()):
            housed[node].append(str(home))
        source = self.network.arrays["source"]
        fed = set(source["node"][source["status"] == 1].tolist())
        rows = [
            known[node]._asdict()
            | {"rated_v": rated_v, "source": int(node in fed), "homes": " ".join(housed[node])}
            for node, rated_v in self._nodes[["id", "u_rated"]].tolist()
        ]
        for array in self._branches.values():
            ends = array[["id", "from_node", "to_node", "from_status", "to_status"]].tolist()
            rows += [
                known[id_]._asdict()
                | {"from_bus": known[start].number, "to_bus": known[end].number}
                | {"closed": int(all(statuses))}
                for id_, start, end, *statuses in ends
            ]
        return pd.DataFrame(rows)

    def _loading(self, component: str, out: dict[str, Floats]) -> Floats:
        if component == "link":
            return np.full(len(out["loading"]), np.nan)
        if component != "transformer":
            return out["loading"]
        # By its current, which is what heats it. The library goes by apparent power.
        given = self._branches[component]
        va = math.sqrt(3) * np.maximum(out["i_from"] * given["u1"], out["i_to"] * given["u2"])
        return va / given["sn"] / [self.network.elements[n].derating for n in given["id"].tolist()]

    def _live_nodes(self) -> np.ndarray:
        arrays = {k: v for k, v in self.network.arrays.items() if k not in LOADS + GENERATORS}
        found = self._pgm.PowerGridModel(arrays).calculate_power_flow(calculation_method="linear")
        return found["node"]["energized"] == 1

    @staticmethod
    def _at_low_voltage(chosen: np.ndarray, rated_v: Floats) -> np.ndarray:
        """Keep those of the chosen that are at low voltage, if any are."""
        low = chosen & (rated_v <= _LOW_VOLTAGE_V)
        return low if low.any() else chosen

    def _rows_of(self, nodes: Ints) -> Ints:
        return pd.Index(self._nodes["id"]).get_indexer(pd.Index(nodes))

    def _loads(self) -> tuple[Ints, Ints]:
        """Return the ids of the loads in service, and those of their buses."""
        found = [self.network.arrays[name] for name in LOADS if name in self.network.arrays]
        pairs = [p for array in found for p in array[array["status"] == 1][["id", "node"]].tolist()]
        ids, nodes = np.array(pairs, np.int64).reshape(-1, 2).T
        return ids, nodes

    def _on_loads(self, homes: int) -> tuple[Ints, Ints]:
        """Return each home's bus, and the loads that give way. The homes are spread evenly."""
        ids, nodes = self._loads()
        rows = self._rows_of(nodes)
        usable = self._at_low_voltage(self._is_live[rows], self._nodes["u_rated"][rows])
        if not usable.any():
            raise InputError(
                f"{self.network.title}: it has no load in service for a home to replace; "
                f"add loads, or give the fleet's table a column bus"
            )
        chosen = np.flatnonzero(usable)[(2 * np.arange(homes) + 1) * usable.sum() // (2 * homes)]
        return nodes[chosen], ids[chosen]

    def _named(self, buses: Sequence[str]) -> tuple[Ints, Ints]:
        """Do as `_on_loads` for homes that name their buses. All loads there give way."""
        known, title = self.network.elements, self.network.title
        ways: dict[str, dict[str, list[int]]] = {"name": {}, "index": {}}
        for node in self._nodes["id"].tolist():
            ways["name"].setdefault(known[node].name, []).append(node)
            ways["index"].setdefault(str(known[node].number), []).append(node)
        ways["name"].pop("", None)
        ways = {way: nodes for way, nodes in ways.items() if self._table.buses in (None, way)}
        cells = [" ".join(cell.split()) for cell in buses]
        read = {way: [nodes.get(cell, []) for cell in cells] for way, nodes in ways.items()}
        whole = [found for found in read.values() if all(len(each) == 1 for each in found)]
        if len(whole) > 1 and whole[0] != whole[1]:
            raise InputError(
                f"{title}: the fleet's column bus fits both the names and the indices of its "
                f'buses; set grid.buses to "name" or "index"'
            )
        way = max(read, key=lambda way: sum(len(each) == 1 for each in read[way]))
        live = set(self._nodes["id"][self._is_live].tolist())
        for home, (cell, found) in enumerate(zip(cells, read[way], strict=True)):
            if not cell:
                cause = "has no bus; give one for every home, or for none"
            elif len(found) != 1:
                near = suggestion(cell, list(ways[way])) if len(ways[way]) > 1 else ""
                cause = f"is on {cell!r}, which is the {way} of {len(found) or 'no'} buses"
                cause += f"; {near}" * (not found and near.startswith("did"))
            elif found[0] not in live:
                cause = f"is on {known[found[0]]}, which no source feeds"
            else:
                continue
            raise InputError(f"{title}: home {home} of the fleet {cause}")
        places, (ids, nodes) = np.array(read[way], np.int64)[:, 0], self._loads()
        return places, ids[np.isin(nodes, places)]

    def _with_homes(self, replaced: Ints) -> dict[str, np.ndarray]:
        """Return the network with a load for each home, and the others at their share."""
        arrays, live = dict(self.network.arrays), self._nodes["id"][self._is_live]
        self._others_w, self._others = 0.0, 0
        for name in (name for name in LOADS + GENERATORS if name in arrays):
            arrays[name] = kept = arrays[name][~np.isin(arrays[name]["id"], replaced)]
            for power in ("p_specified", "q_specified"):
                kept[power] *= self._table.background_share
            active = kept["p_specified"][(kept["status"] == 1) & np.isin(kept["node"], live)]
            self._others_w += float(active.sum()) * (1 if name in LOADS else -1)
            self._others += len(active)
        homes = self._pgm.initialize_array("input", "sym_load", len(self.places))
        ids = np.setdiff1d(
            np.arange(len(self.network.elements) + len(homes)), [*self.network.elements]
        )
        given: dict[str, Any] = {"id": ids[: len(homes)], "node": self.places, "status": 1}
        for key, value in (
            given | dict.fromkeys(("type", "p_specified", "q_specified"), 0)
        ).items():
            homes[key] = value
        self._homes = {"id": homes["id"].copy()}
        before = arrays.get("sym_load", homes[:0])
        arrays["sym_load"] = np.concatenate([before, homes], dtype=homes.dtype)
        return arrays
