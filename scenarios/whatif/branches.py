"""What a fork's folder holds beside its own run. No controller's name begins with `_`."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.steps import read_steps


@dataclass(frozen=True)
class Branches:
    """A fork, the same run without its changes and, if it runs in a twin, what really happened."""

    fork: RunFolder

    @property
    def unchanged_path(self) -> Path:
        return self.fork.path / "_unchanged"

    @property
    def unchanged(self) -> RunFolder:
        """The run to compare with. A fork without changes may be its own."""
        return RunFolder(self.unchanged_path) if self.unchanged_path.is_dir() else self.fork

    def unfinished(self) -> RunFolder | None:
        """Return the unchanged branch, if that has steps of its own left to run."""
        branch = self.unchanged
        return None if branch == self.fork or branch.summary()["status"] == "finished" else branch

    @property
    def recorded_path(self) -> Path:
        return self.fork.path / "_recorded"

    def keep_recorded(self, lines: Mapping[str, list[bytes]]) -> None:
        """Store the source's rows for each of its controllers."""
        self.recorded_path.mkdir()
        for name, rows in lines.items():
            (self.recorded_path / f"{name}.csv").write_bytes(b"".join(rows))

    def recorded(self) -> dict[str, pd.DataFrame]:
        """Return those rows, of which a fork in the source's own room has none."""
        return {path.stem: read_steps(path) for path in sorted(self.recorded_path.glob("*.csv"))}
