"""A made-up hamlet's network, in the format of pandapower's `to_json`."""

import copy
import json

_CABLE = {"r_ohm_per_km": 0.32, "x_ohm_per_km": 0.08, "c_nf_per_km": 250, "max_i_ka": 0.2}
_BUSES = {0: "supply", 1: "busbar", 5: "=mill", 6: "farm", 7: "barn", 8: "pond", 9: "ruin"}
HAMLET = {
    "bus": {
        index: {"name": name, "vn_kv": 0.4 if index else 20, "in_service": True}
        | {"geo": json.dumps({"type": "Point", "coordinates": [index, index % 3]})}
        for index, name in _BUSES.items()
    },
    "ext_grid": {0: {"bus": 0, "vm_pu": 1.01}},
    "trafo": {
        3: {"hv_bus": 0, "lv_bus": 1, "sn_mva": 0.05, "vn_hv_kv": 20, "vn_lv_kv": 0.41}
        | {"vk_percent": 4, "vkr_percent": 1.5, "pfe_kw": 0.2, "i0_percent": 0.5, "parallel": 2}
        | {"shift_degree": 150, "tap_side": "hv", "tap_neutral": 0, "tap_pos": 1, "df": 0.9}
        | {"tap_step_percent": 2.5, "tap_changer_type": "Ratio"}
    },
    "line": {
        0: _CABLE | {"from_bus": 1, "to_bus": 5, "length_km": 0.2, "parallel": 2, "name": "<b>"},
        1: _CABLE | {"from_bus": 5, "to_bus": 6, "length_km": 0.3, "df": 0.8},
        2: _CABLE | {"from_bus": 1, "to_bus": 8, "length_km": 0.1},
        3: _CABLE | {"from_bus": 8, "to_bus": 6, "length_km": 0.1},
        4: _CABLE | {"from_bus": 8, "to_bus": 9, "length_km": 0.1, "in_service": False},
    },
    "switch": {
        0: {"bus": 6, "element": 3, "et": "l", "closed": False},
        1: {"bus": 6, "element": 7, "et": "b", "closed": True},
    },
    "load": {
        0: {"bus": 5, "p_mw": 0.004, "q_mvar": 0.001},
        1: {"bus": 7, "p_mw": 0.006, "q_mvar": 0.002, "scaling": 0.5},
        2: {"bus": 8, "p_mw": 0.005, "q_mvar": 0.0},
        3: {"bus": 9, "p_mw": 0.009, "q_mvar": 0.0},
    },
    "sgen": {0: {"bus": 8, "p_mw": 0.002, "q_mvar": 0.0}},
}


def hamlet(path, **changes):
    """Write it, with cells changed as in `line={1: {"length_km": 2}}`. None empties a table."""
    tables = copy.deepcopy(HAMLET)
    for name, rows in changes.items():
        table = tables[name] = {} if rows is None else tables.get(name, {})
        for index, cells in (rows or {}).items():
            table[index] = table.get(index, {}) | cells
    net = {name: _frame(rows) for name, rows in tables.items()} | {"f_hz": 50}
    found = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": net}
    path.write_text(json.dumps(found), "utf-8")
    return path


def _frame(rows):
    columns = list(dict.fromkeys(column for cells in rows.values() for column in cells))
    data = [[cells.get(column) for column in columns] for cells in rows.values()]
    split = json.dumps({"columns": columns, "index": list(rows), "data": data})
    return {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": split}
