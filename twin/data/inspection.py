"""Reading a file to describe it, and to write its clean form."""

from pathlib import Path

from heatlab.twin.data.clean import check_new, clean_columns, csv_text, write_new
from heatlab.twin.data.context import Context, counted, listed
from heatlab.twin.data.description import describe, describe_forecasts, line
from heatlab.twin.data.document import Document, read_file
from heatlab.twin.data.formats import general
from heatlab.twin.data.issues import Issues, read_issues
from heatlab.twin.data.quantities import QUANTITIES
from heatlab.twin.data.reading import as_its_name_says, blamed_on, read
from heatlab.twin.data.series import Dataset
from heatlab.twin.errors import InputError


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
        dataset = as_its_name_says(read(document), path.name, context)
        if dataset.imbalance and out is not None:
            context.note('the clean form does not tell the market; set prices.known = "afterwards"')
        if not dataset.series:
            if out is not None or dataset.format == general.FORMAT:
                raise InputError(nothing_known(dataset, context))
            context.note(nothing_known(dataset, context))
        columns = clean_columns(dataset, context, keep_gaps=keep_gaps) if out else {}
    return describe(dataset, context) + written(columns, out)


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
