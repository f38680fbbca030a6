"""The rule for gaps: short ones are filled with the last value, long ones are refused."""

import math
from collections.abc import Sequence

from heatlab.twin.clock import iso
from heatlab.twin.data.context import Context, counted, duration
from heatlab.twin.data.series import Gap

_MOST_LISTED = 5
SUSPECT = "these values are taken as missing"


def dates_of(gaps: Sequence[Gap], count: int | None = None) -> str:
    """Spell the first few gaps, of `count` if these are not all."""
    count = count or len(gaps)
    spelt = [
        f"{iso(gap.start_s)} to {iso(gap.end_s)} ({duration(gap.length_s)})"
        for gap in gaps[:_MOST_LISTED]
    ]
    more = f" and {count - _MOST_LISTED:,} more" if count > _MOST_LISTED else ""
    return ", ".join(spelt) + more


def filled(quantity: str, gaps: Sequence[Gap]) -> str:
    return f"{quantity}: {counted(len(gaps), 'gap')} filled with the last value: {dates_of(gaps)}"


def refused(quantity: str, gaps: Sequence[Gap], context: Context) -> str:
    minutes = math.ceil(max(gap.length_s for gap in gaps) / 60)
    return (
        f"{quantity} has {counted(len(gaps), 'gap')} of over {context.hints.max_gap_minutes:g} "
        f"minutes: {dates_of(gaps)}; to hold the last value that long, "
        f"give {context.setting('max_gap_minutes', minutes)}"
    ) + causes(quantity, context)


def causes(quantity: str, context: Context) -> str:
    """Return the notes on values that were left out, for a refusal that they may have led to."""
    return "".join(f" ({n})" for n in context.notes if n.startswith(quantity) and SUSPECT in n)
