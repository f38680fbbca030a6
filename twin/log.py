"""Lines for whoever watches a run. A full disk or a closed pipe must not end that run."""

import sys
from contextlib import suppress

from heatlab.twin.redaction import scrubbed


def say(message: str) -> None:
    """Write a line to standard error."""
    with suppress(OSError, ValueError):
        print(scrubbed(message), file=sys.stderr, flush=True)


def warn(message: str) -> None:
    """Write a warning to standard error."""
    say(f"warning: {message}")
