"""Remarks about a fit: the notes and warnings that its summary prints."""

from collections.abc import Iterable
from enum import Enum
from typing import Any, Self

from ._errors import ConvergenceWarning, InferenceWarning, warn
from ._saving import reduction, register


class Kind(Enum):
    """How much a remark matters. The values are saved with results, and must not change."""

    NOTE = "note"  # Printed in the summary only.
    DOUBT = "doubt"  # The numbers should not be taken at face value.
    FAILURE = "failure"  # The fit did not converge, is on a boundary or is not identified.


_CATEGORIES = {Kind.DOUBT: InferenceWarning, Kind.FAILURE: ConvergenceWarning}


class Remark(str):
    """A kind and a text. As a string it is the summary's line, which users find in ``notes``."""

    kind: Kind
    text: str

    def __new__(cls, kind: Kind, text: str) -> Self:
        line = f"Warning: {text}" if kind in _CATEGORIES else text
        remark = super().__new__(cls, line)
        remark.kind = kind
        remark.text = text
        return remark

    @classmethod
    def note(cls, text: str) -> Self:
        return cls(Kind.NOTE, text)

    @classmethod
    def doubt(cls, text: str) -> Self:
        return cls(Kind.DOUBT, text)

    @classmethod
    def failure(cls, text: str) -> Self:
        return cls(Kind.FAILURE, text)

    def announce(self) -> None:
        """Give the Python warning that goes with this kind, if one does."""
        if self.kind in _CATEGORIES:
            warn(self.text, _CATEGORIES[self.kind])

    def __reduce__(self) -> tuple[Any, ...]:
        return reduction("remark", self.kind.value, self.text)


def warnings_first(lines: Iterable[str]) -> list[str]:
    """The lines in a summary's order. A plain string, which a user added, counts as a note."""
    return sorted(lines, key=lambda line: getattr(line, "kind", Kind.NOTE) is Kind.NOTE)


register("remark", lambda kind, text: Remark(Kind(kind), text))
