"""Reading a file of any known format."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from heatlab.twin.data.building import build
from heatlab.twin.data.choosing import NO_COLUMN, Chooser
from heatlab.twin.data.contents import Channel, Contents
from heatlab.twin.data.context import Context, listed
from heatlab.twin.data.converting import converted
from heatlab.twin.data.document import Document
from heatlab.twin.data.formats import recognise
from heatlab.twin.data.quantities import QUANTITIES
from heatlab.twin.data.series import Dataset, Series
from heatlab.twin.data.words import squashed
from heatlab.twin.errors import InputError

_SUN = "ghi_w_m2"


@contextmanager
def blamed_on(place: str) -> Iterator[None]:
    """Put the file's name before each line of an InputError."""
    try:
        yield
    except InputError as error:
        lines = str(error).splitlines()
        raise InputError("\n".join(f"{place}: {line}" for line in lines)) from None


def read(document: Document, wanted: Sequence[str] = (), optional: Sequence[str] = ()) -> Dataset:
    """Return the `wanted` quantities and any of the `optional` ones, or all that there are."""
    return dataset_of(recognise(document), wanted, document.context, optional)


def as_its_name_says(dataset: Dataset, file_name: str, context: Context) -> Dataset:
    """Take a plain table's prices for imbalance prices if the file's name says so."""
    if dataset.imbalance or "price_eur_mwh" not in dataset.series or dataset.credit:
        return dataset
    if not re.search(r"(?i)imbalance|onbalans", file_name):
        return dataset
    context.note("by the file's name, these are imbalance prices")
    return replace(dataset, imbalance=True)


def dataset_of(
    contents: Contents, wanted: Sequence[str], context: Context, optional: Sequence[str] = ()
) -> Dataset:
    """Choose and convert channels. One error lists every question, so that one retry will do."""
    questions: dict[str, None] = {}

    @contextmanager
    def noting_questions() -> Iterator[None]:
        try:
            yield
        except InputError as error:
            questions[str(error)] = None

    chooser = Chooser(contents, [*wanted, *optional], context)
    chosen: dict[str, Channel] = {}
    for quantity in [*wanted, *optional] or QUANTITIES:
        with noting_questions():
            if channel := chooser.channel(quantity):
                chosen[quantity] = channel
            elif quantity in wanted:
                _check_dispensable(quantity, contents, context)
    zone, log_end_s = "", None
    with noting_questions():
        zone = next(iter([*chosen.values(), *contents.channels])).times().zone
        if contents.on_change:
            log_end_s = max(float(channel.times().utc_s.max()) for channel in contents.channels)
    series: dict[str, Series] = {}
    for quantity, channel in chosen.items():
        with noting_questions():
            values, unit = converted(channel, quantity, context, chosen.get("indoor_c"))
            series[quantity] = build(channel, quantity, values, unit, context, log_end_s)
    if questions:
        raise InputError("\n".join(questions))
    if _SUN in wanted and _SUN not in series:
        context.note(f"{_SUN} is left out, so the sun never shines")
        air = series["outdoor_c"]
        series[_SUN] = replace(air, values=np.zeros_like(air.values), column=NO_COLUMN, unit="W/m²")
    price = chosen.get("price_eur_mwh")
    imbalance = price is not None and (contents.imbalance or "imbalance" in squashed(price.name))
    unused = [channel.name for channel in contents.channels if channel not in chosen.values()]
    return Dataset(
        contents.format, series, zone, unused, contents.credit, imbalance, contents.typical_offset_s
    )


def missing_column(quantity: str, names: list[str], context: Context) -> InputError:
    return InputError(
        f"no column with values is recognised as {quantity} among {listed(names, most=30)}; "
        f"name one with {context.setting(f'columns.{quantity}', 'NAME')}"
    )


def _check_dispensable(quantity: str, contents: Contents, context: Context) -> None:
    """Refuse the lack of a wanted quantity, unless it is the sun and the user has left it out."""
    error = missing_column(quantity, [channel.name for channel in contents.channels], context)
    if quantity != _SUN:
        raise error
    if context.column(_SUN) != NO_COLUMN:
        raise InputError(
            f"{error}, or do without sun with {context.setting(f'columns.{_SUN}', NO_COLUMN)}"
        )
