"""What a home did: the log that its calibration takes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import DAY_S, STEP_S

if TYPE_CHECKING:
    import pandas as pd

_NEEDED = ("measured_c", "outdoor_c", "power_w")
_OF_DEVICES = ("tank_heat_w", "load_w", "pv_w", "battery_w")  # 0 in a home that lacks them
_RECORDED = (
    *_NEEDED,
    *_OF_DEVICES,
    "ghi_w_m2",
    "heat_w",
    "supply_c",
    "tank_c",
    "backup_w",
    "grid_w",
)


@dataclass(frozen=True, eq=False, kw_only=True)
class HomeLog:
    """A regular grid of a record's columns. NaN is a gap, and None a column that was not logged.

    Powers, weather and `supply_c` are means over a row. Other temperatures are at its start.
    """

    start_s: int = 0
    step_s: int = STEP_S
    timezone: str | None = None  # of the people's clock
    measured_c: Floats
    outdoor_c: Floats
    power_w: Floats  # of the heat pump with its backup element, for the zones and the tank
    ghi_w_m2: Floats | None = None
    heat_w: Floats | None = None  # to the zones, net of defrosts
    tank_heat_w: Floats | None = None
    supply_c: Floats | None = None
    tank_c: Floats | None = None
    backup_w: Floats | None = None
    setpoint_c: Floats | None = None
    load_w: Floats | None = None
    pv_w: Floats | None = None
    grid_w: Floats | None = None
    battery_w: Floats | None = None
    hot_water: Floats | None = None  # the share of a row's `power_w` that went to the tank
    defrosts: Bools | None = None  # the rows that have one
    # For a column that is known only by the day or so: the number of each row's span. All rows of
    # a span hold its mean. `hot_water` has the spans of `power_w`.
    spans: Mapping[str, Ints] = field(default_factory=dict)

    @classmethod
    def of_steps(cls, steps: "pd.DataFrame", timezone: str | None) -> Self:
        """Return a run's sound rows, in which `hot_water.separated` has yet to find the tank's."""
        from heatlab.twin.records.quality import is_sound  # these need pandas
        from heatlab.twin.records.steps import times_s_of

        times_s, sound = times_s_of(steps), np.asarray(is_sound(steps["quality"]))
        rows, columns = (times_s - times_s.min()) // STEP_S, dict[str, Any]()
        for name in steps.columns.intersection(list(_RECORDED)):
            values = np.full(rows.max() + 1, np.nan)
            values[rows[sound]] = steps[name].to_numpy(float)[sound]
            if (np.nan_to_num(values) if name in _OF_DEVICES else np.isfinite(values)).any():
                columns[name] = values
        if lacking := [name for name in _NEEDED if name not in columns]:
            raise InputError(f"none of its sound rows has {' or '.join(lacking)}")
        return cls(start_s=int(times_s.min()), timezone=timezone, **columns)

    def __len__(self) -> int:
        return len(self.measured_c)

    @property
    def times_s(self) -> Ints:
        return self.start_s + self.step_s * np.arange(len(self), dtype=np.int64)

    @property
    def days(self) -> float:
        return len(self) * self.step_s / DAY_S

    def rows(self, part: slice) -> Self:
        """Return a stretch of the log."""
        changes: dict[str, Any] = {}
        for name, values in ((each.name, getattr(self, each.name)) for each in fields(self)):
            if isinstance(values, np.ndarray):
                changes[name] = values[part]
            elif isinstance(values, Mapping):
                changes[name] = {key: column[part] for key, column in values.items()}
        start_s = self.start_s + self.step_s * part.indices(len(self))[0]
        return replace(self, start_s=start_s, **changes)
