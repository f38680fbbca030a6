"""A study's folder: where each part lives, and who may write there."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from heatlab.scenarios.studies.manifest import Case, Manifest
from heatlab.twin.errors import InputError
from heatlab.twin.records.atomic import write_atomically
from heatlab.twin.records.lock import locked
from heatlab.twin.records.versions import check_format

FORMAT = 1
_LOCK = ".study.lock"


@dataclass(frozen=True)
class StudyFolder:
    """The files of one study, finished or not."""

    path: Path

    @property
    def manifest_path(self) -> Path:
        return self.path / "study.json"

    @property
    def results_path(self) -> Path:
        return self.path / "results.csv"

    @property
    def days_path(self) -> Path:
        return self.path / "days.csv"

    @property
    def claims_path(self) -> Path:
        return self.path / "claims.csv"

    @property
    def report_path(self) -> Path:
        return self.path / "report.html"

    @property
    def figures(self) -> Path:
        return self.path / "figures"

    @property
    def cases(self) -> Path:
        return self.path / "cases"

    @property
    def files(self) -> Path:
        return self.path / "files"

    @property
    def outcomes(self) -> Path:
        return self.path / "outcomes"

    def scenario_path(self, number: int) -> Path:
        return self.cases / f"{number}.toml"

    def manifest(self) -> Manifest:
        """Return `study.json`."""
        try:
            values = json.loads(self.manifest_path.read_bytes())
            check_format(values.pop("format"), FORMAT, self.manifest_path)
            return Manifest.of(values)
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(f"{self.manifest_path}: not as a study wrote it ({error})") from None

    def outcome(self, key: str) -> dict[str, Any] | None:
        """Return what is stored under a key. A damaged file counts as none, so it is made anew."""
        try:
            stored = json.loads((self.outcomes / f"{key}.json").read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        return stored if isinstance(stored, dict) else None

    def store(self, key: str, outcome: dict[str, Any]) -> None:
        """Keep a result for good."""
        write_atomically(self.outcomes / f"{key}.json", json.dumps(outcome))

    def failure(self, case: Case) -> dict[str, Any] | None:
        """Return the `error` that ended a case's last attempt, and whether it was `bad_input`."""
        return self.outcome(_failure_key(case))

    def store_failure(self, case: Case, error: str, bad_input: bool) -> None:
        """Keep why a case failed."""
        self.store(_failure_key(case), {"error": error, "bad_input": bad_input})

    @contextmanager
    def claimed(self, manifest: Manifest, staged: "StudyFolder") -> Iterator[None]:
        """Hold a folder that is new, empty or this study's, with the staged cases laid out."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._check_owner(manifest)  # before the lock leaves its file there
        except OSError as error:
            raise InputError(f"{self.path}: cannot make the folder ({error.strerror})") from None
        with locked(self.path / _LOCK, f"{self.path} is in use by a study that is still running"):
            self._check_owner(manifest)
            write_atomically(self.manifest_path, json.dumps({"format": FORMAT} | asdict(manifest)))
            self._lay_out(staged)
            yield

    def _check_owner(self, manifest: Manifest) -> None:
        elsewhere = "choose another folder with --out"
        if not self.manifest_path.exists():
            # A study that was killed at once may have left its lock and a draft.
            if any(not file.name.startswith(".study.") for file in self.path.iterdir()):
                raise InputError(f"{self.path} already exists, and holds no study; {elsewhere}")
            return
        earlier = self.manifest()
        keys = {key for case in earlier.cases for key in case.needs}
        if earlier.name != manifest.name and not any(case.needs & keys for case in manifest.cases):
            raise InputError(f"{self.path} holds another study, {earlier.name}; {elsewhere}")

    def _lay_out(self, staged: "StudyFolder") -> None:
        self.outcomes.mkdir(exist_ok=True)
        for file in self.outcomes.glob("failed-*.json"):  # they are tried again
            file.unlink()
        for file in self.cases.glob("*.toml"):
            if file.stem.isdigit() and not (staged.cases / file.name).exists():
                file.unlink()
        for source in filter(Path.is_file, staged.path.rglob("*")):
            target, content = self.path / source.relative_to(staged.path), source.read_bytes()
            if not target.is_file() or target.read_bytes() != content:  # which mends a torn one
                target.parent.mkdir(parents=True, exist_ok=True)
                target.write_bytes(content)


def key_of(values: Any) -> str:
    """Return a short hash of JSON values."""
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:20]


def _failure_key(case: Case) -> str:
    return f"failed-{key_of(sorted(case.needs))}"
