"""The labels and designs that go with a sample."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from .._errors import DataError, listing
from .._remarks import Remark
from ..data._checks import CollinearError
from ..storage._tagged import Tagged
from ._absorbed import Absorbed
from ._design import Design
from .terms._factor import Factor
from .terms._transforms import knot_advice


@dataclass
class Layout(Tagged, tag="layout"):
    """What a model knows of its data apart from the rows. It outlives `remove_data`."""

    response: str
    names: dict[str, list[str]]  # The column names of "exog" and of any further matrix.
    labelled: bool
    formula: str | None = None
    designs: dict[str, Design] = field(default_factory=dict)
    sources: dict[str, Any] = field(default_factory=dict)  # Per-row option: column, number or None.
    classes: list[Any] | None = None  # The labels of a binary response, 0 then 1.
    dropped: int = 0
    outcome: Factor | None = None  # The left side of the formula.
    has_constant: bool = False
    constant: int | None = None
    absorbed: Absorbed | None = None
    # The values of each variable that had only 0 and 1, or a few labels that are no factor's
    # levels. They decide what its effect compares. None in a result that was saved without them.
    discrete: dict[str, list[Any]] | None = None

    def regressors(self) -> list[str]:
        """The data's columns that the design is made from; for arrays, all but the intercept."""
        if not self.designs:
            return [name for j, name in enumerate(self.names["exog"]) if j != self.constant]
        factors = self.designs["exog"].factors.values()
        return list(dict.fromkeys(name for factor in factors for name in factor.columns))

    def variables(self) -> list[str]:
        """The regressors, and the columns that enter the model in any other place."""
        if not self.designs:
            return self.regressors()
        shifts = [self.sources.get("offset"), self.sources.get("exposure")]
        names = [name for factor in self._factors() for name in factor.columns]
        names += [name for name in shifts if isinstance(name, str)]
        return list(dict.fromkeys(names + (self.absorbed.variables if self.absorbed else [])))

    def _factors(self) -> list[Factor]:
        return [factor for design in self.designs.values() for factor in design.factors.values()]

    def remarks(self) -> Iterator[Remark]:
        """Notes on singletons, and where patsy, which learns from dropped rows too, differs."""
        if self.absorbed and self.absorbed.singletons:
            yield Remark.note(
                f"{self.absorbed.singletons} of the dropped rows are singletons. Each is alone in "
                "a level of the effects, so it says nothing of the coefficients."
            )
        codes = list(dict.fromkeys(factor.code for factor in self._factors() if factor.states))
        if codes and self.dropped:
            yield Remark.note(
                f"{listing(codes)} learned from the rows used. In statsmodels, the {self.dropped} "
                "dropped rows would count too."
            )

    @contextlib.contextmanager
    def explaining_splines(self) -> Iterator[None]:
        """Replace an error about a collinear column by its cause, if the column is a spline's."""
        try:
            yield
        except CollinearError as error:
            for factor in self._factors():
                advice = knot_advice(factor.states.values())
                own = [name for name in error.columns if f"{factor.code}[" in name]
                # If another variable takes part, that is the cause, and the error names it.
                others = set(error.columns) - {*own, "Intercept"}
                if advice and own and not others:
                    problem = f"The columns of the spline {factor.code!r} are collinear."
                    raise DataError(f"{problem} {advice}") from None
            raise
