"""Published building models: where they come from, and the folder in which a user keeps them."""

import hashlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import platformdirs

from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.files import write_atomically
from heatlab.twin.core.settings import suggestion

_MOST_BYTES = 10**7
_SIMPLE, _SWISS = (f"simulation/modelica/{n}_house/fmus/linux" for n in ("simple", "swiss"))


@dataclass(frozen=True)
class Source:
    """A repository on GitHub at one commit, with the SHA-256 of each file that is taken from it."""

    repository: str
    commit: str
    licence: str
    files: dict[str, str]


SOURCES = {
    "energym": Source(
        "bsl546/energym",
        "0133ca7a19d21352a427e1913755e1ebf6fd8bb6",
        "a BSD-style licence",
        {
            "LICENSE.txt": "a897ed7748368ab645df26d2505d932ba57cc458d561f7dbcb8025256f492589",
            f"{_SIMPLE}/HP_u_Rad_1RC_Sun.fmu": (
                "85710cc2bcfc5749d55de6c7e4e9dc0b07068bcd2f544db02ca0c1afabc250c4"
            ),
            f"{_SIMPLE}/HP_u_Slab_1RC_Sun.fmu": (
                "af74469c4839c3c9fac976ff32eb6a86d434d3d1e82099f2ae22235f92421262"
            ),
            f"{_SWISS}/HP_u_RSla_1RC_Sun_A2W.fmu": (
                "ecd511966c1e551c237c5c5109fd404b2d2a443bc33abe5c22f36f3384d31671"
            ),
            f"{_SWISS}/HP_u_Tank_u_DHW_u_RSla_1RC_Sun.fmu": (
                "1bb284d877ce1ea720b82fa390a138e9cbb4f70d2e89a6ed348b79b758a5db89"
            ),
        },
    ),
    "bungalow": Source(
        "DamonHD/BuildingModelsForHeating",
        "cf70e54e6fe47ceb7c82005bb187b1abd3562761",
        "the Apache License 2.0",
        {
            "LICENSE": "c71d239df91726fc519c6eb72d318ec65820627232b2f796219e87dcf35d0ab4",
            "ZonedHP/bungalow-2/bungalow-2-heatpump-AAAA-WeatherCompHeatPumpController.idf": (
                "f5668952eae71f80f045911dd5c8bde38d5cd015db2e3bac16de4a3d22ca11b2"
            ),
        },
    ),
}


def plants_folder() -> Path:
    """Return the folder of the published models."""
    named = os.environ.get("HEATLAB_PLANTS")
    return Path(named or Path(platformdirs.user_data_dir("heatlab"), "plants")).absolute()


def model_file(name: str) -> Path:
    """Return the path of a model such as `energym/HP_u_Rad_1RC_Sun.fmu`, or raise an InputError."""
    known = {
        _kept_as(part, file): sha256
        for part, source in SOURCES.items()
        for file, sha256 in source.files.items()
    }
    if name not in known:
        raise InputError(f"{name[:200]!r} is no published model; {suggestion(name, list(known))}")
    path = plants_folder() / name
    if not _is(path, known[name]):
        state = "differs from the published file" if path.exists() else "is not installed"
        raise InputError(f"{path} {state}. Get it with: heatlab fetch plants")
    return path


def library(name: str) -> tuple[str, str]:
    """Return a shared library, by its path if it lies among the models, and how to get it."""
    folder = plants_folder()
    found = min((path for path in folder.rglob(name) if path.is_file()), default=name)
    advice = f"Install {name}, or put it anywhere in {folder}."
    if name == "libgfortran.so.4":
        advice += (
            " With conda, mamba or micromamba:\n"
            f'  conda create --prefix "{folder / "gfortran"}" -c conda-forge libgfortran4 libgcc'
        )
    return str(found), advice


def fetch_plants(
    parts: list[str], clones: list[Path], tell: Callable[[str], None]
) -> Iterator[str]:
    """Install the sources that are named, or all, and yield a line on each.

    With `clones`, the files are taken from these folders, and nothing is downloaded.
    """
    for part in parts:
        if part not in SOURCES:
            raise InputError(f"{part[:60]!r} is no source; {suggestion(part, [*SOURCES, 'ochre'])}")
    for clone in clones:
        if not clone.is_dir():
            raise InputError(f"--from: {clone} is no folder")
    if clones and not parts:
        parts = [part for part in SOURCES if _has_a_model(clones, SOURCES[part])]
        if not parts:
            wanted = " or ".join(source.repository for source in SOURCES.values())
            raise InputError(f"--from: no model of {wanted} is in {', '.join(map(str, clones))}")
    for part in parts or SOURCES:
        source = SOURCES[part]
        for file, sha256 in source.files.items():
            path = plants_folder() / _kept_as(part, file)
            if not _is(path, sha256):
                content = _copied(source, file, clones) if clones else _fetched(source, file, tell)
                path.parent.mkdir(parents=True, exist_ok=True)
                write_atomically(path, content)
        yield f"{plants_folder() / part}: {source.repository}, under {source.licence}"


def _kept_as(part: str, file: str) -> str:
    return f"{part}/{PurePosixPath(file).name}"


def _is(path: Path, sha256: str) -> bool:
    is_small = path.is_file() and path.stat().st_size <= _MOST_BYTES
    return is_small and hashlib.sha256(path.read_bytes()).hexdigest() == sha256


def _namesakes(clones: list[Path], file: str) -> Iterator[Path]:
    return (path for clone in clones for path in clone.rglob(PurePosixPath(file).name))


def _has_a_model(clones: list[Path], source: Source) -> bool:
    models = (file for file in source.files if not file.startswith("LICENSE"))
    return any(any(_namesakes(clones, file)) for file in models)


def _copied(source: Source, file: str, clones: list[Path]) -> bytes:
    for path in _namesakes(clones, file):
        if _is(path, source.files[file]):
            return path.read_bytes()
    raise InputError(
        f"--from: {', '.join(map(str, clones))} lacks {file}, as it is in {source.repository} "
        f"at commit {source.commit}"
    )


def _fetched(source: Source, file: str, tell: Callable[[str], None]) -> bytes:
    from heatlab.twin.data.services.client import Request, ask, failure, github

    tell(f"downloading {PurePosixPath(file).name}")
    request = Request("GitHub", f"{github()}/{source.repository}/{source.commit}/{file}", {})
    reply = ask(request, tell)
    if reply.status != 200:
        raise failure(reply, request)
    if hashlib.sha256(reply.content).hexdigest() != source.files[file]:
        raise HeatlabError(f"{request.url} is not the published file: its SHA-256 differs")
    return reply.content
