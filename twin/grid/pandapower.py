"""pandapower's JSON, read as data, and turned into power-grid-model's components.

pandapower's own reader builds any class that a file names, so it is not used. The equations follow
its documentation of each element, for a balanced flow.
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from typing import Any

from heatlab.twin.core.errors import InputError

Rows = dict[str, list[dict[str, Any]]]  # by component

IDEAL_SOURCE_VA = 1e15  # a short-circuit power at which a source holds its voltage, as an ext_grid
_SWITCH_R_OVER_X = 2  # pandapower's default
# The component that each becomes. A storage keeps its power, as in pandapower's own flow.
_APPLIANCES = {"load": "sym_load", "asymmetric_load": "sym_load"}
_APPLIANCES |= dict.fromkeys(("sgen", "asymmetric_sgen", "storage"), "sym_gen")
_MODELLED = {"bus", "line", "trafo", "switch", "ext_grid", *_APPLIANCES}
_WYE_N, _DELTA = 1, 2


def is_pandapower(found: Any) -> bool:
    """Tell whether parsed JSON is a network of pandapower's."""
    return isinstance(found, dict) and found.get("_class") == "pandapowerNet"


def rows_of(found: dict[str, Any]) -> Rows:
    """Return a network's components, or raise an InputError that names an element."""
    net = _unpacked(found.get("_object"))
    if not isinstance(net, dict) or "bus" not in net:
        raise InputError("this pandapower network has no table of buses")
    for name in net:
        if (
            name not in _MODELLED
            and not name.startswith(("res_", "_"))
            and _has_elements(net[name])
        ):
            for row in _table(net, name):
                if row.cells.get("in_service"):
                    raise row.fault(f"heatlab models no {name}; remove it, or set in_service false")
    return _Translation(net).rows


def _unpacked(value: Any) -> Any:
    with suppress(ValueError, RecursionError):
        return json.loads(value) if isinstance(value, str) else value


def _has_elements(value: Any) -> bool:
    """Tell a table of elements from one of costs, profiles or places, which may have any form."""
    is_frame = isinstance(value, dict) and value.get("_class") == "DataFrame"
    return is_frame and "in_service" in str(value.get("_object"))


class _Row:
    """One element. Reading a cell checks it."""

    def __init__(self, table: str, index: Any, cells: dict[str, Any]) -> None:
        self.table, self.index, self.cells = table, index, cells

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.table} {self.index}: {cause}")

    def number(self, column: str, default: float | None = None, least: float = -math.inf) -> float:
        value = self.cells.get(column)
        value = default if value is None or value != value else value
        if not isinstance(value, int | float) or not least <= value < 1e15:
            wanted = "a number" + f" of {least:g} or more" * (least > -math.inf)
            raise self.fault(f"{column} should be {wanted}, not {json.dumps(value)[:40]}")
        return value

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) <= 0:
            raise self.fault(f"{column} should be above 0, not {value:g}")
        return value

    @property
    def in_service(self) -> bool:
        return bool(self.number("in_service", True))


def _table(net: dict[str, Any], name: str) -> Iterator[_Row]:
    if name not in net:
        return
    try:
        frame = _unpacked(net[name]["_object"])
        columns, rows = frame["columns"], zip(frame["index"], frame["data"], strict=True)
        yield from [_Row(name, n, dict(zip(columns, cells, strict=True))) for n, cells in rows]
    except (TypeError, LookupError, ValueError):
        raise InputError(
            f"the table {name} is not as pandapower 2.2 and later write it; save it again with one"
        ) from None


class _Translation:
    def __init__(self, net: dict[str, Any]) -> None:
        self.rows: Rows = defaultdict(list)
        self._ids, self._hertz = count(), _Row("the", "network", net).positive("f_hz", 50)
        self._buses: dict[Any, tuple[int, _Row]] = {}
        places: dict[Any, dict[str, Any]] = {}
        with suppress(InputError):  # they have a table before version 3, which may be geopandas's
            places = {row.index: row.cells for row in _table(net, "bus_geodata")}
        for row in _table(net, "bus"):
            if not isinstance(row.index, int) or row.index in self._buses:
                raise row.fault("each bus needs a whole number of its own as its index")
            place = _place(places.get(row.index) or row.cells)
            u_rated = 1e3 * row.positive("vn_kv")
            self._buses[row.index] = self._add("node", row, u_rated=u_rated, **place), row
        self._open: set[tuple[Any, float, float]] = set()
        for name, add in {
            "switch": self._switch,
            "line": self._line,
            "trafo": self._transformer,
            "ext_grid": self._source,
            **dict.fromkeys(_APPLIANCES, self._appliance),
        }.items():
            for row in _table(net, name):
                add(row)

    def _add(self, component: str, row: _Row, **attributes: Any) -> int:
        known = {"id": next(self._ids), "number": row.index, "name": row.cells.get("name")}
        self.rows[component].append(known | attributes)
        return known["id"]

    def _bus(self, row: _Row, column: str) -> tuple[int, _Row]:
        if (index := row.number(column)) not in self._buses:
            raise row.fault(f"its {column} is {index:g}, and there is no such bus")
        return self._buses[index]

    def _ends(self, row: _Row, *columns: str) -> dict[str, int]:
        ends, buses = {}, [self._bus(row, column) for column in columns]
        for side, (node, bus) in zip(("from", "to"), buses, strict=True):
            is_closed = (row.table[0], row.index, bus.index) not in self._open
            ends[f"{side}_node"] = node
            ends[f"{side}_status"] = int(row.in_service and bus.in_service and is_closed)
        if ends["from_node"] == ends["to_node"]:
            raise row.fault("both of its ends are at the same bus")
        if row.table != "trafo" and len({bus.number("vn_kv") for _, bus in buses}) > 1:
            raise row.fault("its two buses have different voltages")
        return ends

    def _at(self, row: _Row) -> dict[str, int]:
        node, bus = self._bus(row, "bus")
        return {"node": node, "status": int(row.in_service and bus.in_service)}

    def _switch(self, row: _Row) -> None:
        kind, is_closed = str(row.cells.get("et")), row.number("closed", True)
        if kind != "b" and not is_closed:
            self._open.add((kind, row.number("element"), row.number("bus")))
        elif kind == "b" and is_closed:
            x1 = row.number("z_ohm", 0, least=0) / math.hypot(1, _SWITCH_R_OVER_X)
            self._conductor(row, self._ends(row, "bus", "element"), _SWITCH_R_OVER_X * x1, x1)

    def _line(self, row: _Row) -> None:
        km, parallel = row.number("length_km", least=0), row.positive("parallel", 1)
        r1, x1 = (row.number(f"{part}_ohm_per_km", least=0) * km / parallel for part in "rx")
        c1 = 1e-9 * row.number("c_nf_per_km", 0, least=0) * km * parallel
        g1 = 1e-6 * row.number("g_us_per_km", 0, least=0) * km * parallel
        if g1 and not c1:
            raise row.fault("heatlab models g_us_per_km only beside a c_nf_per_km above 0")
        more = {"c1": c1, "tan1": g1 and g1 / (2 * math.pi * self._hertz * c1)}
        more["c1"] *= self._hertz / 50  # the flow is solved at 50 Hz
        if max_i_ka := row.number("max_i_ka", 0, least=0):
            more["i_n"] = 1e3 * max_i_ka * row.positive("df", 1) * parallel
        self._conductor(row, self._ends(row, "from_bus", "to_bus"), r1, x1, **more)

    def _conductor(
        self, row: _Row, ends: dict[str, int], r1: float, x1: float, **more: float
    ) -> None:
        if r1 or x1:
            self._add("line", row, **ends, r1=r1, x1=x1, **({"c1": 0, "tan1": 0} | more))
        else:
            self._add("link", row, **ends)

    def _transformer(self, row: _Row) -> None:
        parallel = row.positive("parallel", 1)
        rated_va, iron_w = 1e6 * row.positive("sn_mva"), 1e3 * row.number("pfe_kw", 0, least=0)
        clock, rest = divmod(row.number("shift_degree", 0), 30)
        if rest:
            raise row.fault("heatlab models a shift_degree only in steps of 30")
        if row.number("vkr_percent", least=0) > row.positive("vk_percent"):
            raise row.fault("vkr_percent should not be above vk_percent")
        self._add(
            "transformer",
            row,
            **self._ends(row, "hv_bus", "lv_bus"),
            u1=1e3 * row.positive("vn_hv_kv"),
            u2=1e3 * row.positive("vn_lv_kv"),
            sn=rated_va * parallel,
            uk=row.number("vk_percent") / 100,
            pk=row.number("vkr_percent") / 100 * rated_va * parallel,
            p0=iron_w * parallel,
            i0=max(row.number("i0_percent", 0) / 100, iron_w * parallel / (rated_va * parallel)),
            clock=int(clock % 12),
            winding_from=_DELTA if clock % 2 else _WYE_N,  # a balanced flow feels only the clock
            winding_to=_WYE_N,
            derating=row.positive("df", 1),
            **_tap(row),
        )

    def _source(self, row: _Row) -> None:
        angle = math.radians(row.number("va_degree", 0))
        held = {"u_ref": row.positive("vm_pu", 1), "u_ref_angle": angle, "sk": IDEAL_SOURCE_VA}
        self._add("source", row, **self._at(row), **held)

    def _appliance(self, row: _Row) -> None:
        for column in row.cells:
            if column.startswith("const_") and row.in_service and row.number(column, 0):
                raise row.fault(f"heatlab models only loads of constant power; set {column} to 0")
        phases = ("_a", "_b", "_c") if row.table.startswith("asymmetric") else ("",)
        scale = (-1e6 if row.table == "storage" else 1e6) * row.number("scaling", 1)
        p, q = (
            scale * sum(row.number(f"{power}{phase}_{unit}", 0) for phase in phases)
            for power, unit in (("p", "mw"), ("q", "mvar"))
        )
        self._add(
            _APPLIANCES[row.table], row, **self._at(row), type=0, p_specified=p, q_specified=q
        )


def _tap(row: _Row) -> dict[str, float]:
    """Return a tap changer of one step, which is as large as the way from neutral to `tap_pos`."""
    cells, side = row.cells, row.cells.get("tap_side")
    steps = row.number("tap_pos", row.number("tap_neutral", 0)) - row.number("tap_neutral", 0)
    # Since version 3, a tap changer without a type is none.
    kind = cells.get("tap_changer_type", "Ideal" if cells.get("tap_phase_shifter") else "Ratio")
    if not kind or side not in ("hv", "lv"):
        steps, side = 0, "hv"
    refused = {
        "a tap changer that shifts the phase": steps
        and (kind == "Ideal" or row.number("tap_step_degree", 0)),
        "an impedance that depends on the tap": cells.get("tap_dependency_table")
        or cells.get("tap_dependent_impedance"),
        "a second tap changer": row.number("tap2_pos", 0) != row.number("tap2_neutral", 0),
    }
    for what in (what for what, is_there in refused.items() if is_there):
        raise row.fault(f"it has {what}, which heatlab does not model")
    volts = 10 * steps * row.number("tap_step_percent", 0) * row.number(f"vn_{side}_kv")
    fixed = {"tap_min": -1, "tap_nom": 0, "tap_max": 1, "tap_side": int(side == "lv")}
    return fixed | {"tap_pos": 1 if volts > 0 else -1, "tap_size": abs(volts)}


def _place(cells: dict[str, Any]) -> dict[str, Any]:
    """Return a bus's `x` and `y`, if it has them. They serve only the drawing."""
    with suppress(TypeError, LookupError, ValueError):
        given = (
            _unpacked(cells["geo"])["coordinates"] if "geo" in cells else (cells["x"], cells["y"])
        )
        return {"x": float(given[0]), "y": float(given[1])}
    return {}
