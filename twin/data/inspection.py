"""Reading a file to describe it, and to write its clean form."""

from dataclasses import replace
from pathlib import Path

from heatlab.twin.clock import DAY_S, STEP_S
from heatlab.twin.data.clean import check_new, clean_columns, csv_text, write_new
from heatlab.twin.data.context import Context, counted, listed
from heatlab.twin.data.description import describe, describe_forecasts, line
from heatlab.twin.data.document import Document, read_file
from heatlab.twin.data.formats import general
from heatlab.twin.data.issues import Issues, read_issues
from heatlab.twin.data.markets import BY_CONTENT, IN_DOUBT, market_of
from heatlab.twin.data.quantities import QUANTITIES
from heatlab.twin.data.reading import blamed_on, read
from heatlab.twin.data.series import Dataset
from heatlab.twin.errors import InputError

_JUDGED_S = 366 * DAY_S


def inspect_file(path: Path, context: Context, out: Path | None, *, keep_gaps: bool = False) -> str:
    """Return the description of a file. With `out`, also write its clean form there."""
    if out is not None:
        check_new(out)
    with blamed_on(str(path)):
        if path.suffix == ".toml":
            raise InputError("this holds settings, not data; inspect the files that it names")
        document = Document(read_file(path), context)
        if issues := _several_forecasts(document):
            return describe_forecasts(issues, context) + written(issues.columns(), out)
        dataset = _with_market(read(document), context)
        if not dataset.series:
            if out is not None or dataset.format == general.FORMAT:
                raise InputError(nothing_known(dataset, context))
            context.note(nothing_known(dataset, context))
        columns = marked_columns(dataset, context, keep_gaps=keep_gaps) if out else {}
    return describe(dataset, context) + written(columns, out)


def marked_columns(dataset: Dataset, context: Context, *, keep_gaps: bool) -> dict[str, list[str]]:
    """Return the clean form, with a mark that keeps a run from showing imbalance prices ahead."""
    columns = clean_columns(dataset, context, keep_gaps=keep_gaps)
    if dataset.imbalance:
        columns["market"] = ["imbalance"] * len(columns["time"])
    return columns


def _with_market(dataset: Dataset, context: Context) -> Dataset:
    """Judge prices by their values, unless the file or its publisher says what they are."""
    prices = dataset.series.get("price_eur_mwh")
    if prices is None or dataset.imbalance or dataset.credit:
        return dataset
    start_s = -int(-prices.time_s[0] // STEP_S) * STEP_S
    steps = int(min(prices.until_s[-1] - start_s, _JUDGED_S) // STEP_S)
    market = market_of(start_s, prices.step_means(start_s, max(steps, 1)))
    if market != "ahead":
        context.note(BY_CONTENT if market == "imbalance" else f"{IN_DOUBT}; set prices.known")
    return replace(dataset, imbalance=market == "imbalance")


def _several_forecasts(document: Document) -> Issues | None:
    """Return the forecasts of a table that has more than one for some time."""
    try:
        is_archive = general.holds_several_forecasts(document.table, document.context)
    except InputError:
        return None  # It may yet be of a format that is no table.
    return read_issues(document) if is_archive else None


def written(columns: dict[str, list[str]], out: Path | None) -> str:
    """Write the columns if there is a file to write, and return a line that says so."""
    if out is None:
        return ""
    write_new(out, csv_text(columns))
    return "\n" + line("written", f"{out}, {counted(len(columns['time']), 'row')}")


def nothing_known(dataset: Dataset, context: Context) -> str:
    return (
        f"none of {listed(dataset.unused, most=30)} is recognised and has values; name a column as "
        f"one of {', '.join(QUANTITIES)}, as in {context.setting('columns.indoor_c', 'NAME')}"
    )
