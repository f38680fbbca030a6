"""A user's own class, named as `file.py:Class`: loading it, its faults, and the files it needs.

Only `class_in` runs any of it.
"""

import ast
import hashlib
import importlib
import inspect
import re
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path, PurePath
from types import ModuleType
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, Field, ValidationInfo

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.held_classes import held, is_held, source_files
from heatlab.twin.core.log import keep_secret, scrubbed, secrets_among
from heatlab.twin.core.settings import VARIABLE, VARIABLE_IN_WORDS, secret, suggestion

BaseT = TypeVar("BaseT")

_FROM_VARIABLE = "_env"
_LOGIN = re.compile(r"://[^\s/:@]*:[^\s/@]+@|(?i:[?&](?:token|api_?key|password|secret)=[^&\s])")
_LONGEST_PATH = 255
_SCALARS = str, int, float
_added_folders: list[str] = []


def is_custom(kind: str) -> bool:
    """Tell whether a controller's type, a plant or a protocol names a user's class."""
    return names_a_file(kind) or is_held(kind)


def names_a_file(kind: str) -> bool:
    """Tell whether it is a `file.py:Class`."""
    return ".py:" in kind or kind.endswith(".py")


def file_and_class(kind: str) -> tuple[Path, str]:
    """Return the two parts of `file.py:Class`."""
    file, _, name = (f"{kind}:" if kind.endswith(".py") else kind).rpartition(":")
    return Path(file).expanduser(), name


def class_in_words(kind: str) -> str:
    """Return what a message calls a user's class."""
    path, name = file_and_class(kind)
    return name if is_held(kind) else f"{name} in {path}"


def file_sha256(kind: str) -> str | None:
    """Return the hash of the file in `file.py:Class`. A held class has none."""
    if is_held(kind):
        return None
    return hashlib.sha256(file_and_class(kind)[0].read_bytes()).hexdigest()


def class_in(kind: str, base: type[BaseT], table: str, settings: Mapping[str, Any]) -> type[BaseT]:
    """Run the file, and return the class if it is a subclass of `base`. Errors name `table`."""

    def is_such(value: object) -> bool:
        return isinstance(value, type) and issubclass(value, base) and value is not base

    path, name = file_and_class(kind)
    for each in secrets_among(settings):
        keep_secret(each)
    names = {name: held(kind, table)} if is_held(kind) else vars(_run(path, table))
    if (found := names.get(name)) is None:
        classes = [key for key, value in names.items() if is_such(value)]
        cause = f"has no class {name}" if name else "needs a class, as in file.py:Class"
        raise InputError(f"{table}: {path} {cause}; {suggestion(name, classes)}")
    if not is_such(found):
        title = class_in_words(kind)
        raise InputError(f"{table}: {title} must be a subclass of heatlab.{base.__name__}")
    return found


def check_saving(found: Any, base: Any, title: str) -> None:
    """Raise an InputError if a class saves a state that it cannot load."""
    if found.save_state is not base.save_state and found.load_state is base.load_state:
        raise InputError(f"{title} has save_state, so it needs load_state too")


def check_settings(found: type, first: str, settings: Mapping[str, Any], table: str) -> None:
    """Raise an InputError unless a class can be built from one argument and these keywords."""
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
            f"{table}: {name} is built as {name}({first}, **settings), which fails: {error}"
        ) from None


def check_plain(settings: Mapping[str, Any], table: str) -> None:
    """Raise an InputError for a setting that TOML, or the way to a worker, would change."""
    for setting in (each for each, value in settings.items() if not _is_plain(value)):
        raise InputError(
            f"{table}.{setting}: a setting holds numbers, text, true or false, and lists or tables "
            f"of these; write a date or a path as text"
        )


def check_storable(settings: Mapping[str, Any], table: str) -> None:
    """Likewise, and for a secret. In its place, `NAME_env` names an environment variable."""
    check_plain(settings, table)
    for name, value in settings.items():
        if _names_a_variable(name, value):
            if not re.fullmatch(VARIABLE, value):
                raise InputError(f"{table}.{name}: should be {VARIABLE_IN_WORDS}")
        elif holds_a_secret({name: value}):
            raise InputError(
                f"{table}.{name}: this looks like a secret, and a run folder keeps every setting; "
                f"put it in an environment variable, and name that with {name}{_FROM_VARIABLE}"
            )


def holds_a_secret(value: Any) -> bool:
    """Tell whether any text within is named as a secret, or is an address with a password."""
    if isinstance(value, dict):
        return any(secrets_among(value)) or holds_a_secret(list(value.values()))
    if isinstance(value, list):
        return any(map(holds_a_secret, value))
    return isinstance(value, str) and bool(_LOGIN.search(value))


def keywords_of(settings: Mapping[str, Any], table: str | None = None) -> dict[str, Any]:
    """Return settings with `NAME` for each `NAME_env`. With `table`, the secrets are read."""
    keywords = {}
    for name, value in settings.items():
        if _names_a_variable(name, value):
            keyword = name.removesuffix(_FROM_VARIABLE)
            keywords[keyword] = secret(value, f"{table}.{name}") if table else value
        else:
            keywords[name] = value
    return keywords


def _names_a_variable(name: str, value: Any) -> bool:
    """A number under such a name is physics, as `R_env` of an envelope or an ambient `T_env`."""
    return name.endswith(_FROM_VARIABLE) and isinstance(value, str)


def beside(folder: Path, kind: str) -> str:
    """Return `file.py:Class` with the file's full path."""
    path, name = file_and_class(kind)
    return f"{(folder / path).absolute()}:{name}"


def _beside_its_scenario(kind: str, info: ValidationInfo) -> str:
    is_file = is_custom(kind) and "\0" not in kind
    return beside((info.context or {}).get("folder", Path()), kind) if is_file else kind


CodeName = Annotated[str, Field(max_length=5000), AfterValidator(_beside_its_scenario)]
"""A built-in name, or `file.py:Class` as found from the scenario."""


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    return all(map(_is_plain, value)) if isinstance(value, list) else isinstance(value, _SCALARS)


def describe(error: BaseException, path: Path | None) -> str:
    """Return an exception in a line, with the last place in the user's file that it passed."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    place = f" ({path.name}, line {lines[-1]})" if path and lines else ""
    if path and is_held(f"{path}:Class"):
        cells = [frame for frame in frames if frame.filename in source_files]
        place = f" (in {cells[-1].name}, line {cells[-1].lineno})" if cells else ""
    return f"{type(error).__name__}: {scrubbed(str(error))}{place}"


def unwrapped(value: Any) -> Any:
    """Return the number in an array of one, as scipy's interpolators and FMUs give them."""
    return value.item() if getattr(value, "size", None) == 1 and hasattr(value, "item") else value


def shown(answer: object) -> str:
    """Return what a user's code answered, briefly and without secrets."""
    return scrubbed(repr(answer))[:60]


def _run(path: Path, table: str) -> ModuleType:
    """Run the file afresh, so that a notebook sees edits and two instances share no globals."""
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
    for each in secrets_among({k: v for k, v in vars(module).items() if isinstance(v, str)}):
        keep_secret(each)
    return module


@contextmanager
def _neighbours_of(path: Path) -> Iterator[None]:
    """Let a file import the modules beside it, and not those of another such file."""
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


def code_and_data(file: Path) -> set[Path]:
    """Return a file, the modules beside it that it imports, and the files that their text names."""
    found, unread = {file}, [file]
    while unread:
        module = unread.pop()
        for path in set(_referred_to(module, file.parent)) - found:
            found.add(path)
            if path.suffix == ".py":
                unread.append(path)
    return found


def named_files(value: Any, folder: Path) -> Iterator[Path]:
    """Give the files within a folder that a text, or any text in a table or list, names.

    A full path is left out: it may be a log, which would make each case new.
    A hidden file is too, as it may hold secrets.
    """
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from named_files(item, folder)
    elif isinstance(value, str) and len(value) < _LONGEST_PATH:
        path = PurePath(value)
        with suppress(OSError, ValueError):  # most texts are no paths
            plain = not path.anchor and not any(part.startswith(".") for part in path.parts)
            if plain and (folder / path).is_file():
                yield folder / path


def _referred_to(module: Path, folder: Path) -> Iterator[Path]:
    try:
        tree = ast.parse(module.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return  # if it is ever imported, that says why
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _modules(alias.name, folder)
        elif isinstance(node, ast.ImportFrom):
            root = module.parents[: node.level][-1] if node.level else folder
            if root.is_relative_to(folder):
                for alias in node.names:
                    yield from _modules(f"{node.module or ''}.{alias.name}", root)
        elif isinstance(node, ast.Constant):
            yield from named_files(node.value, module.parent)
        elif isinstance(node, ast.BinOp) and (parts := _joined(node)):
            yield from named_files("/".join(parts), module.parent)


def _joined(node: ast.expr) -> list[str]:
    """Return the texts at the end of `anything / "data" / "weights.npz"`."""
    match node:
        case ast.BinOp(left=left, op=ast.Div(), right=ast.Constant(value=str(text))):
            return [*_joined(left), text]
    return []


def _modules(dotted: str, root: Path) -> Iterator[Path]:
    parts = [part for part in dotted.split(".") if part]
    if parts[0] == "heatlab":
        return
    for depth in range(1, len(parts) + 1):
        path = root.joinpath(*parts[:depth])
        yield from filter(Path.is_file, (path.with_suffix(".py"), path / "__init__.py"))
