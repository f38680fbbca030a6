"""Reading a file of any known format."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from heatlab.twin.data import typical_year
from heatlab.twin.data.building import build
from heatlab.twin.data.choosing import NO_COLUMN, Chooser
from heatlab.twin.data.contents import Channel, Contents
from heatlab.twin.data.context import Context, listed
from heatlab.twin.data.converting import converted, stated_unit
from heatlab.twin.data.document import Document
from heatlab.twin.data.formats import recognise
from heatlab.twin.data.quantities import QUANTITIES, WEATHER
from heatlab.twin.data.screening import FAULTS, Fault, screened
from heatlab.twin.data.series import Dataset, Series
from heatlab.twin.data.units import Unit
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


def read(
    document: Document,
    wanted: Sequence[str] = (),
    optional: Sequence[str] = (),
    faults: Collection[Fault] = FAULTS,
) -> Dataset:
    """Return the `wanted` quantities and any of the `optional` ones, or all that there are.

    Stretches that show one of the `faults` are left out.
    """
    return dataset_of(recognise(document), wanted, document.context, optional, faults)


def dataset_of(
    contents: Contents,
    wanted: Sequence[str],
    context: Context,
    optional: Sequence[str] = (),
    faults: Collection[Fault] = FAULTS,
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
    zone, log_end_s, typical_offset_s = "", None, contents.typical_offset_s
    with noting_questions():
        zone = next(iter([*chosen.values(), *contents.channels])).times().zone
        if contents.channels[0].on_change:
            log_end_s = max(float(channel.times().utc_s.max()) for channel in contents.channels)
        elif joined := _in_one_year(chosen, is_known=typical_offset_s is not None):
            chosen, typical_offset_s = joined, typical_offset_s or 0
            context.note("the months come from several years, and are joined to a typical year")
    indoor = partial(_unit_indoors, chooser, context)
    series: dict[str, Series] = {}
    for quantity, channel in chosen.items():
        with noting_questions():
            values, unit = converted(channel, quantity, context, indoor)
            series[quantity] = build(channel, quantity, values, unit, context, log_end_s)
            if typical_offset_s is None:  # Its makers have checked it, and filled its holes.
                series[quantity] = screened(series[quantity], quantity, faults, context)
    if questions:
        raise InputError("\n".join(questions))
    if _SUN in wanted and _SUN not in series:
        context.note(f"{_SUN} is left out, so the sun never shines")
        air = series["outdoor_c"]
        series[_SUN] = replace(air, values=np.zeros_like(air.values), column=NO_COLUMN, unit="W/m²")
    price = chosen.get("price_eur_mwh")
    imbalance = price is not None and (contents.imbalance or "imbalance" in squashed(price.name))
    used = {one.name for channel in chosen.values() for one in (channel, *channel.parts)}
    unused = [channel.name for channel in contents.channels if channel.name not in used]
    return Dataset(
        contents.format, series, zone, unused, contents.credit, imbalance, typical_offset_s
    )


def _in_one_year(chosen: dict[str, Channel], *, is_known: bool) -> dict[str, Channel] | None:
    """Return weather whose months come from several years as one year, or else None."""
    if not chosen or not chosen.keys() <= set(WEATHER):
        return None
    joined = {}
    for quantity, channel in chosen.items():
        if (utc_s := typical_year.joined(channel.times().utc_s, is_known=is_known)) is None:
            return None
        joined[quantity] = replace(channel, times=partial(replace, channel.times(), utc_s=utc_s))
    return joined


def _unit_indoors(chooser: Chooser, context: Context) -> tuple[Unit, bool] | None:
    """Return the unit of the file's indoor temperature, and whether the file states it."""
    try:
        if (channel := chooser.channel("indoor_c")) is None:
            return None
        unit = converted(channel, "indoor_c", replace(context, notes=[]))[1]
        return unit, bool(stated_unit(channel, "indoor_c") or channel.numbers().units)
    except InputError:
        return None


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
