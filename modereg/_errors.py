"""Exception and warning classes, and the notes and warnings that a summary prints."""

import contextlib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from enum import Enum
from types import FrameType, ModuleType
from typing import Any, Self

from statsmodels.tools import sm_exceptions

from ._saving import reduction, register

_PACKAGE = os.path.dirname(__file__) + os.sep


class DataError(ValueError):
    """The data cannot be used as given. The message names the column and the cause.

    Examples
    --------
    >>> from modereg import DataError, gammamode
    >>> try:
    ...     gammamode("y ~ 1", {"y": [1.0, 2.0, -3.0]})
    ... except DataError as error:
    ...     print(error)
    The response 'y' must be positive for the gamma family, but 1 of 3 values ...
    """


class FitError(ValueError):
    """The data are valid, but the estimate does not exist for them.

    Examples
    --------
    >>> from modereg import FitError, gammamode
    >>> try:
    ...     gammamode("y ~ 1", {"y": [0.001, 0.01, 0.1, 1.0, 10.0]}).fit()
    ... except FitError as error:
    ...     print(error)
    The mode of 'y' is at zero...
    """


class ModeregWarning(UserWarning):
    """Base class of all warnings issued by modereg.

    Examples
    --------
    >>> import warnings, modereg
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", modereg.ModeregWarning)
    """


class DataWarning(ModeregWarning):
    """The data were used, but they may not be what you intended.

    Examples
    --------
    >>> import warnings, modereg
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", modereg.DataWarning)
    """


class ConvergenceWarning(ModeregWarning, sm_exceptions.ConvergenceWarning):
    """The estimation did not converge, or ended on the boundary of the parameter space.

    Examples
    --------
    >>> import warnings, modereg
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", modereg.ConvergenceWarning)
    """


class InferenceWarning(ModeregWarning):
    """The estimates or their standard errors may be unreliable.

    Examples
    --------
    >>> import warnings, modereg
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", modereg.InferenceWarning)
    """


class NotAvailableError(NotImplementedError, AttributeError):
    """A statistic is not defined for this model.

    It is an AttributeError because regression-table packages look for statistics with ``hasattr``.
    """


class RemovedDataError(DataError, NotAvailableError):
    """A statistic requires the estimation sample, which has been removed from the result."""


class UntestableError(FitError, NotAvailableError):
    """The covariance matrix is singular, or has too few degrees of freedom, for a test."""


_SAID: ContextVar[set[str] | None] = ContextVar("said", default=None)


@contextlib.contextmanager
def each_warning_once() -> Iterator[None]:
    """Issue each distinct warning only once during a call that fits several models."""
    token = _SAID.set(set() if _SAID.get() is None else _SAID.get())
    try:
        yield
    finally:
        _SAID.reset(token)


_HELD: ContextVar[list[tuple[str, type[ModeregWarning]]] | None] = ContextVar("held", default=None)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[tuple[str, type[ModeregWarning]]]]:
    """Collect the package's warnings without issuing them, so that the caller can merge them."""
    held: list[tuple[str, type[ModeregWarning]]] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(message: str, category: type[ModeregWarning]) -> None:
    """Issue a warning that is attributed to the first calling line outside this package."""
    if (held := _HELD.get()) is not None:
        held.append((message, category))
        return
    said = _SAID.get()
    if said is not None:
        if message in said:
            return
        said.add(message)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(values: Iterable[Any], most: int = 6) -> str:
    """Quote the first few values for a message."""
    shown = [repr(value) for value in values]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise ImportError with installation instructions."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This feature needs {module.split('.')[0]}, which could not be imported. "
            f'Install it with: pip install "modereg[{extra}]"'
        ) from error


class Kind(Enum):
    """The severity of a remark. The values are saved with results and must not change."""

    NOTE = "note"  # Printed in the summary only.
    DOUBT = "doubt"  # The estimates or standard errors may be unreliable.
    FAILURE = "failure"  # The fit did not converge, is on a boundary or is not identified.


_CATEGORIES = {Kind.DOUBT: InferenceWarning, Kind.FAILURE: ConvergenceWarning}


class Remark(str):
    """A note or warning about a fit. Its string value is the line in the summary and ``notes``."""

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
        """Issue the Python warning for this remark, unless it is only a note."""
        if self.kind in _CATEGORIES:
            warn(self.text, _CATEGORIES[self.kind])

    def __reduce__(self) -> tuple[Any, ...]:
        return reduction("remark", self.kind.value, self.text)


def warnings_first(lines: Iterable[str]) -> list[str]:
    """Sort warnings before notes. An ordinary string added by the user counts as a note."""
    return sorted(lines, key=lambda line: getattr(line, "kind", Kind.NOTE) is Kind.NOTE)


register("remark", lambda kind, text: Remark(Kind(kind), text))
