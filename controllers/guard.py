"""Calls into a controller, so that one that raises or answers nonsense is named, with the step."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from heatlab.controllers.custom.loading import describe, file_and_class, is_custom
from heatlab.controllers.past import Past
from heatlab.controllers.protocol import Briefing, Observation, Outlook, PolicyMap, State
from heatlab.controllers.registry import build
from heatlab.twin.clock import iso
from heatlab.twin.errors import HeatlabError, InputError
from heatlab.twin.records.state import pack
from heatlab.twin.redaction import scrubbed


class Guarded:
    """A controller whose every failure is a HeatlabError."""

    def __init__(
        self, name: str, kind: str, briefing: Briefing, settings: Mapping[str, Any]
    ) -> None:
        self._name, self._table = name, f"controller.{name}"
        self._path = file_and_class(kind)[0] if is_custom(kind) else None
        try:
            self._controller = build(kind, briefing, settings, self._table)
        except HeatlabError as error:
            error.args = (scrubbed(str(error)),)  # the user's code may raise one too
            raise
        except (Exception, SystemExit) as error:
            cause = describe(error, self._path)
            raise InputError(f"{self._table}: cannot be built: {cause}") from error

    def act(self, observation: Observation) -> bool:
        """Return the request."""
        answer = self._call(observation.time_s, self._controller.act, observation)
        if not isinstance(answer, int | np.integer | np.bool_) or answer not in (0, 1):
            cause = f"act answered {_shown(answer)}, not True or False"
            raise self._failure(observation.time_s, cause)
        return bool(answer)

    def replan(self, outlook: Outlook) -> None:
        """Let it plan anew."""
        self._call(int(outlook.time_s[0]), self._controller.replan, outlook)

    def packed_state(self, time_s: int) -> bytes | None:
        """Return its state in stored form, or None if it saves none."""
        state = self._call(time_s, self._controller.save_state)
        if state is None:
            return None
        if not isinstance(state, dict):
            raise self._failure(time_s, f"save_state answered {_shown(state)}, not a dict")
        try:
            return pack(state)
        except (TypeError, RecursionError) as error:
            raise self._failure(time_s, f"save_state: {scrubbed(str(error))}") from None

    def load_state(self, state: State) -> None:
        """Let it carry on from a saved state."""
        if past := Past.in_state(state):  # of a controller that saves none
            past.replay(self)
            return
        try:
            self._controller.load_state(state)
        except (Exception, SystemExit) as error:
            cause = describe(error, self._path)
            if isinstance(error, KeyError):
                lacking = scrubbed(str(error))
                cause = f"it lacks {lacking}; was it saved by another type of controller?"
            raise InputError(
                f"{self._table}.state: this controller cannot start from it: {cause}"
            ) from error

    def policy_map(self, time_s: int) -> PolicyMap | None:
        """Return the picture of its plan, if it has one."""
        policy = self._call(time_s, self._controller.policy_map)
        if policy is None:
            return None
        try:
            times_s, indoor_c = np.asarray(policy.time_s, int), np.asarray(policy.indoor_c, float)
            on = np.asarray(policy.on, bool)
            if on.shape == (*times_s.shape, *indoor_c.shape) and on.ndim == 2:
                return PolicyMap(time_s=times_s, indoor_c=indoor_c, on=on)
        except (AttributeError, TypeError, ValueError):
            pass
        raise self._failure(
            time_s, "policy_map must answer a PolicyMap with a row a time, a column a temperature"
        )

    def _call(self, time_s: int, method: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return method(*arguments)
        except (Exception, SystemExit) as error:
            name = getattr(method, "__name__", "it")
            raise self._failure(time_s, f"{name} raised {describe(error, self._path)}") from error

    def _failure(self, time_s: int, cause: str) -> HeatlabError:
        return HeatlabError(f"controller {self._name} failed at the step {iso(time_s)}: {cause}")


def _shown(answer: object) -> str:
    return scrubbed(repr(answer))[:60]
