"""Classes that are handed over as objects, as from a notebook's cell, and so have no file.

A scenario names one as `/DIGEST/<python>:Class`. The digest covers the class's code and the globals
that it reads. Only this process holds the class, and a worker gets it through its pipe.
"""

import base64
import dis
import hashlib
import inspect
import io
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import pairwise
from types import CodeType, FunctionType, ModuleType
from typing import Any

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.log import keep_secret, scrubbed, secrets_among

_KIND = re.compile(r"\b([0-9a-f]{16})[\\/]+<python>:(\w+)")

_held: dict[str, type] = {}  # by digest
source_files: set[str] = set()
"""What tracebacks call the cells of the held classes."""


def hold(found: type) -> str:
    """Keep a class, and return the text that stands for it in a scenario."""
    digest = _digest(found)
    _held[digest] = found
    return f"/{digest}/<python>:{found.__name__}"


def is_held(kind: str) -> bool:
    """Tell whether a controller's type, or a plant, stands for a class object."""
    return "<python>:" in kind and bool(_KIND.search(kind))


def held_in(text: str) -> list[str]:
    """Return what stands for a class object in a scenario's text."""
    return [kind[0] for kind in _KIND.finditer(text)]


def held(kind: str, key: str) -> type:
    """Return the class, or say how to hand it over. Errors name `key`."""
    digest, name = _KIND.findall(kind)[0]
    if digest not in _held:
        raise InputError(
            f"{key}: {name} was given as a Python class, and no folder holds its code; define it "
            f"as it was then, and pass classes=[{name}] to heatlab.resume or heatlab.whatif"
        )
    return _held[digest]


def check_same(kinds: dict[str, str], given: Iterable[type] = ()) -> None:
    """Hold the `given` classes, and raise an InputError unless each key's class is as it was."""
    passed = [_KIND.findall(hold(found))[0] for found in given]
    for key, kind in kinds.items():
        for digest, name in _KIND.findall(kind):
            digests = [its for its, its_name in passed if its_name == name]
            if digest not in (digests or [_digest(held(kind, key))]):
                raise InputError(
                    f"{key}: {name}, or a global that it reads, has changed since the run began; "
                    f"define it as it was then, or start a new run"
                )


def pickled_classes(text: str) -> dict[str, str]:
    """Return the classes that a type or a scenario's text names, for a worker. Never store this."""
    classes = {}
    for kind in _KIND.finditer(text):
        found = held(kind[0], kind[2])
        try:
            classes[kind[1]] = base64.b64encode(_pickled(found)).decode()
        except Exception as error:  # an object may raise anything when it is pickled
            raise InputError(
                f"{kind[2]} cannot go to another process, as a study and process = true need "
                f"({scrubbed(str(error))}); let __init__ make that object, in place of a global"
            ) from None
    return classes and classes | {"path": "\n".join(sys.path)}


def _pickled(found: type) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            # A cell's cached function would go by its name, which the worker does not know.
            if type(value) is type(cache(len)) and value.__module__ == "__main__":
                return cache, (value.__wrapped__,)
            return super().reducer_override(value)

    Pickler(content := io.BytesIO()).dump(found)
    return content.getvalue()


def hold_pickled(classes: dict[str, str]) -> None:
    """Hold the classes that this worker's parent has sent."""
    import cloudpickle

    # Last, so that the user's modules are found and hide no library.
    sys.path += [entry for entry in classes.get("path", "").splitlines() if entry not in sys.path]
    for digest in classes.keys() - {"path"}:
        try:
            _held[digest] = cloudpickle.loads(base64.b64decode(classes[digest]))
        except Exception as error:
            cause = scrubbed(f"{type(error).__name__}: {error}")
            raise InputError(f"a class cannot be rebuilt in another process: {cause}") from None
        _digest(_held[digest])  # this notes its cells and its secrets


def _digest(found: type) -> str:
    modules = {"__main__", found.__module__}
    first = _Reading(modules, set(), lambda value: None)
    first.of(found)  # to learn all that it writes
    words = _Reading(modules, first.written, _content_hash).of(found)
    return hashlib.sha256(repr(words).encode()).hexdigest()[:16]


@dataclass
class _Reading:
    """Spells what decides how a class behaves, alike in any cell and after a restart.

    It follows the code of the user's `modules`. A global that this code assigns, or a list that it
    appends to, is `written`: that is the class's output, such as a log, and so it does not count.
    """

    modules: set[str]
    written: set[tuple[str, str]]  # how, and the name
    hashed: Callable[[Any], Any]
    seen: set[int] = field(default_factory=set)

    def of(self, value: Any) -> Any:
        match value:
            case str() | bytes() | int() | float() | None:
                return repr(value)
            case ModuleType():
                return value.__name__
            case property(fget=inner) | cached_property(func=inner):
                return self.of(inner)
            case CodeType():
                return value.co_code, value.co_names, self.of(value.co_consts)
            case set() | frozenset():
                return sorted(repr(self.of(item)) for item in value)
            case tuple():
                return [self.of(item) for item in value]
            case list() | dict() | type() | FunctionType():
                return self._once(value)
        # As by classmethod, functools.cache or numba.
        wrapped = inspect.getattr_static(value, "__wrapped__", None) and value.__wrapped__
        return self.of(wrapped) if wrapped else (self.of(type(value)), self.hashed(value))

    def _once(self, value: Any) -> Any:
        """Spell what may refer to itself."""
        if id(value) in self.seen:
            return "again"
        self.seen.add(id(value))
        if isinstance(value, list | dict):
            return self.of(tuple(value.items() if isinstance(value, dict) else value))
        if value.__module__ not in self.modules:
            return value.__module__, value.__qualname__
        if isinstance(value, FunctionType):
            return self._function(value)
        own = {
            name: item
            for name, item in vars(value).items()
            if name != "_abc_impl" and (not name.startswith("__") or type(item) is FunctionType)
        }
        return value.__name__, self.of(value.__bases__), self._named(own, "LOAD_ATTR")

    def _function(self, function: FunctionType) -> Any:
        code, read, enclosed = function.__code__, {}, {}
        source_files.add(code.co_filename)
        for one, following in pairwise(_instructions(code)):
            appends = following.opname in ("LOAD_ATTR", "LOAD_METHOD") and (
                following.argval in ("append", "extend")
            )
            if one.opname == "STORE_GLOBAL":
                self.written.add(("LOAD_GLOBAL", one.argval))
            elif appends and isinstance(one.argval, str):
                self.written.add((one.opname, one.argval))
            if one.opname == "LOAD_GLOBAL" and one.argval in function.__globals__:
                read[one.argval] = function.__globals__[one.argval]
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # it is not assigned yet
                enclosed[name] = cell.cell_contents
        own = self.of((code, function.__defaults__, function.__kwdefaults__))
        return own, self._named(read, "LOAD_GLOBAL"), self._named(enclosed, "LOAD_DEREF")

    def _named(self, values: dict[str, Any], how: str) -> Any:
        for secret in secrets_among({k: v for k, v in values.items() if isinstance(v, str)}):
            keep_secret(secret)
        return [(k, self.of(v)) for k, v in sorted(values.items()) if (how, k) not in self.written]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)


def _content_hash(value: Any, levels: int = 2) -> Any:
    """Hash an array, a table or a model. If it cannot be pickled, hash those parts that can."""
    import joblib  # slow to import

    # A PyTorch model, or a Stable-Baselines3 agent's, counts by its weights. The rest of it changes
    # with each use and each load.
    with suppress(Exception):
        weights = getattr(value, "policy", value).state_dict()
        return joblib.hash({name: tensor.cpu().numpy() for name, tensor in weights.items()})
    with suppress(Exception):
        return joblib.hash(value)
    parts = getattr(value, "__dict__", {}).values() if levels else ()
    return [_content_hash(part, levels - 1) for part in parts]
