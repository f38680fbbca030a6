"""The public data that the published figures rest on, for `heatlab fetch benchmarks`."""

import hashlib
import io
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.files import write_atomically
from heatlab.twin.core.settings import suggestion, token_from
from heatlab.twin.core.time import HOUR_S, QUARTER_S, iso
from heatlab.twin.data.document import Document
from heatlab.twin.data.inputs import cells_of, csv_text
from heatlab.twin.data.quantities import Dataset
from heatlab.twin.data.services import fetch
from heatlab.twin.data.services.client import Question, Request, Session, github
from heatlab.twin.data.source import Context, Hints, counted

TUNING_WINTERS = ("2015-16", "2022-23", "2024-25")
REPORTED_WINTERS = ("2016-17", "2019-20", "2020-21", "2021-22", "2023-24")
WINTERS = tuple(sorted(TUNING_WINTERS + REPORTED_WINTERS))
_PRICE = "price_eur_mwh"
_MAASTRICHT = 380  # KNMI's number of the station
# Each log's credit, and where a copy of it stands on GitHub.
_ROOMS = {
    "armadillo.csv": (
        "the pySIP authors, LOCIE",
        "locie/pySIP/29ffa71750da0850149b226ee85e2b5d21360534/data/armadillo/armadillo_data_H2.csv",
    ),
    "flexhouse-prbs1.csv": (
        "DTU; Bacher and Madsen (2011)",
        "Nilavro/BSSPy/238449b6c7ea3d1893d8b2fc06c9869bd16f9564/data/inputPRBS1.csv",
    ),
    "darkgreybox-demo.csv": (
        "Csaba Zagoni",
        "czagoni/darkgreybox/e647a7e1ec3e26b5df2af98e729ceabb5dd7d0ac"
        "/docs/tutorials/data/demo_data.csv",
    ),
}
_TWIN_HOUSE = "cmg-git/TwinHouse/1b9ddce5495df8004b8ce9bf385da82b43f3d92e"
# Its two files have no header. The names of their columns follow the model that comes with them.
_HOUSE_COLUMNS = {
    "living_c": 6,
    "corridor_c": 8,
    "bath_c": 9,
    "child_c": 10,
    "kitchen_c": 11,
    "doorway_c": 12,
    "bedroom_c": 13,
    "attic_c": 3,
    "cellar_c": 4,
    "supply_air_c": 29,
    "living_w": 20,
    "bath_w": 21,
    "child_w": 22,
    "kitchen_w": 23,
    "kitchen_duct_w": 24,
    "doorway_w": 25,
    "bedroom_w": 26,
}
_HEATERS = ["living_w", "bath_w", "child_w", "kitchen_w", "doorway_w", "bedroom_w"]
_WEATHER_COLUMNS = {"outdoor_c": 2, "ghi_w_m2": 3, "south_w_m2": 7}
# The fingerprints of the files with which the figures were measured.
_MEASURED = {
    "winters/be-2015-16.csv": "bba267d5b9c92d67",
    "winters/be-2016-17.csv": "4af8864fb478263e",
    "winters/be-2019-20.csv": "e8f9889eb43179ad",
    "winters/be-2020-21.csv": "03d8f81f7c89b9be",
    "winters/be-2021-22.csv": "9e3de173ed0f2692",
    "winters/be-2022-23.csv": "a73c0136009adac0",
    "winters/be-2023-24.csv": "3d1852f6cebcdeeb",
    "winters/be-2024-25.csv": "3c74968e12791be0",
    "prices/elia-imbalance-2024-25-15min.csv": "9dc40987657ea20f",
    "rooms/armadillo.csv": "1ac0cbe2fead6d88",
    "rooms/flexhouse-prbs1.csv": "d13559d86d7bfd42",
    "rooms/darkgreybox-demo.csv": "d1ecd6bf0b1ce124",
    "rooms/twin-house-n2-exp1.csv": "471d7ea4c73fdd68",
}

Maker = Callable[[Session], str]


def data_folder() -> Path:
    """Return the folder that HEATLAB_DATA names, or the first usual one that has winters."""
    clone = Path(__file__).resolve().parents[2]
    places = Path("data"), clone / "data", clone.parent / "shared" / "data"
    usual = next((place for place in places if (place / "winters").is_dir()), places[0])
    return Path(os.environ.get("HEATLAB_DATA") or usual).absolute()


def winter_file(winter: str, folder: Path) -> Path:
    """Return the file of a winter's prices and weather."""
    return folder / "winters" / f"be-{winter}.csv"


def fetch_all(names: Sequence[str], folder: Path, session: Session) -> Iterator[str]:
    """Write the named parts, or all, and yield a line for each file. None is overwritten."""
    parts = _parts()
    for name in set(names) - set(parts):
        raise InputError(f"{name!r} is no part of this data; {suggestion(name, list(parts))}")
    failures = 0
    for file, make in (each for name in names or parts for each in parts[name].items()):
        path, context = folder / file, Context(Hints())
        try:
            if not path.exists():
                session.tell(f"fetching {file}")
                text = make(replace(session, context=context))
                path.parent.mkdir(parents=True, exist_ok=True)
                write_atomically(path, text)
        except HeatlabError as error:
            failures += 1
            yield f"{path}: failed: {error}"
        else:
            same = "the same values as" if is_as_measured(folder, file) else "DIFFERS from"
            yield "\n  ".join(
                [f"{path}: {same} the file behind the published figures", *context.notes]
            )
    if failures:
        raise HeatlabError(
            f"{counted(failures, 'file')} failed; run it again for those, if need be with --refresh"
        )


def is_as_measured(folder: Path, file: str) -> bool:
    """Tell whether a file holds the values with which the published figures were measured."""
    try:
        return fingerprint(folder / file) == _MEASURED[file]
    except ValueError:  # it is no table any more
        return False


def fingerprint(path: Path) -> str:
    """Return a hash of a table's numbers, to three decimals, however they are spelled."""
    thousandths = np.rint(pd.read_csv(path).select_dtypes("number").to_numpy(float) * 1000) + 0.0
    return hashlib.sha256(thousandths.astype("<f8").tobytes()).hexdigest()[:16]


def _parts() -> dict[str, dict[str, Maker]]:
    parts: dict[str, dict[str, Maker]] = {
        winter: {f"winters/be-{winter}.csv": partial(_winter, winter)} for winter in WINTERS
    }
    parts["imbalance"] = {"prices/elia-imbalance-2024-25-15min.csv": _imbalance}
    parts["rooms"] = {f"rooms/{file}": partial(_room, *origin) for file, origin in _ROOMS.items()}
    parts["rooms"]["rooms/twin-house-n2-exp1.csv"] = _twin_house
    return parts


def _season(winter: str, step_s: int) -> tuple[Question, Floats]:
    """Return October to April, and the start of each row."""
    year = int(winter[:4])
    ends = datetime(year, 10, 1, tzinfo=UTC), datetime(year + 1, 5, 1, tzinfo=UTC)
    start_s, end_s = (int(end.timestamp()) for end in ends)
    return Question(start_s, end_s, "BE"), np.arange(start_s, end_s, step_s, dtype=float)


def _winter(winter: str, session: Session) -> str:
    """Return Belgian day-ahead prices and Maastricht's weather, for the hour from each time."""
    question, times_s = _season(winter, HOUR_S)
    market = _fetched(
        "entsoe" if token_from("ENTSOE_TOKEN") else "energy-charts", question, session
    )
    at_the_station = replace(question, end_s=question.end_s + HOUR_S, station=_MAASTRICHT)
    weather = _fetched("knmi", at_the_station, session)
    readings_c = _at(weather, "outdoor_c", np.append(times_s, question.end_s), session.context)
    columns = {
        _PRICE: _at(market, _PRICE, times_s, session.context).round(2),
        "outdoor_c": ((readings_c[:-1] + readings_c[1:]) / 2).round(2),
        "ghi_w_m2": _at(weather, "ghi_w_m2", times_s, session.context).round(1),
    }
    return csv_text(cells_of(times_s, columns))


def _imbalance(session: Session) -> str:
    question, times_s = _season("2024-25", QUARTER_S)
    prices = _at(_fetched("elia-imbalance", question, session), _PRICE, times_s, session.context)
    return csv_text(cells_of(times_s, {_PRICE: prices}) | {"market": ["imbalance"] * len(prices)})


def _fetched(service: str, question: Question, session: Session) -> Dataset:
    # A reader's notes are of the whole reply, which for weather is ten years.
    dataset = fetch(service, question, replace(session, context=Context(Hints())))
    session.context.note(f"credit: {dataset.credit}")
    return dataset


def _at(dataset: Dataset, quantity: str, times_s: Floats, context: Context) -> Floats:
    """Return a value for each time. Through a short gap the last one holds, as in a run."""
    series = dataset.series[quantity]
    values = series.bridged(context.max_gap_s).at(times_s)
    if (missing := np.isnan(values)).any():
        first = iso(int(times_s[missing][0]))
        raise HeatlabError(
            f"{dataset.format}: {quantity} lacks {missing.sum():,} rows, from {first}"
        )
    if filled := int(np.isnan(series.at(times_s)).sum()):
        context.note(f"{counted(filled, 'row')} of {quantity} filled with the value before")
    return values


def _room(credit: str, place: str, session: Session) -> str:
    session.context.note(f"credit: {credit}")
    return str(session.get(Request("GitHub", f"{github()}/{place}", {}), _csv, final_s=0))


def _csv(document: Document) -> str:
    if document.is_xml:
        raise InputError("it is a web page")
    return document.text


def _twin_house(session: Session) -> str:
    house, weather = (
        pd.read_csv(io.StringIO(text), sep=";", header=None)
        for name in ("TwinHouse.csv", "TwinWeather.csv")
        for text in [_room("Fraunhofer IBP; IEA EBC Annex 58", f"{_TWIN_HOUSE}/{name}", session)]
    )
    log = pd.DataFrame({name: house[column] for name, column in _HOUSE_COLUMNS.items()})
    log["heater_total_w"] = log[_HEATERS].sum(axis=1)
    log = log.assign(**{name: weather[column] for name, column in _WEATHER_COLUMNS.items()})
    # A spreadsheet's day, and the part of it that has passed.
    times = pd.to_datetime(house[0] + house[1], unit="D", origin="1899-12-30").dt.round("min")
    log = log.round(3).set_index(times.rename("time"))
    return log.to_csv(date_format="%Y-%m-%dT%H:%M:%S", lineterminator="\n")
