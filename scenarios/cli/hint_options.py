"""The flags of commands that read data, such as those that settle what a file leaves open."""

import re
from collections.abc import Callable
from inspect import Parameter, Signature, signature
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from heatlab.twin.errors import InputError

if TYPE_CHECKING:
    from heatlab.twin.data.context import Context
    from heatlab.twin.settings import SettingsT

_Command = Callable[..., None]


def option(metavar: str, text: str, *names: str) -> Any:
    """Return a flag whose default, if it has one, is a key's and is told in `text`."""
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


Bucket = Annotated[str | None, option("NAME", "The database of InfluxQL. [default: heatlab]")]
Org = Annotated[str | None, option("NAME", "The organisation, for Flux on 2.x.")]

_HINTS: dict[str, Any] = {
    "timezone": Annotated[
        str | None, option("ZONE", "The zone of times without one: Europe/Brussels, UTC, UTC+1.")
    ],
    "date_order": Annotated[str | None, option("ORDER", "day-first, month-first or year-first.")],
    "decimal": Annotated[str | None, option("MARK", "The decimal mark: point or comma.")],
    "sheet": Annotated[str | None, option("NAME", "The sheet of an Excel workbook.")],
    "column": Annotated[
        list[str] | None,
        option("QUANTITY=NAME", "A quantity's column, as in indoor_c=living; none leaves it out."),
    ],
    "unit": Annotated[
        list[str] | None, option("QUANTITY=UNIT", "A quantity's unit, as in price_eur_mwh=ct/kWh.")
    ],
    "label": Annotated[
        str | None, option("SIDE", "The side of its interval that a time is: start, end.")
    ],
    "elapsed_from": Annotated[
        str | None, option("TIME", "The start of a log that counts elapsed time.")
    ],
    "max_gap_minutes": Annotated[
        float | None,
        option("MINUTES", "Fill gaps up to this long with the last value. [default: 180]"),
    ],
    "keep_suspect": Annotated[
        bool | None,
        option("", "Keep what looks like a dead sensor or like unknown prices.", "--keep-suspect"),
    ],
}


def with_hints(*only: str) -> Callable[[_Command], _Command]:
    """Show a command's keyword `context` as the flags that make it: all, or `only` these."""
    hints = {name: _HINTS[name] for name in only or _HINTS}
    flags = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in hints.items()
    ]

    def decorate(command: _Command) -> _Command:
        def hinted(**arguments: Any) -> None:
            context = _context_of({name: arguments.pop(name) for name in hints})
            command(**arguments, context=context)

        parameters = [
            shown
            for own in signature(command).parameters.values()
            for shown in (flags if own.name == "context" else [own])
        ]
        # These are what typer reads.
        hinted.__name__, hinted.__doc__ = command.__name__, command.__doc__
        hinted.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        hinted.__annotations__ = {each.name: each.annotation for each in parameters}
        return hinted

    return decorate


def parse_flags(model: "type[SettingsT]", flags: dict[str, Any]) -> "SettingsT":
    """Check flags as the keys that they stand for, and word each fault as the flag's."""
    from heatlab.twin.settings import parse

    try:
        return parse(model, {key: value for key, value in flags.items() if value is not None})
    except InputError as error:
        as_flags = re.sub(r"(?m)^\w+(?=:)", lambda key: f"--{key[0].replace('_', '-')}", str(error))
        raise InputError(as_flags) from None


def _context_of(flags: dict[str, Any]) -> "Context":
    from heatlab.twin.data.context import Context
    from heatlab.twin.data.source import Hints

    pairs = {f"{name}s": _pairs(f"--{name}", flags.pop(name, None)) for name in ("column", "unit")}
    return Context(parse_flags(Hints, flags | pairs))


def _pairs(flag: str, texts: list[str] | None) -> dict[str, str]:
    from heatlab.twin.data.source import ColumnName

    pairs = {}
    for text in texts or []:
        quantity, _, value = text.partition("=")
        if quantity.strip() not in get_args(ColumnName) or not value.strip():
            raise InputError(
                f"{flag} {text!r} should be QUANTITY=..., "
                f"where QUANTITY is one of {', '.join(get_args(ColumnName))}"
            )
        pairs[quantity.strip()] = value.strip()
    return pairs
