"""Putting the sections on one page, with everything it needs inside."""

import base64
import html
import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from importlib.resources import files
from pathlib import Path

import pandas as pd
from jinja2 import Environment, StrictUndefined
from plotly.graph_objects import Figure
from plotly.io.json import to_json_plotly
from plotly.offline import get_plotlyjs

from heatlab.scenarios.report.charts import ON_DARK, Section, colours_of, plain
from heatlab.scenarios.report.lab import lab_answer
from heatlab.scenarios.report.run import answer, period, provenance, status_notice, synthetic_inputs
from heatlab.scenarios.report.steps import (
    cumulative_cost,
    events,
    following_twin,
    learning_curve,
    policy_maps,
    step_by_step,
)
from heatlab.scenarios.report.whatif import side_by_side
from heatlab.scenarios.run.result import RunView
from heatlab.twin.core.files import write_atomically
from heatlab.twin.records.folder import RunFolder

_FIGURES = re.compile(r"[−+-]?€?\d[\d,.]*(\s(±|of)\s\d[\d,.]*)?\s?(\S{0,4}|minutes?|hours)|–|")


def write_report(folder: RunFolder) -> Path:
    """Draw the report of a run, finished or not, and return its path."""
    run = RunView.read(folder)
    return write_page(
        folder.report_path,
        _sections(run),
        title=run.scenario.title,
        period=period(run),
        notice=status_notice(run),
        synthetic=synthetic_inputs(run),
        colours=colours_of(run.types),
    )


def notebook_html(folder: RunFolder) -> str:
    """Return the report's result, without its figures, for a notebook to show."""
    run = RunView.read(folder)
    synthetic = synthetic_inputs(run)
    notices = [synthetic and f"On synthetic {synthetic}.", status_notice(run)]
    if run.times.empty:
        return _paragraphs(notices)
    result = (lab_answer if run.is_live else answer)(run)
    assert result.table is not None
    table = result.table.rename(columns=lambda heading: heading.replace("\n", " "))
    return "".join(
        [
            _paragraphs([*notices, *result.paragraphs]),
            table.to_html(index=False),
            f"<small>{_paragraphs(result.notes)}</small>",
        ]
    )


def write_page(
    path: Path,
    sections: Sequence[Section],
    *,
    title: str,
    period: str,
    notice: str | None = None,
    synthetic: str = "",
    colours: Mapping[str, str] | None = None,
) -> Path:
    """Write sections as one page, and return its path. `synthetic` names what was generated."""
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"packed": _packed, "numeric": _numeric, "is_tile": _is_tile}
    page = environment.from_string(_asset("page.html")).render(
        title=title,
        period=period,
        notice=notice,
        synthetic=synthetic,
        figure_label=plain(f"Synthetic {synthetic}") if synthetic else "",
        colours=colours or {},
        on_dark=ON_DARK,
        sections=sections,
        style=_asset("page.css"),
        scripts=[get_plotlyjs(), _asset("thinning.js"), _asset("page.js")]
        if any(section.figures for section in sections)
        else [],
    )
    # A file name that is not UTF-8 holds characters that cannot be written.
    write_atomically(path, page.encode(errors="replace"))
    return path


def _sections(run: RunView) -> list[Section]:
    if run.times.empty:
        return list(filter(None, [events(run), provenance(run)]))
    opening: list[Callable[[RunView], Section | None]] = [side_by_side, answer]
    if run.is_live:
        from heatlab.scenarios.report import lab  # numba is slow to import

        opening = [
            lab_answer,
            lab.trial_result,
            lab.estimated_saving,
            lab.shadow_wishes,
        ]
    rest = (cumulative_cost, learning_curve, step_by_step, following_twin, policy_maps, events)
    sections = [section for part in (*opening, *rest) if (section := part(run))]
    if run.scenario.report.paper:
        from heatlab.scenarios.paper.experiments import redo

        paper = redo(run)
        paper.record()
        sections = [paper.verdicts, *sections, *paper.experiments]
    return [*sections, provenance(run)]


def _paragraphs(texts: Sequence[str | None]) -> str:
    return "".join(f"<p>{html.escape(text)}</p>" for text in texts if text)


def _asset(name: str) -> str:
    return files("heatlab.scenarios.report").joinpath(name).read_text(encoding="utf-8")


def _packed(figure: Figure) -> str:
    """Compress a figure. As base64, none of its text can break out of the page either."""
    spec = figure.to_dict()
    spec["layout"].pop("template", None)
    return base64.b64encode(zlib.compress(to_json_plotly(spec).encode(), 4)).decode()


def _is_tile(figure: Figure) -> bool:
    return isinstance(figure.layout.meta, dict) and bool(figure.layout.meta.get("tile"))


def _numeric(table: pd.DataFrame) -> list[bool]:
    """Tell for each column whether it holds figures, which are aligned on the right."""
    return [all(_FIGURES.fullmatch(str(cell)) for cell in cells) for _, cells in table.items()]
