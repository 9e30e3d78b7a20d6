"""The smooth terms of a formula: where they may stand, and the curves that they define."""

import ast
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._errors import DataError
from ..._typing import Array
from ...data._sample import CollinearError, whitener
from .._design import Design
from ..terms._caller import Caller
from ..terms._factor import is_own_category
from ..terms._syntax import Syntax
from ._call import BASES, IS_DIFFERENCE, s

Terms = list[tuple[str, ...]]

_GROUPS = re.compile(r"""(?:C\()?(?:(\w+)|Q\(['"](.*)['"]\))\)?""")  # g, Q("g") or either in C().


class Curve(NamedTuple):
    """The coefficients of one smooth curve. The first is the slope of its straight line."""

    name: str
    start: int
    roughness: Array
    is_saturated: bool

    @property
    def columns(self) -> Array:
        return self.start + np.arange(len(self.roughness))


def _calls(code: str, caller: Caller) -> list[ast.Call]:
    """The calls of ``s`` in a factor, unless that is the caller's own function."""
    own = caller.namespace.get("s")
    if not re.search(r"\bs\s*\(", code) or (callable(own) and own is not s):
        return []
    calls = (node for node in Syntax(code).walk() if isinstance(node, ast.Call))
    return [call for call in calls if getattr(call.func, "id", "") == "s"]


def refuse_smooths(codes: Iterable[str], caller: Caller, reason: str) -> None:
    """Raise DataError, with this reason, if one of the factors has a smooth term."""
    for code in codes:
        for call in _calls(code, caller):
            variable = ast.unparse(call.args[0]) if call.args else "x"
            raise DataError(
                f"Cannot use the smooth term {code!r}. {reason} For a curve with fixed degrees of "
                f"freedom, write cr({variable}, df=5, constraints='center')."
            )


def _smooths(terms: Terms, caller: Caller) -> Iterator[tuple[str, str, str | None]]:
    """The code of each smooth term, of its variable and of its groups."""
    for term in terms:
        for code in term:
            if not (calls := _calls(code, caller)):
                continue
            (call, *others), root = calls, Syntax(code).root
            if others or len(term) > 1 or ast.dump(call) != ast.dump(root):
                raise DataError(
                    f"Cannot use {':'.join(term)!r}: a smooth term must stand by itself in the "
                    "formula. For a curve in each group, write s(x, by=g)."
                )
            options = {keyword.arg: ast.unparse(keyword.value) for keyword in call.keywords}
            by = None if options.get("by") == "None" else options.get("by")
            is_column = by is None or _GROUPS.fullmatch(by)
            if len(call.args) != 1 or options.keys() - {"by", "k"} or not is_column:
                raise DataError(
                    f"Cannot use {code!r}: a smooth term has one variable, and takes only by=, a "
                    "column of groups, and k=, the size of its cubic spline basis. An example is "
                    "s(age, by=sex, k=30)."
                )
            yield code, ast.unparse(call.args[0]), by


def design_with_smooths(terms: Terms, caller: Caller) -> Design:
    """The design of these terms, in which each group of a smooth also has its own level."""
    smooths = list(_smooths(terms, caller))
    terms = list(terms)
    for code, _, by in smooths:
        if by is None or (found := _GROUPS.fullmatch(by)) is None:
            continue
        name = found[1] or found[2]
        mains = [t[0] for t in terms if len(t) == 1 and is_own_category(t[0], name)]
        if not mains:
            terms.insert(terms.index((code,)), (by,))
        elif by.startswith("C(") and not any(main.startswith("C(") for main in mains):
            terms[terms.index((mains[0],))] = (by,)
    design = Design(terms, caller)
    common = {variable for _, variable, by in smooths if by is None}
    for code, variable, by in smooths:
        # As in an interaction, the common curve is then that of the first group.
        design.factors[code].states = {0: {IS_DIFFERENCE: by is not None and variable in common}}
        common.add(variable)
    return design


def curves_of(design: Design | None) -> list[Curve]:
    """The curves of a design, with the positions of their columns in it."""
    curves = []
    for code, factor in design.factors.items() if design else ():
        if design is None or BASES not in factor.states.get(0, ()):
            continue
        start = design.slices[code].start
        for group, basis in factor.states[0][BASES].items():
            if basis is not None:
                level = f"T.{group}" if factor.states[0][IS_DIFFERENCE] else group
                name = code if group is None else f"{code}[{level}]"
                curves.append(Curve(name, start, basis.roughness, basis.is_saturated))
                start += len(basis.roughness)
    return curves


def unpenalised(design: Design, term: str) -> str:
    """A term as it is or, if it is smooth, a spline of its variable with 3 degrees of freedom."""
    if term not in design.factors or BASES not in design.factors[term].states.get(0, ()):
        return term
    call: Any = Syntax(term).root
    return f"cr({ast.unparse(call.args[0])}, df=3, constraints='center')"


def smooth_whitener(
    x: Array, weights: Array | None, names: list[str], curves: list[Curve]
) -> Array:
    """The `whitener` of the other regressors. The curves' columns stay as they are.

    Their penalty then stays diagonal. It identifies all but their straight lines, so only those are
    checked for collinearity.
    """
    others = np.delete(np.arange(len(names)), np.concatenate([own.columns for own in curves]))
    lines = [*others, *(curve.start for curve in curves)]
    labels = [*(names[j] for j in others), *(curve.name for curve in curves)]
    try:
        of_lines = whitener(x[:, lines], weights, labels)
    except CollinearError as error:
        if error.columns[0] not in labels[len(others) :]:
            raise
        partners = " and ".join(repr(name) for name in error.columns[1:] if name != "Intercept")
        raise DataError(
            f"The smooth term {error.columns[0]!r} includes a straight line, which is collinear "
            f"with {partners}. Drop one of them from the formula."
        ) from None
    transform = np.eye(len(names))
    transform[np.ix_(others, others)] = of_lines[: len(others), : len(others)]
    return transform
