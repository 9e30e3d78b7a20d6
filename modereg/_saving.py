"""The only module of the package that a saved result refers to by name.

Every object is pickled as a call ``restore(format, tag, *parts)``. This module and that function
must therefore never move or change their signature, and a tag must never be reused. Everything
else, including the tagged classes, is free to move.
"""

from collections.abc import Callable
from typing import Any

FORMAT = 5

_BUILDERS: dict[str, Callable[..., Any]] = {}


class NewerFormatError(ValueError):
    """A result was saved by a later release."""


def register(tag: str, builder: Callable[..., Any]) -> None:
    """Register `builder` as the constructor of the objects saved under `tag`."""
    _BUILDERS[tag] = builder


def restore(version: int, tag: str, *parts: Any) -> Any:
    """Rebuild the object that was saved as `tag` and `parts`. Pickle calls this function."""
    if version > FORMAT:
        raise NewerFormatError(
            f"This result was saved in format {version}, and this version of modereg reads "
            f"formats up to {FORMAT}. Upgrade modereg to open it."
        )
    if tag not in _BUILDERS:
        raise NewerFormatError(
            f"This result contains an object of type {tag!r}, which this version of modereg does "
            "not know. Upgrade modereg to open it."
        )
    return _BUILDERS[tag](*parts)


def reduction(tag: str, *parts: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """Return the value of ``__reduce__`` for an object that is saved as `tag` and `parts`."""
    return restore, (FORMAT, tag, *parts)
