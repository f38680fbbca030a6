"""A network: a scenario's table, the files that it names, and the bundled synthetic one.

Each becomes a document in power-grid-model's JSON format. Its rows may have further attributes,
which that library ignores: `name`, `number` (pandapower's index), `x`, `y` and `derating`.
"""

import json
import math
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field

from heatlab.twin.core.errors import InputError, require
from heatlab.twin.core.settings import FilePath, Settings
from heatlab.twin.core.text import decoded
from heatlab.twin.data.document import MAX_TREE_BYTES, read_file
from heatlab.twin.grid.pandapower import IDEAL_SOURCE_VA, Rows, is_pandapower, rows_of
from heatlab.twin.records.grid import label

LIBRARY = "power_grid_model"
CREDIT = "cable and transformer data: the standard types of pandapower (BSD 3-Clause)"
BRANCHES = {"line": "line", "asym_line": "line", "link": "switch", "transformer": "transformer"}
LOADS, GENERATORS = ("sym_load", "asym_load"), ("sym_gen", "asym_gen")
_KINDS = {"node": "bus", **BRANCHES, "source": "source", "shunt": "shunt"}
_KINDS |= dict.fromkeys(LOADS, "load") | dict.fromkeys(GENERATORS, "generator")
_MOST_BUSES = 50_000
_MOST_FAULTS = 5


class GridTable(Settings):
    """The low-voltage network that a fleet's homes draw from. It needs the extra `grid`."""

    file: FilePath | None = None
    """A network, as pandapower's or power-grid-model's JSON. Without it, a synthetic one is built
    to fit the fleet."""
    power_factor: float = Field(default=0.95, ge=0.5, le=1)
    """Of what a home draws, lagging. What it exports has no reactive power."""
    background_share: float = Field(default=1, ge=0, le=10)
    """Scales the file's generators, and those of its loads that no home replaces."""
    buses: Literal["name", "index"] | None = None
    """What the column `bus` of the fleet's table holds. It is needed only where both would fit."""
    synthetic: bool = False
    """Labels the file's network as made up. The bundled one always is."""

    def document(self, homes: int) -> bytes:
        """Return the network's file, or that of the bundled one for so many homes."""
        if self.file is None:
            return json.dumps(_as_document(synthetic_rows(homes))).encode()
        try:
            return read_file(self.file)
        except InputError as error:
            raise InputError(f"grid.file: {self.file}: {error}") from None

    def kept(self, folder: Path, homes: int) -> Self:
        """Store the network in a folder, and return the table that reads it from there."""
        name = self.file.name.removeprefix("network.") if self.file else "synthetic.json"
        (copy := folder.absolute() / f"network.{name[-100:]}").write_bytes(self.document(homes))
        return self.model_copy(update={"file": copy, "synthetic": self.synthetic or not self.file})


def has_library() -> bool:
    """Tell whether the extra `grid` is installed."""
    return find_spec(LIBRARY) is not None


def library(module: str = "") -> Any:
    """Return power-grid-model or a module of it, or say which extra brings it."""
    return require(LIBRARY + module, extra="grid", purpose="A [grid]")


class Element(NamedTuple):
    """A part of a network, as its file calls it."""

    kind: str
    number: int
    name: str
    x: float
    y: float
    derating: float

    def __str__(self) -> str:
        return label(self.kind, self.number, self.name)


@dataclass(frozen=True, eq=False)
class Network:
    """A checked network."""

    title: str  # what errors call it
    arrays: dict[str, np.ndarray]  # power-grid-model's input, by component
    elements: dict[int, Element]  # by the ids in those arrays

    @classmethod
    def of(cls, table: GridTable, homes: int) -> Self:
        """Read a table's network, or raise an InputError that names the file and the element."""
        library()
        content, title = table.document(homes), _title(table.file)
        try:
            document = _document(content)
            arrays = _arrays(document)
            network = cls(title, arrays, _elements(document["data"], arrays))
            network._check()
        except InputError as error:
            raise InputError("\n".join(f"{title}: {e}" for e in str(error).splitlines())) from None
        return network

    def _check(self) -> None:
        if not any(self.arrays["source"]["status"] if "source" in self.arrays else ()):
            raise InputError("nothing feeds it: it has no ext_grid or source in service")
        if len(self.arrays.get("node", ())) > _MOST_BUSES:
            raise InputError(f"a network has at most {_MOST_BUSES:,} buses; cut out one feeder")
        purpose = library().CalculationType.power_flow
        faults = library(".validation").validate_input_data(self.arrays, purpose) or []
        if faults:
            raise InputError("\n".join(map(self._fault_in_words, faults[:_MOST_FAULTS])))

    def _fault_in_words(self, fault: Any) -> str:
        ids = [each[-1] if isinstance(each, tuple) else each for each in fault.ids or ()]
        first = self.elements.get(ids[0]) if ids else None
        return f"{first}: {fault}" if first else str(fault)


def _title(file: Path | None) -> str:
    return f"grid.file: {file}" if file else "grid: the synthetic network"


def _document(content: bytes) -> dict[str, Any]:
    if len(content) > MAX_TREE_BYTES:
        raise InputError(f"a network's file may have at most {MAX_TREE_BYTES // 10**6} MB")
    if content[:1] == b"\x80" or content[:2] == b"PK":
        raise InputError("this is a pickle or a workbook; save it with pandapower.to_json")
    try:
        found = json.loads(decoded(content))
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: this is not JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError("the JSON is nested too deeply, or holds a huge number") from None
    if is_pandapower(found):
        return _as_document(rows_of(found))
    if isinstance(found, dict) and "node" in found:  # as power-grid-model wrote it before 1.5
        found = _as_document(found)
    if not isinstance(found, dict) or not isinstance(found.get("data"), dict | list):
        raise InputError(
            "this is no network; save one with pandapower.to_json (version 2.2 or later), or "
            "with power-grid-model's json_serialize"
        )
    if found.get("type") != "input" or found.get("is_batch"):
        raise InputError("this holds results or updates; give power-grid-model's input data")
    return found


def _as_document(rows: Rows) -> dict[str, Any]:
    return {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": rows}


def _arrays(document: dict[str, Any]) -> dict[str, np.ndarray]:
    try:
        found = library(".utils").json_deserialize(json.dumps(document))
    except library(".errors").PowerGridError as error:
        raise InputError(str(error).strip().splitlines()[0]) from None
    arrays = {getattr(key, "value", key): array for key, array in found.items() if len(array)}
    for component, array in arrays.items():
        if component not in _KINDS and not component.endswith(("_sensor", "fault")):
            raise InputError(f"{component} {array['id'][0]}: heatlab models no {component}")
    return {component: array for component, array in arrays.items() if component in _KINDS}


def _elements(rows: Rows, arrays: dict[str, np.ndarray]) -> dict[int, Element]:
    def figure(row: dict[str, Any], key: str, default: float) -> Any:
        return row[key] if isinstance(row.get(key), int | float) else default

    elements = {}
    for component, array in arrays.items():
        for id_, given in zip(array["id"].tolist(), rows[component], strict=True):
            row = given if isinstance(given, dict) else {}  # a compact row has only its values
            elements[id_] = Element(
                _KINDS[component],
                figure(row, "number", id_),
                " ".join(str("" if row.get("name") is None else row["name"]).split()),
                figure(row, "x", math.nan),
                figure(row, "y", math.nan),
                figure(row, "derating", 1.0),
            )
    return elements


# The synthetic network: streets of cable, with a pair of houses at each joint.

_VA_A_HOME = 2500  # a network that was sized before homes had heat pumps
_HOMES_A_STREET = 34
_FIRST_KM, _BETWEEN_KM, _SERVICE_KM = 0.05, 0.025, 0.015
# Ohms and farads a km, and amperes: NAYY 4x150 SE and NAYY 4x50 SE.
_MAIN_CABLE, _SERVICE_CABLE = (0.208, 0.08, 261e-9, 270), (0.642, 0.083, 210e-9, 142)
# 10/0.4 kV, Dyn5, 4% short-circuit voltage. By VA: copper losses in percent, iron losses in W.
_TRANSFORMERS = {
    100e3: (1.2, 450),
    160e3: (1.2, 380),
    250e3: (1.2, 600),
    400e3: (1.325, 950),
    630e3: (1.0794, 1180),
}


def synthetic_rows(homes: int) -> Rows:
    """Return a network with a load for each home, in their order.

    >>> rows = synthetic_rows(100)
    >>> len(rows["sym_load"]), [each["sn"] for each in rows["transformer"]]
    (100, [250000.0])
    """
    rows: Rows = {key: [] for key in ("node", "source", "transformer", "line", "sym_load")}
    ids = count()

    def add(component: str, **row: Any) -> int:
        rows[component].append({"id": next(ids), "number": len(rows[component])} | row)
        return rows[component][-1]["id"]

    def branch(component: str, start: int, bus: str, name: str, **row: Any) -> int:
        end = add("node", u_rated=400, name=bus)
        add(component, from_node=start, to_node=end, from_status=1, to_status=1, name=name, **row)
        return end

    def cable(start: int, bus: str, name: str, kind: tuple[float, ...], km: float) -> int:
        r1, x1, c1 = (each * km for each in kind[:3])
        return branch("line", start, bus, name, r1=r1, x1=x1, c1=c1, tan1=0, i_n=kind[3])

    supply, streets = add("node", u_rated=10e3, name="10 kV supply"), count(1)
    add("source", node=supply, status=1, u_ref=1, sk=IDEAL_SOURCE_VA)
    for n, served in enumerate(_shared(np.arange(homes), max(_TRANSFORMERS) / _VA_A_HOME), 1):
        station = f"substation {n}"
        busbar = branch("transformer", supply, station, station, **_transformer(len(served)))
        for houses in _shared(served, _HOMES_A_STREET):
            joint, street = busbar, f"street {next(streets)}"
            for place, home in enumerate(houses.tolist()):
                if place % 2 == 0:
                    names = (f"{street}, {part} {place // 2 + 1}" for part in ("joint", "section"))
                    bus, name = names
                    joint = cable(
                        joint, bus, name, _MAIN_CABLE, _BETWEEN_KM if place else _FIRST_KM
                    )
                bus = f"house {home}"
                house = cable(joint, bus, f"to {bus}", _SERVICE_CABLE, _SERVICE_KM)
                add("sym_load", node=house, status=1, type=0, p_specified=0, q_specified=0)
    return rows


def _shared(homes: np.ndarray, most: float) -> list[np.ndarray]:
    return np.array_split(homes, math.ceil(len(homes) / most))


def _transformer(homes: int) -> dict[str, float]:
    rated_va = min(va for va in _TRANSFORMERS if va >= homes * _VA_A_HOME)
    copper_percent, iron_w = _TRANSFORMERS[rated_va]
    rating = {"u1": 10e3, "u2": 400, "sn": rated_va, "uk": 0.04}
    losses = {"pk": rated_va * copper_percent / 100, "p0": iron_w, "i0": iron_w / rated_va}
    no_tap = dict.fromkeys(("tap_side", "tap_pos", "tap_min", "tap_max", "tap_nom", "tap_size"), 0)
    return rating | losses | no_tap | {"winding_from": 2, "winding_to": 1, "clock": 5}
