"""Calibrating a twin, from reading the log to writing what was found."""

import os
import shlex
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

from heatlab.scenarios.calibrate.findings import Findings
from heatlab.scenarios.calibrate.home_logs import HomeMeasurements
from heatlab.scenarios.calibrate.logs import Measurements, measurements_of
from heatlab.scenarios.calibrate.replay import Replay
from heatlab.scenarios.calibrate.sources import Options
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import draft_beside, locked, write_atomically
from heatlab.twin.data.reader import blamed_on
from heatlab.twin.data.source import Context, Hints
from heatlab.twin.estimation.twin_file import twin_as_toml
from heatlab.twin.records.influx_settings import InfluxDB

Draw = Callable[[Path, Findings, list[str]], object]
"""What writes the report of some findings, with this advice, to a path."""


@dataclass(frozen=True)
class Written:
    """What a calibration found, where that is, and what to do next."""

    twin: Path
    report: Path
    replay: Path | None
    findings: Findings
    advice: list[str]


class Keywords(Options, Hints):
    """The options of `heatlab.calibrate`."""

    influxdb: InfluxDB | None = None


def calibrated(
    logs: Sequence[str | Path],
    out: str | Path | None,
    options: Options,
    context: Context,
    server: InfluxDB | None,
    draw: Draw,
) -> Written:
    """Fit a twin to a log or a run folder. Its file, report and replay appear together."""
    if not logs:
        raise InputError("log: give at least one file")
    twin = _free_name(out)
    measured = measurements_of(logs, options, context, server)
    with blamed_on("InfluxDB" if server else measured.origin if logs[1:] else str(logs[0])):
        findings = _found(measured, context)
    replay = Replay.of(findings)
    report, folder = _companions(twin)
    advice = replay.advice(folder) if replay else _advice_without_dates(twin, findings)
    if not findings.verdict.fit_for_whatifs:
        advice = ["A run, a what-if or a study on this twin gives no savings."]
    _write(twin, findings, replay, advice, draw)
    return Written(twin, report, folder if replay else None, findings, advice)


def _found(measured: Measurements | HomeMeasurements, context: Context) -> Findings:
    """Calibrate. Heat that modulates and fits no room may be that of a floor or of radiators."""
    findings = Findings.of(measured, context.notes)
    if isinstance(measured, Measurements) and not findings.verdict.fit_for_whatifs:
        with suppress(InputError):
            if home := measured.as_home():
                other = Findings.of(replace(home, sha256=measured.sha256), context.notes)
                return other if other.verdict.fit_for_whatifs else findings
    return findings


def _companions(twin: Path) -> tuple[Path, Path]:
    """Return the paths of a twin's report and of its replay."""
    return twin.with_suffix(".html"), twin.with_name(f"{twin.stem}-replay")


def _taken(twin: Path) -> Path | None:
    return next((path for path in (twin, *_companions(twin)) if os.path.lexists(path)), None)


def _free_name(out: str | Path | None) -> Path:
    if out is None:
        paths = (Path("twin.toml" if number == 1 else f"twin-{number}.toml") for number in count(1))
        return next(path for path in paths if not _taken(path))
    twin = Path(out).expanduser()
    if twin.is_dir() or twin.suffix.lower() == ".html":
        raise InputError(f"--out: {twin} cannot be the twin file; name one like twin.toml")
    _check_free(twin)
    return twin


def _check_free(twin: Path) -> None:
    if taken := _taken(twin):
        raise InputError(
            f"{taken} exists, and is never overwritten; choose another name with --out"
        )


def _advice_without_dates(twin: Path, findings: Findings) -> list[str]:
    mode = " --set comfort.mode=cooling" if findings.assessment.preparation.cooling else ""
    return [
        "The log has no dates to replay. To try controllers on it in generated weather:",
        f"  heatlab run --set {shlex.quote(f'{findings.kind}.file={twin}')}{mode}",
    ]


def _write(
    twin: Path, findings: Findings, replay: Replay | None, advice: list[str], draw: Draw
) -> None:
    """Write all in a draft first, so that neither a failure nor a kill leaves a part of a file."""
    site = draft_beside(twin)
    draft = site / "new" / twin.name
    try:
        site.mkdir(parents=True, exist_ok=True)
        with locked(site / "lock", f"{twin} is being written; choose another name with --out"):
            try:
                shutil.rmtree(draft.parent, ignore_errors=True)  # of an attempt that was killed
                draft.parent.mkdir()
                report, folder = _companions(draft)
                write_atomically(draft, twin_as_toml(findings.table, findings.fit_table()))
                draw(report, findings, advice)
                if replay:
                    replay.write(folder, draft)
                _check_free(twin)
                for path in filter(Path.exists, (draft, report, folder)):
                    path.rename(twin.parent / path.name)
            finally:
                shutil.rmtree(site, ignore_errors=True)
    except OSError as error:
        raise InputError(f"{twin}: cannot write it ({error.strerror})") from None
