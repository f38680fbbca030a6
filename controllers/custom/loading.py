"""Finding the class that `file.py:Class` names."""

import hashlib
import importlib
import inspect
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from heatlab.controllers.protocol import Controller
from heatlab.twin.errors import InputError
from heatlab.twin.redaction import keep_secret, scrubbed, secrets_among
from heatlab.twin.settings import suggestion

_added_folders: list[str] = []


def is_custom(kind: str) -> bool:
    """Tell whether a controller's type names a file."""
    return ".py:" in kind or kind.endswith(".py")


def file_and_class(kind: str) -> tuple[Path, str]:
    """Return the two parts of `file.py:Class`."""
    file, _, name = (f"{kind}:" if kind.endswith(".py") else kind).rpartition(":")
    return Path(file).expanduser(), name


def file_sha256(kind: str) -> str:
    """Return the hash of a custom controller's file."""
    return hashlib.sha256(file_and_class(kind)[0].read_bytes()).hexdigest()


def load_class(kind: str, settings: Mapping[str, Any], table: str) -> type[Controller]:
    """Run the file, and return the class if it is a controller that takes these settings."""
    path, name = file_and_class(kind)
    for secret in secrets_among(settings):
        keep_secret(secret)
    module = _run(path, table)
    found = getattr(module, name, None)
    if found is None:
        classes = [key for key, value in vars(module).items() if _is_controller(value)]
        cause = f"has no class {name}" if name else "needs a class, as in file.py:Class"
        raise InputError(f"{table}: {path} {cause}; {suggestion(name, classes)}")
    if not _is_controller(found):
        raise InputError(f"{table}: {name} in {path} must be a subclass of heatlab.Controller")
    if found.act is Controller.act:
        raise InputError(f"{table}: {name} in {path} needs a method act(self, observation)")
    if found.save_state is not Controller.save_state and found.load_state is Controller.load_state:
        raise InputError(f"{table}: {name} in {path} has save_state, so it needs load_state too")
    _check_settings(found, settings, table)
    return found


def describe(error: BaseException, path: Path | None) -> str:
    """Return an exception in a line, with the last place in the user's file that it passed."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    place = f" ({path.name}, line {lines[-1]})" if path and lines else ""
    return f"{type(error).__name__}: {scrubbed(str(error))}{place}"


def _is_controller(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Controller) and value is not Controller


def _run(path: Path, table: str) -> ModuleType:
    """Run the file afresh, so that a notebook sees edits and two controllers share no globals."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"{table}: {path}: {error.strerror}") from None
    name = f"_heatlab_custom_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
    spec = spec_from_file_location(name, path)
    assert spec is not None  # its name ends in .py
    module = module_from_spec(spec)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    try:
        with _neighbours_of(path):
            exec(compile(source, str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"{table}: {path} cannot be loaded: {describe(error, path)}") from None
    for secret in secrets_among({k: v for k, v in vars(module).items() if isinstance(v, str)}):
        keep_secret(secret)
    return module


@contextmanager
def _neighbours_of(path: Path) -> Iterator[None]:
    """Let a file import the modules beside it, and not those of another controller."""
    folder, loaded = str(path.parent), set(sys.modules)
    if folder not in sys.path or folder in _added_folders:
        # Added folders go last, so that they hide no library; this one goes before the others.
        _added_folders[:] = dict.fromkeys([folder, *_added_folders])
        sys.path[:] = [entry for entry in sys.path if entry not in _added_folders] + _added_folders
    importlib.invalidate_caches()
    try:
        yield
    finally:
        for name in set(sys.modules) - loaded:
            top = path.parent / name.partition(".")[0]
            origin = Path(getattr(sys.modules[name], "__file__", None) or "/")
            if top.name != "heatlab" and (
                origin == top.with_suffix(".py") or top in origin.parents
            ):
                del sys.modules[name]


def _check_settings(found: type[Controller], settings: Mapping[str, Any], table: str) -> None:
    signature = inspect.signature(found)
    parameters = signature.parameters.values()
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        keys = list(signature.parameters)[1:]
        for key in settings.keys() - keys:
            raise InputError(f"{table}.{key}: unknown key; {suggestion(key, keys)}")
    try:
        signature.bind(None, **settings)
    except TypeError as error:
        name = found.__name__
        raise InputError(
            f"{table}: {name} is built as {name}(briefing, **settings), which fails: {error}"
        ) from None
