"""A page: its sections, and all that it needs to show them, in one file."""

import base64
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, StrictUndefined
from plotly.graph_objects import Figure
from plotly.io.json import to_json_plotly
from plotly.offline import get_plotlyjs

from heatlab.scenarios.report.charts import ON_DARK, plain
from heatlab.scenarios.run.scores import Interval
from heatlab.twin.core.files import write_atomically

_FIGURES = re.compile(
    r"\(?[−+-]?€?\d[\d,.]*(\s(±|of)\s\d[\d,.]*)?\s?(\S{0,4}|minutes?|hours|\(no\. \d+\))|–|never|"
)


@dataclass(frozen=True)
class Section:
    """A heading, then paragraphs, a table, figures, and notes in small print.

    All text is plain, and the page escapes it; inside a figure, `charts.plain` does. The page also
    styles each figure and labels it if the data is synthetic. The table's cells are shown as they
    are, so spell numbers first. Its first column names the rows, and its index is left out.
    """

    title: str
    paragraphs: Sequence[str] = ()
    figures: Sequence[Figure] = ()
    table: pd.DataFrame | None = None
    notes: Sequence[str] = ()
    saving_eur: Interval | None = None  # that it states, for those who need the number


def write_page(
    path: Path,
    sections: Sequence[Section],
    *,
    title: str,
    period: str,
    notice: str | None = None,
    synthetic: str = "",
    is_real_period: bool = False,
    colours: Mapping[str, str] | None = None,
) -> Path:
    """Write sections as one page, and return its path. `synthetic` names what was generated.

    In a real period, that is neither prices nor weather.
    """
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"packed": _packed, "numeric": _numeric, "is_tile": _is_tile}
    page = environment.from_string(_asset("page.html")).render(
        title=title,
        period=period,
        notice=notice,
        synthetic=synthetic,
        is_real_period=is_real_period,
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


def described_input(given: Mapping[str, Any]) -> str:
    """Spell an entry of a summary's `inputs`."""

    def lines() -> Iterator[str]:
        origin = given["origin"]
        yield (
            f"{origin} (synthetic)"
            if given.get("synthetic") and "synthetic" not in origin
            else origin
        )
        if given.get("credit"):
            yield f"Credit: {given['credit']}"
        yield from given.get("notes") or []
        if given.get("sha256"):
            yield f"SHA-256 {given['sha256']}"

    return "\n".join(lines())


def described_versions(versions: Mapping[str, str]) -> str:
    """Spell a summary's `versions`."""
    return ", ".join(f"{name} {version}" for name, version in versions.items())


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
