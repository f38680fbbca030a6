"""The record of stopped heaters. A stop belongs to the heater, so it is kept outside any lab."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import platformdirs

FORMAT = 1


class Stops:
    """A file for each of these heaters that is stopped. It counts whatever it holds."""

    def __init__(self, addresses: Iterable[str]) -> None:
        home = os.environ.get("HEATLAB_STATE") or platformdirs.user_state_dir("heatlab")
        self.folder = Path(home, "stops")
        self._heaters = {
            self.folder / f"{hashlib.sha256(address.encode()).hexdigest()[:32]}.json": address
            for address in addresses
        }

    def marks(self) -> list[str]:
        """Return the records that there are. No two stops leave the same."""
        return [_text(path) for path in filter(os.path.exists, self._heaters)]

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
            for path, address in self._heaters.items():
                record = {"heater": address, "lab": str(lab.absolute()), "id": uuid.uuid4().hex}
                self.folder.mkdir(parents=True, exist_ok=True)
                path.write_text(json.dumps({"format": FORMAT, **record}) + "\n", encoding="utf-8")
        except OSError as error:
            return (
                f"{self.folder} cannot be written ({error.strerror}), so a lab in another folder "
                f"will not know of this stop; set HEATLAB_STATE to a folder that can"
            )
        return ""

    def lift(self) -> str:
        """End their stop. Return what follows if that fails, or an empty text."""
        try:
            for path in filter(os.path.exists, self._heaters):
                path.unlink(missing_ok=True)
        except OSError as error:
            return f"{error.filename} cannot be removed ({error.strerror}), so the stop holds"
        return ""


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""
