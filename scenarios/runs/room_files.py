"""The files that a room names, which a run folder keeps as they are."""

import hashlib
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from heatlab.scenarios.schema.loading import stored_scenario
from heatlab.twin.calibration.twin_file import read_twin
from heatlab.twin.calibration.verdict import Verdict
from heatlab.twin.errors import InputError
from heatlab.twin.plant.energyplus.idf import Idf
from heatlab.twin.plant.energyplus.settings import EnergyPlus
from heatlab.twin.plant.room import Room
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.settings import parse

_TWIN, _IDF, _FMU = "twin.toml", "room.idf", "room.fmu"


def room_provenance(room: Room) -> dict[str, dict[str, Any]]:
    """Return the summary's account of each file."""
    return {
        key: {
            "origin": path.name,
            "sha256": _sha256(path, key),
            "synthetic": False,
            "credit": None,
            "notes": _unused(room) if key == f"room.{room.plant}.file" else [],
        }
        | (_of_twin(room, path) if name == _TWIN else {})
        for key, path, name in _files(room)
    }


def room_verdict(room: Room) -> Verdict | None:
    """Return the verdict on the twin that a room is, without the guesses that it overrides."""
    if room.file is None or room.plant != "etp":
        return None
    twin = read_twin(room.file)
    if twin.verdict is None:
        return None
    assumed = {
        key: sentence
        for key, sentence in twin.verdict.assumed.items()
        if getattr(room, key, None) == getattr(twin.room, key, None)
    }
    return twin.verdict.model_copy(update={"assumed": assumed})


def twin_verdict(summary: Mapping[str, Any], folder: RunFolder | None = None) -> Verdict | None:
    """Return the verdict on the twin that a run's figures come from, if they come from one.

    With its `folder`, a run whose summary holds no verdict is judged by its copy of the twin.
    """
    entry = summary["inputs"].get("room.file")
    if entry is None or summary.get("live"):
        return None
    if "verdict" in entry:
        return parse(Verdict, entry["verdict"], table="inputs.room.file.verdict")
    return room_verdict(stored_scenario(folder).room) if folder else None


def keep_room(room: Room, folder: Path) -> Room:
    """Copy the files into a folder, and return the room that reads them from there."""
    for _, path, name in _files(room):
        shutil.copyfile(path, folder / name)
    changes: dict[str, Any] = {"file": room.file and folder / _TWIN}
    if building := _building(room):
        changes["energyplus"] = building.model_copy(update={"file": folder / _IDF})
    if room.fmu:
        changes["fmu"] = room.fmu.model_copy(update={"file": folder / _FMU})
    return room.model_copy(update=changes)


def _of_twin(room: Room, path: Path) -> dict[str, Any]:
    twin, verdict = read_twin(path), room_verdict(room)
    entry = {"synthetic": twin.synthetic, "credit": "; ".join(twin.credits) or None}
    return entry | ({"verdict": verdict.model_dump()} if verdict else {})


def _unused(room: Room) -> list[str]:
    """Tell of keys that were changed in vain."""
    used, usual = room.used_keys(), Room().used_keys()
    keys = [key for key in usual if key not in used and getattr(room, key) != usual[key]]
    return [f"this plant does not use {', '.join(f'room.{key}' for key in keys)}"] if keys else []


def _building(room: Room) -> EnergyPlus | None:
    """The bundled one is kept too, as a later release may change it."""
    return room.energyplus or (EnergyPlus() if room.plant == "energyplus" else None)


def _files(room: Room) -> Iterator[tuple[str, Path, str]]:
    """Yield each file's key, its path, and its name in the run folder."""
    if room.file:
        yield "room.file", room.file, _TWIN
    if building := _building(room):
        yield "room.energyplus.file", building.idf, _IDF
        for number, path in enumerate(Idf.read(building.idf).schedule_files().values(), 1):
            yield f"room.energyplus.file.{number}", path, f"{_IDF}.{number}"
    if room.fmu:
        yield "room.fmu.file", room.fmu.file, _FMU


def _sha256(path: Path, key: str) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{key}: {path}: {error.strerror}") from None
