"""The version that every stored format carries."""

from heatlab.twin.errors import InputError


def check_format(version: object, newest: int, origin: object) -> None:
    """Raise an InputError, which names `origin`, unless this heatlab reads that version."""
    if version != newest:
        raise InputError(
            f"{origin}: format {version!r} needs a newer heatlab; this one reads format {newest}"
        )
