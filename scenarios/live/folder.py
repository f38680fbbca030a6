"""A lab's folder: made at the first start, and taken up again at every later one."""

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from heatlab.scenarios.live.scenario import live_of
from heatlab.scenarios.run.folder import first_summary
from heatlab.scenarios.run.inputs import habits_provenance
from heatlab.scenarios.schema.files import as_toml, find, stored_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import locked, write_atomically
from heatlab.twin.core.time import as_datetime, file_stamp
from heatlab.twin.core.toml import read_values
from heatlab.twin.feeds.arrivals import Feeds
from heatlab.twin.live.operator import lock_path, mode_path
from heatlab.twin.live.record import Keeper
from heatlab.twin.live.state import PRIVATE, StateFile
from heatlab.twin.records.folder import RunFolder

Values = dict[str, Any]
_SWITCH_S = 120


def lab_folder(scenario_name: str | Path, out: Path | None) -> Path:
    """Return where a scenario's lab is, so that the same command finds it again."""
    if out:
        return out.expanduser()
    scenario_path = Path(scenario_name)
    with suppress(InputError):  # its lab may have outlived it
        scenario_path = find(scenario_name)
    if scenario_path.name == "scenario.toml" and lock_path(scenario_path.parent).exists():
        return scenario_path.parent
    return Path("runs", f"{scenario_path.stem}-live")


@contextmanager
def held(path: Path) -> Iterator[RunFolder]:
    """Hold a folder that is new, empty or a lab's. A start that is refused leaves nothing in it."""
    folder, private = RunFolder(path.absolute()), path / PRIVATE
    is_new, is_first = not path.exists(), not lock_path(path).exists()
    try:
        names = set() if is_new else {entry.name for entry in path.iterdir()} - {"lost+found"}
        if is_first and names and (names != {PRIVATE} or any(private.iterdir())):
            raise InputError(f"{path} already exists and is no lab's; choose another with --out")
        private.mkdir(parents=True, exist_ok=True)
        lock_path(path).open("ab").close()
    except OSError as error:
        raise InputError(f"{path}: cannot use the folder ({error.strerror})") from None
    with _after_any_switch(path):
        try:
            yield folder
        finally:
            if is_first and not folder.scenario_path.exists():
                shutil.rmtree(private, ignore_errors=True)
                with suppress(OSError):
                    if is_new:
                        path.rmdir()


@contextmanager
def _after_any_switch(path: Path) -> Iterator[None]:
    """Lock the lab. `heatlab switch` may have it for a while, to reach the heaters itself."""
    deadline_s = time.monotonic() + _SWITCH_S
    with ExitStack() as stack:
        with ExitStack() as turn:
            while mode_path(path).is_file() and time.monotonic() < deadline_s:
                with suppress(InputError):
                    turn.enter_context(locked(mode_path(path), ""))
                    break
                time.sleep(0.1)
            if_busy = f"{path}: a running heatlab already drives this lab"
            stack.enter_context(locked(lock_path(path), if_busy))
        yield


def earlier_values(folder: RunFolder) -> Values:
    """Return the scenario of the last start, unchecked; nothing if no step was ever begun."""
    has_begun = folder.summary_path.exists() or StateFile(folder.path / PRIVATE).found
    return read_values(folder.scenario_path) if has_begun else {}


def as_continued(scenario: Scenario, earlier: Values, folder: RunFolder) -> Scenario:
    """Return the scenario with the lab's own start, if it can go on from the earlier one."""
    if not earlier:
        return scenario
    (name, table), live = next(iter(scenario.controller.items())), live_of(scenario)
    try:
        start = as_datetime(earlier["start"])
        erred_anew = not earlier["weather"].get("forecast_correlation")
        kind = earlier["controller"].get(name, {}).get("type", "")
        lasting = {
            "its controller": kind.rpartition(":")[2] == table.type.rpartition(":")[2],
            "the zones, devices or steering of its home": _keeps_its_columns(scenario, folder),
            "comfort.mode": earlier["comfort"]["mode"] == scenario.comfort.mode,
            "live.emulator": ("emulator" in earlier["live"]) == (live.emulator is not None),
            "start": live.emulator is None or start == scenario.start,
        }
    except (LookupError, ValueError, AttributeError, TypeError):
        raise InputError(f"{folder.scenario_path}: not the scenario as the lab wrote it") from None
    for what in (what for what, is_same in lasting.items() if not is_same):
        raise InputError(
            f"{folder.path} cannot go on with a change of {what}; choose another folder with --out"
        )
    next_s = StateFile(folder.path / PRIVATE).found.get("next_s", start.timestamp())
    start = min(start, datetime.fromtimestamp(next_s, UTC))  # its first start was misdated
    weather = scenario.weather
    if erred_anew and "forecast_correlation" not in weather.model_fields_set:
        weather = weather.model_copy(update={"forecast_correlation": 0})  # it goes on as it began
    return scenario.model_copy(update={"start": start, "weather": weather})


def _keeps_its_columns(scenario: Scenario, folder: RunFolder) -> bool:
    """Tell whether its rows fit under those that are there. A damaged scenario does not tell."""
    before = read_values(folder.scenario_path)
    if "home" not in before or scenario.home is None:
        return "home" not in before and scenario.home is None
    try:
        return stored_scenario(folder).layout().names == scenario.layout().names
    except InputError:
        return True


def lay_out(keeper: Keeper, scenario: Scenario, provenance: Values, earlier: Values) -> None:
    """Write the scenario and the summary. Only a first start needs room on the disk for them."""
    folder, text = keeper.folder, as_toml(scenario, keeper.folder.path)
    try:
        if earlier and (before := folder.scenario_path.read_text(encoding="utf-8")) != text:
            kept = folder.path / PRIVATE / f"scenario-until-{file_stamp(keeper.next_s)}.toml"
            if not kept.exists():
                write_atomically(kept, before)
            where = kept.relative_to(folder.path).as_posix()
            keeper.tell(keeper.next_s, "settings", f"The scenario has changed; it was {where}.")
        write_atomically(folder.scenario_path, text)
        for path in (folder.inputs, keeper.steps_path.parent):
            path.mkdir(exist_ok=True)
        folder.replans_path(keeper.name).touch()
        keeper.spool.flush()
        summary = first_summary(folder, scenario, provenance)
        with suppress(InputError, KeyError):  # there is none yet, or it was damaged
            summary["run_id"] = folder.summary()["run_id"]
        folder.write_summary(summary | {"live": {"emulated": bool(live_of(scenario).emulator)}})
    except OSError:
        if not earlier:
            raise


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
    return found | (habits_provenance(s) if live_of(s).emulator else {})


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
