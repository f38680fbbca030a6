"""The account of a lab's sources, which its summary keeps."""

from collections.abc import Callable
from contextlib import suppress

from heatlab.scenarios.live.folder import Values
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.errors import InputError
from heatlab.twin.feeds.arriving import Feeds
from heatlab.twin.records.folder import RunFolder


def provenance(scenario: Scenario, feeds: Feeds, folder: RunFolder) -> Values:
    """Return an entry for each table. One that is not read yet keeps what the last start found."""
    s, found, before = scenario, {}, {}
    with suppress(InputError, KeyError):  # there is no summary yet, or it was damaged
        before = folder.summary()["inputs"]
    sources = {"prices": s.prices, "weather": s.weather, "prices.estimate": s.prices.estimate}
    for table, source in (sources | {"objective.extra": s.objective.extra}).items():
        if source is None:
            continue
        origin = source.file.name if source.file else source.source or "fixed tariff"
        entry: Values = {"origin": origin, "sha256": "", "credit": None, "notes": []}
        # The lab's record of the prices does not name their market, and a what-if has to know it.
        entry["imbalance"] = source.source == "elia-imbalance"
        if series := feeds.series(table):
            entry = {key: getattr(series, key) for key in entry}
        elif before.get(table, {}).get("origin") == origin:
            entry |= before[table]
        found[table] = entry | {"synthetic": s.is_synthetic(source)}
    return found


def completing(scenario: Scenario, feeds: Feeds, folder: RunFolder) -> Callable[[], None]:
    """Return what adds a source to the summary once it is read, which a restart does not await."""
    told: set[str] = set()

    def complete() -> None:
        if arrived := {table for table in feeds.supplies if feeds.series(table)} - told:
            with suppress(InputError, OSError):  # the next step tries again
                inputs = provenance(scenario, feeds, folder)
                folder.write_summary(folder.summary() | {"inputs": inputs})
                told.update(arrived)

    return complete
