"""The one place in the package that a saved result names.

Every object is pickled as a call ``restore(format, tag, *parts)``. So this module and that
function must never move or change their signature, and a tag must never be reused. Everything
else, the classes behind the tags included, is free to move.
"""

from collections.abc import Callable
from typing import Any

FORMAT = 4

_BUILDERS: dict[str, Callable[..., Any]] = {}


class NewerFormatError(ValueError):
    """A result was saved by a later release."""


def register(tag: str, builder: Callable[..., Any]) -> None:
    """Let `builder` make the objects that are saved under `tag`."""
    _BUILDERS[tag] = builder


def restore(version: int, tag: str, *parts: Any) -> Any:
    """Make the object that was saved as `tag` and `parts`. Only pickle calls this."""
    if version > FORMAT:
        raise NewerFormatError(
            f"This result was saved in format {version}, and this version of modereg reads "
            f"formats up to {FORMAT}. Upgrade modereg to open it."
        )
    if tag not in _BUILDERS:
        raise NewerFormatError(
            f"This result holds a {tag!r}, which this version of modereg does not know. Upgrade "
            "modereg to open it."
        )
    return _BUILDERS[tag](*parts)


def reduction(tag: str, *parts: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """What ``__reduce__`` returns for an object that is saved as `tag` and `parts`."""
    return restore, (FORMAT, tag, *parts)
