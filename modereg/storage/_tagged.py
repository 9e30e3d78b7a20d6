"""Classes that are pickled under a permanent tag instead of their module path."""

from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

from .._saving import FORMAT, reduction, register
from ._migration import migrate
from ._plain import plain

Record = TypeVar("Record", bound=type)


class Tagged:
    """Base class for objects that are pickled as a tag and their attributes.

    A subclass declares its tag as in ``class Layout(Tagged, tag="layout")``.

    Once a format is released, a change to the attributes needs a higher `FORMAT`, and a
    step in `_migration`.
    """

    format_version = FORMAT
    _tag: ClassVar[str] = ""

    def __init_subclass__(cls, tag: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if tag is not None:
            cls._tag = tag
            register(tag, lambda: object.__new__(cls))

    def _saved_attributes(self) -> dict[str, Any]:
        return dict(vars(self))

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "attributes": plain(self._saved_attributes())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Format 1 saved marginal effects as bare attributes, without a format number.
        attributes = state.get("attributes", state)
        if (version := state.get("format", 1)) < FORMAT:
            attributes = migrate(self._tag, version, attributes)
        vars(self).update(attributes)

    def __reduce__(self) -> tuple[Any, ...]:
        # A user's subclass has no tag of its own, so pickle finds it by name as usual.
        ours = "_tag" in vars(type(self))
        call = reduction(self._tag) if ours else reduction("subclass", type(self))
        return *call, self.__getstate__()

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


def tagged_tuple(tag: str) -> Callable[[Record], Record]:
    """Decorator that pickles a named tuple under a tag, as `Tagged` does for other classes."""

    def decorate(kind: Any) -> Any:
        kind.__reduce__ = lambda self: reduction(tag, plain(self._asdict()))
        register(tag, lambda fields: kind(**fields))
        return kind

    return decorate


register("subclass", object.__new__)
