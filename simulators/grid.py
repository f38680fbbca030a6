"""The box of the grid. It takes each home's power, solves the flow, and never acts back."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from heatlab.simulators.base import Entity, Now, Ports, StepSimulator
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.layout import Layout, Signals
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import Span, iso
from heatlab.twin.core.user_code import shown
from heatlab.twin.grid.flow import DivergedError, PowerFlow
from heatlab.twin.grid.network import GridTable
from heatlab.twin.records.checkpoints import as_text, pack
from heatlab.twin.records.grid import FLOWS, LAYOUT, WORST, append_flow, write_elements

_MOST_HOMES = 20_000


class _Grid(Entity):
    params = ("name", "homes", "grid", "buses", "folder", "_state")

    def __init__(
        self,
        span: Span,
        name: str,
        homes: int = 0,
        grid: dict[str, Any] | None = None,
        buses: Sequence[str | int] = (),
        folder: str | None = None,
        _state: dict[str, Floats] | None = None,
    ) -> None:
        self._homes, self._last_step = homes or len(buses), span.steps - 1
        if self._homes not in range(1, _MOST_HOMES + 1) or len(buses) not in (0, self._homes):
            raise InputError(
                f"Grid: give homes, from 1 to {_MOST_HOMES:,}, or buses with one for each home"
            )
        table = parse(GridTable, grid or {}, table="grid")
        self._flow = PowerFlow(table, int(self._homes), list(map(str, buses)))
        self._elements, self._is_written = self._flow.elements(), True
        self._worst = _state or {key: np.full(len(self._elements), np.nan) for key in WORST}
        self._folder = None if folder is None else Path(folder, name)
        if self._folder:
            if (self._folder / FLOWS).exists() and _state is None:
                raise InputError(f"{self._folder / FLOWS} already exists; choose another folder")
            self._folder.mkdir(parents=True, exist_ok=True)

    @staticmethod
    def ports(layout: Layout) -> Ports:
        of_rooms = ("power_w",) * ("grid_w" not in layout.names)
        return Ports(("grid_w",), (*LAYOUT.names, "homes_voltage_pu"), of_rooms, ("grid_state",))

    def step(self, now: Now, signals: Signals) -> Signals:
        homes_w = self._checked(signals["power_w" if "power_w" in signals else "grid_w"])
        saved = as_text(pack(self._worst)) if now.checkpoints else None
        try:
            flow = self._flow.solve(homes_w)
        except DivergedError as error:
            raise DivergedError(f"{error} (at {iso(now.time_s)})") from None
        voltage_pu, percent = flow.voltage_pu, flow.loading_percent
        buses, worst = slice(len(voltage_pu)), self._worst
        for key, part, keep, values in (
            ("peak_percent", slice(len(voltage_pu), None), np.fmax, percent),
            ("lowest_voltage_pu", buses, np.fmin, voltage_pu),
            ("highest_voltage_pu", buses, np.fmax, voltage_pu),
        ):
            worst[key][part] = keep(worst[key][part], values)
        is_transformer, watched_pu = self._flow.is_transformer, voltage_pu[self._flow.is_watched]
        row = {
            "supply_w": flow.supply_w,
            "losses_w": flow.losses_w,
            "transformer_percent": float(np.fmax.reduce(percent[is_transformer], initial=np.nan)),
            "line_percent": float(np.fmax.reduce(percent[~is_transformer], initial=np.nan)),
            "lowest_voltage_pu": float(watched_pu.min()),
            "highest_voltage_pu": float(watched_pu.max()),
        }
        if self._folder:
            append_flow(self._folder, now.time_s, row)
            self._is_written = False
            if now.checkpoints or now.step in (0, self._last_step):
                self._write()
        return row | {"homes_voltage_pu": voltage_pu[self._flow.home_rows], "grid_state": saved}

    def close(self) -> None:
        if not self._is_written:
            with suppress(OSError):  # a full disk has ended the run, with an error of its own
                self._write()

    def _checked(self, given: Any) -> Floats:
        with suppress(TypeError, ValueError):
            homes_w = np.broadcast_to(np.asarray(given, float), self._homes)
            if np.isfinite(homes_w).all() and np.size(given) == self._homes:
                return homes_w
        raise InputError(
            f"Grid: grid_w should hold a number for each of {self._homes:,} homes, "
            f"not {shown(given)}"
        )

    def _write(self) -> None:
        assert self._folder is not None
        worst = {key: values.round(6) for key, values in self._worst.items()}
        write_elements(self._folder, self._elements.assign(**worst))
        self._is_written = True


class GridSimulator(StepSimulator):
    """Solves a balanced power flow through a low-voltage network. It needs the extra ``grid``.

    Parameters
    ----------
    homes : int
        How many homes draw from it. They take the places of its loads.
    buses : list, optional
        Or the name or index of each home's bus.
    grid : dict, optional
        The scenario's table of this name. Without a `file`, the network is synthetic.
    folder : str, optional
        Where it writes `NAME/grid.csv` and `NAME/grid_elements.csv`.

    Attributes
    ----------
    grid_w : list of float
        Input. What each home draws in W. An export is negative.
    supply_w, losses_w : float
        Outputs. What the whole network takes in, and what it loses, in W.
    transformer_percent, line_percent : float
        Outputs. The highest current of any transformer and any line, in percent of its rating.
    lowest_voltage_pu, highest_voltage_pu : float
        Outputs. The extremes over the low-voltage buses, as shares of their rated voltage.
    homes_voltage_pu : numpy.ndarray
        Output. The voltage at each home, in the same unit.

    Examples
    --------
    >>> import heatlab
    >>> box = heatlab.GridSimulator()
    >>> _ = box.init("Grid", 300, start="2024-12-01", days=1)
    >>> _ = box.create(1, "Grid", name="a", homes=100)
    >>> _ = box.step(0, {"a": {"grid_w": {"source": [3000.0] * 100}}}, 1)
    >>> box.get_data({"a": []})["a"]["transformer_percent"] > 100
    True
    """

    model, entity = "Grid", _Grid
