"""A replan, and its line in `replans.jsonl`."""

import time
from typing import Any

from heatlab.controllers.guard import Guarded
from heatlab.controllers.protocol import Outlook
from heatlab.twin.clock import iso


def replanned(controller: Guarded, outlook: Outlook, with_map: bool) -> dict[str, Any]:
    """Let a controller plan anew, and return the record of that."""
    time_s, began_s = int(outlook.time_s[0]), time.perf_counter()
    controller.replan(outlook)
    record = {"time": iso(time_s), "duration_s": round(time.perf_counter() - began_s, 6)}
    policy = plain_map(controller, time_s) if with_map else None
    return record | ({"policy_map": policy} if policy else {})


def plain_map(controller: Guarded, time_s: int) -> dict[str, Any] | None:
    """Return the policy map of the plan in force as JSON values, if there is one."""
    if (policy := controller.policy_map(time_s)) is None:
        return None
    return {
        "time_s": policy.time_s.tolist(),
        "indoor_c": policy.indoor_c.round(3).tolist(),
        "on": ["".join("01"[on] for on in row) for row in policy.on.tolist()],
    }
