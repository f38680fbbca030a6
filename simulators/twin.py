"""The box of the follower, which tracks a running room and flags drift."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from heatlab.simulators.base import Entity, Now, Ports, StepSimulator
from heatlab.twin.core.layout import Layout, Signals
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import Span
from heatlab.twin.home.guard import Comfort
from heatlab.twin.records.checkpoints import as_text, from_text, pack
from heatlab.twin.records.estimates import FAULT, Estimate, append_estimate, begin_estimates
from heatlab.twin.records.folder import RunFolder, append_event

_SEEN = ("measured_c", "outdoor_c", "ghi_w_m2", "was_on")
_TOLD = ("estimate_c", "error_k", "drifting")


class Followed:
    """What the follower asks of the run that it watches. A lab has more to it than a simulation."""

    def rewound_state(self) -> Any:
        """Return the follower's state as the record has it, once rows have been set aside."""
        return None

    def heated(self, was_on: Any) -> Any:
        """Return the share of their full output that the heaters gave in the step before."""
        return was_on

    def alarm(self, time_s: int, kind: str, message: str) -> None:
        """Hear that a drift has begun or ended."""


class _Twin(Entity):
    """It only watches, so no fault of its own may end the run that it watches."""

    params = ("name", "folder", "comfort", "_state", "_followed")
    _state: Any  # to load at the next step

    def __init__(
        self,
        span: Span,
        name: str,
        folder: str | None = None,
        comfort: dict[str, Any] | None = None,
        _state: Any = None,
        _followed: Followed | None = None,
    ) -> None:
        self._cooling = parse(Comfort, comfort or {}, table="comfort").cooling
        self._name, self._run = name, None if folder is None else RunFolder(Path(folder))
        self._followed = _followed or Followed()
        self._begin(_state)

    @staticmethod
    def ports(layout: Layout) -> Ports:
        return Ports((*_SEEN, "valid"), (*_TOLD, "twin_state"))

    def step(self, now: Now, signals: Signals) -> Signals:
        if now.is_repeated:
            return dict.fromkeys((*_TOLD, "twin_state"))
        if now.is_rewound:
            self._begin(self._followed.rewound_state())
        signals["was_on"] = self._followed.heated(signals.get("was_on"))
        saved, estimate, event = None, Estimate(), None
        try:
            if (state := self._state) is not None:
                self._state, is_packed = None, isinstance(state, str)
                self._follower.load_state(from_text(state) if is_packed else state)
            if now.checkpoints:
                saved = as_text(pack(self._follower.save_state()))
            estimate, event = self._follower.step(now.time_s, _seen(signals))
            self._has_failed = False
        except Exception as error:
            if not self._has_failed:
                event = FAULT, f"The twin failed, and learns the room anew: {error!r}"
            self._begin(None)
            self._has_failed = True
        with suppress(Exception):  # the recorder is the one to tell of a full disk
            self._record(now.time_s, estimate, event)
        if event is not None and event[0] != FAULT:
            self._followed.alarm(now.time_s, *event)
        return {name: getattr(estimate, name) for name in _TOLD} | {"twin_state": saved}

    def _begin(self, state: Any) -> None:
        from heatlab.twin.estimation.drift import Follower  # numba is slow to import

        self._follower, self._state = Follower(self._cooling), state
        self._is_recording = self._has_failed = False

    def _record(self, time_s: int, estimate: Estimate, event: tuple[str, str] | None) -> None:
        if self._run is None:
            return
        folder = self._run.path / self._name
        if not self._is_recording:
            begin_estimates(folder, time_s)
        self._is_recording = False  # until the row is whole
        append_estimate(folder, time_s, estimate)
        self._is_recording = True
        if event is not None:
            append_event(self._run.events_path(self._name), time_s, *event)


def _seen(signals: Signals) -> Any:
    values = tuple(signals.get(name) for name in _SEEN)
    is_whole = all(value is not None and math.isfinite(value) for value in values)
    return values if is_whole and signals.get("valid", True) else None


class TwinSimulator(StepSimulator):
    """Estimates a room from its readings, and flags drift. With a `folder`, it records both there.

    Connect the heater's `on` to `was_on`, time-shifted.

    Parameters
    ----------
    comfort : dict, optional
        The scenario's table of this name.
    folder : str, optional
        Where it writes `NAME/twin.csv` and its events.

    Attributes
    ----------
    measured_c, outdoor_c, ghi_w_m2 : float
        Input. The sensor's reading and the weather, in °C and W/m².
    was_on : bool
        Input. Whether the heater ran in the step before.
    valid : bool
        Input. False if the readings must not be learned from. It is optional.
    estimate_c, error_k : float or None
        Output. The estimated temperature in °C, and its error in K. None until it has learned.
    drifting : bool
        Output. Whether the room no longer behaves as it did.

    Examples
    --------
    >>> import heatlab
    >>> box = heatlab.TwinSimulator()
    >>> _ = box.init("Twin", 300, start="2024-12-01", days=1)
    >>> _ = box.create(1, "Twin", name="a")
    >>> given = {"measured_c": 21.0, "outdoor_c": 5.0, "ghi_w_m2": 0.0, "was_on": False}
    >>> _ = box.step(0, {"a": {key: {"source": value} for key, value in given.items()}}, 1)
    >>> found = box.get_data({"a": []})["a"]
    >>> found["estimate_c"], found["drifting"]
    (None, False)
    """

    model, entity = "Twin", _Twin
