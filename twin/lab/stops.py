"""The record of stopped heaters. A stop belongs to the heater, so it is kept outside any lab."""

import hashlib
import json
import os
import uuid
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

import platformdirs

FORMAT = 1


class Stops:
    """The stops of some heaters, each of which is given as its address or as all its addresses.

    A stopped one has a file for each address, which counts whatever it holds.
    """

    def __init__(self, heaters: Iterable[str | Collection[str]]) -> None:
        home = os.environ.get("HEATLAB_STATE") or platformdirs.user_state_dir("heatlab")
        self.folder = Path(home, "stops")
        every = ([each] if isinstance(each, str) else each for each in heaters)
        self._files = {min(addresses): [*map(self._file, addresses)] for addresses in every}
        self._paths = [path for paths in self._files.values() for path in paths]

    def marks(self) -> list[str]:
        """Return the records that there are. No two stops leave the same."""
        return sorted({_text(path) for path in filter(os.path.exists, self._paths)})

    def where(self) -> str:
        """Return the folder of the lab that stopped one of the heaters; nothing if none did."""
        for mark in self.marks():
            with suppress(ValueError, LookupError, TypeError):
                return str(json.loads(mark)["lab"])
            return "an unknown folder"
        return ""

    def set(self, lab: Path) -> str:
        """Record a stop of them all. Return what follows if that fails, or an empty text."""
        try:
            for address, paths in self._files.items():
                record = {"heater": address, "lab": str(lab.absolute()), "id": uuid.uuid4().hex}
                self.folder.mkdir(parents=True, exist_ok=True)
                for path in paths:
                    path.write_text(json.dumps({"format": FORMAT, **record}) + "\n")
        except OSError as error:
            return (
                f"{self.folder} cannot be written ({error.strerror}), so a lab in another folder "
                f"will not know of this stop; set HEATLAB_STATE to a folder that can"
            )
        return ""

    def lift(self) -> str:
        """End their stop. Return what follows if that fails, or an empty text."""
        marks = self.marks()
        try:
            for path in self.folder.glob("*.json") if marks else ():
                # The lab that stopped it may have known it by more addresses.
                if path in self._paths or ((text := _text(path)) and text in marks):
                    path.unlink(missing_ok=True)
        except OSError as error:
            return f"{error.filename} cannot be removed ({error.strerror}), so the stop holds"
        return ""

    def _file(self, address: str) -> Path:
        return self.folder / f"{hashlib.sha256(address.encode()).hexdigest()[:32]}.json"


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""
