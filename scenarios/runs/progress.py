"""Showing how far a run has come."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from heatlab.twin.clock import STEPS_PER_DAY
from heatlab.twin.log import say

_LINE_EVERY_S = 10


@contextmanager
def showing_progress(
    steps: int, wording: Callable[[int], str] | None = None
) -> Iterator[Callable[[int], None]]:
    """Give a function that takes the steps done: a bar on a terminal, or else a line at times."""

    def in_days(done: int) -> str:
        return f"{done / STEPS_PER_DAY:.1f} of {steps / STEPS_PER_DAY:.1f} days"

    words = wording or in_days
    console = Console(stderr=True)
    if console.is_terminal and not console.is_jupyter:
        columns = TextColumn("{task.description}"), BarColumn(), TimeRemainingColumn()
        with Progress(*columns, console=console, transient=True, auto_refresh=False) as bar:
            task = bar.add_task("preparing", total=steps)
            yield lambda done: bar.update(
                task, completed=done, description=words(done), refresh=True
            )
        return
    due_s = time.monotonic()

    def tell(done: int) -> None:
        nonlocal due_s
        if time.monotonic() >= due_s or (done == steps and due_s < math.inf):
            due_s = time.monotonic() + _LINE_EVERY_S if done < steps else math.inf
            say(words(done))

    yield tell
