"""The worker that runs a controller: a lab's, or a run's with `process = true`."""

import copy
import threading
from contextlib import suppress

from heatlab.controllers.base import Briefing, FleetBriefing, Observation, Outlook
from heatlab.controllers.proxy import Message
from heatlab.controllers.registry import Checked, plain_map, plain_plan, replanned
from heatlab.twin.core.errors import HeatlabError
from heatlab.twin.core.held_classes import hold_pickled
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import QUARTER_S, Span
from heatlab.twin.core.worker import Channel
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.nameplate import Nameplate
from heatlab.twin.home.tariff import Objective
from heatlab.twin.records.checkpoints import as_text, from_text, pack


class _Host:
    """While a controller plans beside the loop, a copy of it with the old plan answers."""

    def __init__(self) -> None:
        self._planning: threading.Thread | None = None
        self._stand_in: Checked | None = None
        self._missed: list[Observation] = []
        self._planned: Message = {}

    def build(self, tables: Message, state: str | None) -> Message:
        hold_pickled(tables["classes"])
        span, comfort = parse(Span, tables["span"]), parse(Comfort, tables["comfort"])
        self._timezone, self._band = span.timezone, comfort.band()
        zones = tables.get("zones", {})  # only a home's lab gives them
        self._zones = {name: parse(Comfort, keys).band() for name, keys in zones.items()}
        home = tables["home"] and Nameplate.model_validate_json(tables["home"])
        if fleet := tables["fleet"]:
            plates = tuple(map(Nameplate.model_validate_json, fleet["nameplates"]))
            fleet = FleetBriefing(**fleet | {"nameplates": plates})
        briefing = Briefing.of(span, comfort, parse(Objective, tables["objective"]), home, fleet)
        told = tables["name"], tables["type"], briefing, tables["settings"]
        self._controller = Checked(*told)
        try:
            if state is not None:
                self._controller.load_state(from_text(state))
        except HeatlabError as error:
            self._controller = Checked(*told)
            return {"state_error": str(error)}
        if state is not None:
            with suppress(HeatlabError):  # it is only for the status page
                return {"policy_map": plain_map(self._controller, span.start_s)}
        return {}

    def act(self, time_s: int, seen: Message) -> Message:
        news, observation = self._catch_up(), Observation(**seen)
        if self._planning:
            self._missed.append(observation)
        try:
            news["requested"] = self._in_force().act(observation)
        except HeatlabError as error:
            return news | {"error": str(error)}
        if self._zones and time_s % QUARTER_S == 0:  # it may plan anew in any `act`
            with suppress(HeatlabError):  # it is only for the status page
                news["plan"] = plain_plan(self._in_force(), time_s)
        return news

    def act_for_all(self, time_s: int, seen: str) -> Message:
        return {"requested": as_text(pack(self._controller.act(Observation(**from_text(seen)))))}

    def remarks(self, time_s: int) -> Message:
        return {"remarks": self._controller.remarks(time_s)}

    def replan(self, time_s: int, feeds: Message, beside: bool = False) -> Message:
        outlook = Outlook.of(time_s, self._timezone, self._band, self._zones, **feeds)
        if not beside:
            return self._plan(outlook)
        with suppress(Exception):  # it may hold a solver or a socket
            self._stand_in = copy.deepcopy(self._controller)
        self._planning = threading.Thread(
            target=lambda: self._planned.update(self._plan(outlook)), name="replan", daemon=True
        )
        self._planning.start()
        return {}

    def save(self, time_s: int) -> Message:
        state = self._in_force().packed_state(time_s)
        return {"state": state and as_text(state)}

    def load(self, state: str) -> Message:
        self._controller.load_state(from_text(state))
        return {}

    def plan_for(self, outlook: str) -> Message:
        self._controller.replan(Outlook(**from_text(outlook)))
        return {}

    def picture(self, time_s: int) -> Message:
        policy = self._controller.policy_map(time_s)
        return {"arrays": policy and as_text(pack(vars(policy)))}

    def plan(self, time_s: int) -> Message:
        plan = self._controller.plan(time_s)
        return {"arrays": plan and as_text(pack(vars(plan)))}

    def _plan(self, outlook: Outlook) -> Message:
        try:
            return {"planned": replanned(self._controller, outlook, with_map=True)}
        except HeatlabError as error:
            return {"plan_error": str(error)}

    def _in_force(self) -> Checked:
        if not self._planning:
            return self._controller
        if self._stand_in is None:
            raise HeatlabError("it is still planning, and cannot be copied to answer meanwhile")
        return self._stand_in

    def _catch_up(self) -> Message:
        if self._planning is None or self._planning.is_alive():
            return {}
        for observation in self._missed:
            with suppress(HeatlabError):
                self._controller.act(observation)
        news = self._planned
        self._planning, self._stand_in, self._missed, self._planned = None, None, [], {}
        return news


if __name__ == "__main__":
    host = _Host()
    Channel().answer_each(lambda call, **arguments: getattr(host, call)(**arguments))
