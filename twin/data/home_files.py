"""Reading a home's log, which may lie in several files, each with its own columns and rate."""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import InMemory
from heatlab.twin.core.time import HOUR_S
from heatlab.twin.data import meters
from heatlab.twin.data.conversion import converted, stated_unit
from heatlab.twin.data.document import Document, check_size, read_file, refusing_damage
from heatlab.twin.data.formats import recognise
from heatlab.twin.data.headings import EXACT, REMOTE, measure_of
from heatlab.twin.data.home_columns import IN_FILE, OF_A_HOME, Role, flag_in_words, roles_of
from heatlab.twin.data.quantities import QUANTITIES, Channel, Numbers, Series, squashed
from heatlab.twin.data.reader import all_alike, blamed_on, find_named, has_values
from heatlab.twin.data.screening import FAULTS, screened
from heatlab.twin.data.series import build
from heatlab.twin.data.source import Context, listed
from heatlab.twin.data.units import Unit

MOST_FILES = 200
_DATA = re.compile(r"(?i)[^.].*\.(csv|tsv|txt|log|json|xlsx|gz)")
_NAMELESS = re.compile(r"(column|feed|feedid)?\d*(data|values?|state)?\d*")
_RATE = re.compile(r"(solar|use|import|export|grid|heat|intadd)$")  # of emoncms and NIBE
_DISPENSABLE = ("setpoint_c", "defrost", "price_eur_mwh")  # no question is asked for these
_LEAST_PEAK_W = 30  # a heat pump, a house or an array that stays below it is logged in kW


def data_files(folder: Path) -> list[Path]:
    """Return the files in a folder that may hold data."""
    return sorted(
        path for path in folder.glob("*") if _DATA.fullmatch(path.name) and path.is_file()
    )


def files_in(paths: Sequence[Path]) -> dict[str, bytes]:
    """Return each file's content by its name. A folder or an archive stands for its data files."""
    found: dict[str, bytes] = {}
    for path in paths:
        inside = [] if isinstance(path, InMemory) else data_files(path)
        if len(found) + len(inside) > MOST_FILES:
            raise InputError(f"{path}: a log has at most {MOST_FILES} files; join some")
        for file in inside or [path]:
            with blamed_on(str(file)):
                content = read_file(file)
                found |= _members(file, content) or {str(file): content}
                check_size(sum(map(len, found.values())))
    return found


def _members(path: Path, content: bytes) -> dict[str, bytes]:
    """Return the data files of an archive that has several."""
    if not content.startswith(b"PK\x03\x04"):
        return {}
    with refusing_damage(), zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if _DATA.fullmatch(Path(name).name)]
        if len(names) > MOST_FILES:
            raise InputError(f"a log has at most {MOST_FILES} files; join some")
        return {f"{path}/{name}": archive.read(name) for name in names if names[1:]}


@dataclass(frozen=True, eq=False)
class _File:
    name: str
    channels: list[Channel]  # its own, without the totals of their registers
    guess_by_name: bool
    credit: str | None

    @cached_property
    def log_end_s(self) -> float | None:
        if not self.channels[0].on_change:
            return None
        return max(float(channel.times().utc_s.max()) for channel in self.channels)


@dataclass(frozen=True, eq=False)
class HomeFiles:
    """The columns of all files. One may go on in a further file, such as next month's."""

    pieces: dict[str, list[tuple[_File, Channel]]]  # by the column's name
    context: Context

    @classmethod
    def of(cls, documents: dict[str, Document], context: Context) -> Self:
        """Find the columns in documents, which are given by their files' names."""
        pieces, apart = defaultdict(list), {}
        for name, document in documents.items():
            with blamed_on(name):
                contents = recognise(document)
                if contents.typical_offset_s is not None and len(documents) > 1:
                    raise InputError("a typical year is not the weather that the building had")
                file = _File(name, contents.channels, contents.guess_by_name, contents.credit)
                for channel in meters.with_totals(_named(_coalesced(contents.channels), name)):
                    pieces[channel.name].append((file, channel))
        for name, own in pieces.items():
            chains: list[list[tuple[_File, Channel]]] = []
            for piece in own:
                fits = (c for c in chains if not _compete([each for _, each in (*c, piece)]))
                if (chain := next(fits, None)) is None:
                    chains.append(chain := [])
                chain.append(piece)
            for chain in chains:
                full = f"{name}{IN_FILE}{Path(chain[0][0].name).stem}" if chains[1:] else name
                while full in apart:  # files of one name, in different folders
                    full += "'"
                apart[full] = [
                    (file, replace(c, name=full) if chains[1:] else c) for file, c in chain
                ]
        return cls(apart, context)

    @property
    def credits(self) -> list[str]:
        found = (file.credit for own in self.pieces.values() for file, _ in own)
        return list(dict.fromkeys(filter(None, found)))

    @cached_property
    def roles(self) -> dict[str, list[Role]]:
        """What each quantity may be read from, leaving aside the columns that the user named."""
        taken = {part.name for own in self.pieces.values() for part in own[0][1].parts}
        taken |= {squashed(name) for name in (self.context.hints.columns or {}).values()}
        roles = defaultdict(list)
        for name, own in self.pieces.items():
            file, channel = next((piece for piece in own if _has_cells(piece[1])), own[0])
            if {name, squashed(name)} & taken:
                continue
            if channel.quantity:
                roles[channel.quantity].append(Role(channel.quantity, (EXACT,), channel))
            elif file.guess_by_name:
                for role in roles_of(channel):
                    roles[role.quantity].append(role)
        if any("heatpump_" in name for name in self.pieces):  # emoncms, whose "solar" is PV
            roles["ghi_w_m2"] = [role for role in roles["ghi_w_m2"] if role.rank != (REMOTE,)]
        return roles

    def columns(self, quantity: str) -> list[str]:
        """Return the one column that holds a quantity, or several that each could, or none."""
        if (name := self.context.column(quantity)) == "none":
            return []
        if name is not None:
            return [self._named(name, quantity)]
        roles = [role for role in self.roles[quantity] if has_values(role.channel)]
        if not roles:
            return []
        best = max(role.rank for role in roles)
        found = [role.channel for role in roles if role.rank == best]
        if best[0] == REMOTE and found[1:] and quantity not in ("indoor_c", "power_w"):
            return []
        return [channel.name for channel in (found[:1] if all_alike(found) else found)]

    def _named(self, name: str, quantity: str) -> str:
        channels = [own[0][1] for own in self.pieces.values()]
        found = find_named(name, channels, quantity, self.context)
        if found.name not in self.pieces:  # a sum of columns
            parts = [self.pieces[part.name] for part in found.parts]
            self.pieces[found.name] = [
                (each[0][0], meters.total([channel for _, channel in each], found.name))
                for each in zip(*parts, strict=False)
            ]
        return found.name

    def read(self, quantities: Sequence[str] = OF_A_HOME) -> dict[str, Series]:
        """Return those of the quantities that are logged. One error lists every question."""
        series: dict[str, Series] = {}
        questions: dict[str, str] = {}
        for quantity in quantities:
            try:
                if name := self._chosen(quantity):
                    series[quantity] = self._series(name, quantity)
            except InputError as error:
                if quantity not in _DISPENSABLE or self.context.column(quantity):
                    questions.setdefault(_subject(str(error)), str(error))
        if questions:
            raise InputError("\n".join(questions.values()))
        return series

    def unused(self, series: dict[str, Series]) -> list[str]:
        """Return the columns that are in none of these series."""
        used = {one.column for one in series.values()}
        used |= {part.name for name in list(used) for part in self.pieces[name][0][1].parts}
        return [name for name in self.pieces if name not in used]

    def _chosen(self, quantity: str) -> str | None:
        names = self.columns(quantity)
        if quantity == "pv_w" and names and names == self.columns("ghi_w_m2"):
            either = (self.context.setting(f"columns.{q}", names[0]) for q in ("pv_w", "ghi_w_m2"))
            raise InputError(
                f"{listed(names)} could be PV or irradiance; give {' or '.join(either)}"
            )
        if len(names) > 1:
            flags = [self.context.setting(f"columns.{quantity}", name) for name in names[:1]]
            if QUANTITIES[quantity].kind == "power":
                added = self.context.setting(f"columns.{quantity}", " + ".join(names[:2]))
                flags.append(f"add them with {added}")
            raise InputError(
                f"{listed(names)} could each be {quantity}; choose one, as in {', or '.join(flags)}"
            )
        return names[0] if names else None

    def _series(self, name: str, quantity: str) -> Series:
        found, context = [], self.context
        indoor = cache(self._unit_indoors)
        for file, own in self.pieces[name]:
            with blamed_on(file.name):
                channel = _read_as(own, quantity)
                if has_values(channel):
                    values, unit = converted(channel, quantity, context, indoor)
                    found.append(build(channel, quantity, values, unit, context, file.log_end_s))
        if not found:
            raise InputError(f"{listed([name])} holds no values")
        return screened(_joined(found), quantity, FAULTS, context)

    def _unit_indoors(self) -> tuple[Unit, bool] | None:
        try:
            channel = self.pieces[self.columns("indoor_c")[0]][0][1]
            unit = converted(channel, "indoor_c", self.context.quiet())[1]
        except (InputError, IndexError):
            return None
        return unit, bool(stated_unit(channel, "indoor_c"))


def _subject(question: str) -> str:
    """Return what a question asks, so that one about the time zone is not put for every file."""
    return "zone" if "--timezone" in question or "timezone =" in question else question


def _coalesced(channels: list[Channel]) -> list[Channel]:
    """Join columns of one name that never share a row, as myVAILLANT's of each month."""
    alike, found = defaultdict(list), []
    for channel in channels:
        alike[re.sub(r" column \d+$", "", channel.name)].append(channel)
    for name, own in alike.items():
        with suppress(InputError):  # which is reported if the column is used
            if own[1:] and all(each.times is own[0].times for each in own):
                values = np.array([each.numbers().values for each in own])
                if np.isfinite(values).sum(axis=0).max() == 1:
                    numbers = partial(Numbers, np.fmax.reduce(values))
                    own = [replace(own[0], name=name, numbers=numbers)]
        found += own
    return found


def _named(channels: list[Channel], file: str) -> list[Channel]:
    """A feed that is exported alone has its name in that of its file."""
    if len(channels) == 1 and _NAMELESS.fullmatch(squashed(channels[0].name)):
        stem = Path(file).name.partition(".")[0]
        is_temperature = re.search(r"[a-z]T$", stem)
        return [replace(channels[0], name=stem, usual_unit="°C" if is_temperature else "")]
    return channels


def _has_cells(channel: Channel) -> bool:
    return channel.is_text or has_values(channel)


def _compete(channels: list[Channel]) -> bool:
    """Tell whether columns of one name are of different things, such as two zones."""
    if len(channels) < 2 or all_alike(channels):
        return False
    try:
        columns = [(c.times().utc_s, c.numbers().values) for c in channels if not c.is_text]
    except InputError:  # which is reported if the column is used
        return False
    columns.sort(key=lambda column: column[0].min())
    for (one_s, one), (other_s, other) in pairwise(columns):
        _, own, others = np.intersect1d(one_s, other_s, return_indices=True)
        if (np.abs(one[own] - other[others]) > 1e-6).sum() > max(0.2 * len(own), 3):
            return True
    return False


def _read_as(channel: Channel, quantity: str) -> Channel:
    """Return a channel with what a home makes plain: its modes, or the size of its power."""
    kind = QUANTITIES[quantity].kind
    if kind == "share":
        role = next((role for role in roles_of(channel) if role.quantity == quantity), None)
        return flag_in_words(channel, quantity) or (role.channel if role else channel)
    if kind != "power" or channel.usual_unit:
        return channel
    values = channel.numbers().values / channel.divisor
    if meters.is_meter(values):
        hours = np.ptp(channel.times().utc_s) / HOUR_S
        is_kilo = np.nanmax(values) - np.nanmin(values) < _LEAST_PEAK_W * hours
        return replace(channel, usual_unit="kWh" if is_kilo else "Wh")
    measure = measure_of(channel.name)
    is_rate = measure == "rate" or channel.on_change or _RATE.search(squashed(channel.name))
    if measure == "amount" or not is_rate or not np.isfinite(values).any():
        return channel
    return replace(channel, usual_unit="W" if np.nanmax(np.abs(values)) > _LEAST_PEAK_W else "kW")


def _joined(pieces: list[Series]) -> Series:
    """Return one series of those in several files. Where they overlap, the earlier one counts."""

    def later_parts() -> Iterator[Series]:
        end_s = -np.inf
        for piece in sorted(pieces, key=lambda piece: piece.time_s[0]):
            part = piece.rows(piece.until_s > end_s)
            yield replace(part, time_s=np.maximum(part.time_s, end_s))
            end_s = max(end_s, piece.until_s[-1])

    parts = list(later_parts())
    keys = ("time_s", "until_s", "values")
    columns: dict[str, Any] = {
        key: np.concatenate([getattr(part, key) for part in parts]) for key in keys
    }
    return replace(parts[0], regular=all(part.regular for part in parts), **columns)
