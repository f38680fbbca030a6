"""Where a lab's news goes: its log, its webhook and its heartbeat."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing

from heatlab.scenarios.live.loading import live_of
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.lab.calling_out import Outbox, address_in
from heatlab.twin.lab.keeping import Keeper
from heatlab.twin.log import say

_WAITING_EVENTS = 200


def call_out(scenario: Scenario, keeper: Keeper, stack: ExitStack) -> Callable[[], None]:
    """Send each event to the log and the webhook. Return what beats after each step."""
    live = live_of(scenario)
    keeper.listeners.append(lambda event: say(f"{event['time']} {event['message']}"))
    if live.webhook_env:
        url = address_in(live.webhook_env, "live.webhook_env")
        webhook = stack.enter_context(closing(Outbox(url, _WAITING_EVENTS)))
        keeper.listeners.append(lambda event: webhook.send(posted(scenario, event)))
    if live.heartbeat_env:
        url = address_in(live.heartbeat_env, "live.heartbeat_env")
        return stack.enter_context(closing(Outbox(url, 1))).send
    return lambda: None


def posted(scenario: Scenario, event: Mapping[str, str]) -> dict[str, str]:
    """Return an event as the webhook gets it. Chat services show its `text`."""
    return {"lab": scenario.title, **event, "text": f"{scenario.title}: {event['message']}"}
