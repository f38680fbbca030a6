"""What the agent of a whole fleet sees and answers, in the environment and as a coordinator."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from heatlab.controllers.base import Briefing, Coordinator, Observation, Outlook, Request, State
from heatlab.scenarios.gym.policy import SEEN, Bounds, Features, Vector, asked
from heatlab.twin.core.layout import Layout
from heatlab.twin.core.time import QUARTER_S, STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR
from heatlab.twin.home.nameplate import Nameplate

_SHARE_W = 1e5  # the most that a home's share of the feeder shows, as it does without a limit
_HOURS = range(0, STEPS_PER_DAY, STEPS_PER_HOUR)


class FleetFeatures:
    """A row for each home: what a single one shows, and then its share of the feeder's figures."""

    def __init__(self, briefing: Briefing) -> None:
        assert briefing.fleet is not None
        self._homes = briefing.fleet.homes
        self._own = Features(_largest(briefing), briefing.timezone)
        self._feeder: State = {"issued_s": 0, "limit_w": np.zeros(0), "quarter_w": 0.0}

    def bounds(self, layout: Layout) -> dict[str, Bounds]:
        """Return the lowest and the highest value of each feature, by its name."""
        shares = dict.fromkeys(("feeder_w", "feeder_quarter_w"), (-_SHARE_W, _SHARE_W))
        shares |= {f"limit_w+{hour}h": (0.0, _SHARE_W) for hour in range(len(_HOURS))}
        return self._own.bounds(layout) | shares

    def look_ahead(self, outlook: Outlook) -> None:
        """Take in a replan's outlook."""
        self._own.look_ahead(outlook)
        self._feeder |= {"issued_s": int(outlook.time_s[0]), "limit_w": outlook.limit_w}

    def of(self, seen: Observation) -> Vector:
        """Take in an observation. What is not known, as beyond an outlook, is zero."""
        own = self._own.of({name: getattr(seen, name) for name in SEEN}, seen.readings)
        feeder, load_w = self._feeder, float(np.nansum(seen.readings.get("grid_w", seen.power_w)))
        so_far_w = feeder["quarter_w"] + load_w * STEP_S / QUARTER_S
        feeder["quarter_w"] = so_far_w if seen.time_s % QUARTER_S else 0.0
        steps = (seen.time_s - feeder["issued_s"]) // STEP_S + np.array(_HOURS)
        limit_w = np.append(feeder["limit_w"], 0.0)[np.clip(steps, -1, len(feeder["limit_w"]))]
        shares_w = np.r_[load_w, feeder["quarter_w"], limit_w] / self._homes
        shares_w = shares_w.clip(-_SHARE_W, _SHARE_W).astype(np.float32)
        return np.hstack([own, np.broadcast_to(shares_w, (self._homes, len(shares_w)))])

    def save_state(self) -> State:
        """Return what it remembers."""
        return self._own.save_state() | {"feeder": dict(self._feeder)}

    def load_state(self, state: State) -> None:
        """Take what `save_state` returned."""
        self._own.load_state(state)
        self._feeder = dict(state["feeder"])


def _largest(briefing: Briefing) -> Nameplate | None:
    """Return a nameplate with each device that any home has, at a size that bounds them all."""
    assert briefing.fleet is not None
    if not (plates := briefing.fleet.nameplates):
        return None

    def largest(device: str, *keys: str) -> Any:
        each = [own for plate in plates if (own := getattr(plate, device))]
        most = {key: max((getattr(own, key) for own in each), default=0) for key in keys}
        return each[0].model_copy(update=most) if each else None

    ranges = briefing.fleet.actions.items()
    return plates[0].model_copy(
        update={
            "actions": {name: [least.min(), most.max()] for name, (least, most) in ranges},
            "heat_pump": largest("heat_pump", "heat_w", "backup_w"),
            "battery": largest("battery", "capacity_kwh", "power_w"),
            **{device: largest(device) for device in ("tank", "pv")},
        }
    )


def fleet_request(action: Any, briefing: Briefing) -> Any:
    """Return an action of the environment as a coordinator answers it. A dict is that already."""
    assert briefing.fleet is not None
    if briefing.home is None or action is None or isinstance(action, Mapping):
        return action
    return asked(action, briefing.fleet, (briefing.fleet.homes,))


class FleetPolicy(Coordinator):
    """A coordinator that sees what a fleet's environment shows. Only `choose` must be written.

    Parameters
    ----------
    briefing
        What every coordinator is told at the start. A subclass may take settings after it.

    Examples
    --------
    >>> import heatlab
    >>> class Cautious(heatlab.FleetPolicy):
    ...     def choose(self, features):
    ...         return features[:, 0] < 20.5  # each room's measured temperature
    >>> keys = {"days": 0.25, "fleet.homes": 5, "controllers": [Cautious]}
    >>> len(heatlab.run("demo", keys, progress=False).homes("Cautious"))
    5
    """

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        self._features = FleetFeatures(briefing)

    def choose(self, features: Vector) -> Any:
        """Return an action of the environment, which has a row for each home.

        Parameters
        ----------
        features
            A row for each home, with the columns of the environment's `feature_names`: those of a
            single room or home, and then the feeder's load and limit divided by the homes [W].
        """
        raise NotImplementedError("a policy needs its own choose(features)")

    def act(self, observation: Observation) -> Request:
        return fleet_request(self.choose(self._features.of(observation)), self.briefing)

    def replan(self, outlook: Outlook) -> None:
        self._features.look_ahead(outlook)

    def save_state(self) -> State:
        return self._features.save_state()

    def load_state(self, state: State) -> None:
        self._features.load_state(state)
