"""The likelihood ratio test, and the check that one fit is a special case of another."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from .._typing import Array
from ..base._specification import Specification
from ..numerics._linalg import triangle
from ..storage._tagged import tagged_tuple
from ._specification import ParametricSpecification
from .families._catalogue import FAMILIES
from .likelihood._likelihood import Block, link_label


@tagged_tuple("likelihood ratio")
class LikelihoodRatio(NamedTuple):
    statistic: float
    pvalue: float
    df: int


def _same(a: Array | None, b: Array | None) -> bool:
    if a is None or b is None:
        return a is b
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-12, atol=0)


def _spans(outer: Array, inner: Array) -> bool:
    """Whether the columns of `outer` give those of `inner`, to the seven digits of collinearity."""
    k = outer.shape[1]
    r = triangle(np.column_stack([outer, inner]))[:, k:]
    return bool((np.linalg.norm(r[k:], axis=0) <= 1e-7 * np.linalg.norm(r, axis=0)).all())


def _check_rows_nest(outer: Block, inner: Block) -> None:
    """Raise unless the rows are the same and the outer designs span the inner ones."""
    if not _same(outer.y, inner.y):
        raise ValueError(
            f"The fits use different rows ({len(outer.y)} and {len(inner.y)}) or responses. Drop "
            "the rows with missing values first, and fit both models on the same frame."
        )
    for name in ("weights", "lower", "upper", "censored", "until"):
        if not _same(getattr(outer, name), getattr(inner, name)):
            raise ValueError("The fits are not nested: weights, truncation or censoring differ.")
    ones = np.ones((len(outer.y), 1))
    designs = [(outer.x, inner.x), (outer.z, inner.z), (outer.v, inner.v)]
    if not all(b is None or _spans(ones if a is None else a, b) for a, b in designs):
        raise ValueError("The fits are not nested: the restricted one has a term of its own.")


def _check_names_nest(outer: ParametricSpecification, inner: ParametricSpecification) -> None:
    """The same for models without rows in memory, as far as their names and sizes tell."""
    if (
        outer.nobs != inner.nobs
        or outer.layout.response != inner.layout.response
        or outer.layout.sources != inner.layout.sources
    ):
        raise ValueError("The fits use different rows, responses, weights or limits.")
    shapes = FAMILIES[outer.family].shape_names  # One with regressors has another name.
    if not set(inner.names) <= {*outer.names, *shapes, *["Intercept"] * outer.layout.has_constant}:
        raise ValueError("The fits are not nested: the restricted one has a term of its own.")


def check_nested(outer: ParametricSpecification, inner: Specification) -> None:
    """Raise unless `inner` is a special case of `outer` on the same rows."""
    cases = (outer.family, *FAMILIES[outer.family].special_cases)
    if not isinstance(inner, ParametricSpecification) or inner.family not in cases:
        raise ValueError("The fits are not nested: their families differ. Compare their AIC.")
    if inner.family != outer.family and outer.family in ("logt", "gamma_mixture"):
        raise ValueError(
            f"The {inner.family} family is on the boundary of {outer.family!r}, where the test "
            "does not hold. Compare their AIC."
        )
    has_slopes = inner.k_exog > inner.layout.has_constant  # A constant mode fits any link.
    if has_slopes and link_label(inner.link) != link_label(outer.link):
        raise ValueError("The fits are not nested: their links differ. Compare their AIC.")
    outer_effects, inner_effects = (
        set(s.layout.absorbed.names if s.layout.absorbed else ()) for s in (outer, inner)
    )
    if not inner_effects <= outer_effects:
        raise ValueError("The fits are not nested: the restricted one absorbs effects of its own.")
    if outer_effects:
        _check_names_nest(outer, inner)
    elif outer.source.in_memory and inner.source.in_memory:
        _check_rows_nest(outer.block, inner.block)
    else:
        _check_names_nest(outer, inner)


def likelihood_ratio(llf: float, restricted_llf: float, df: int) -> LikelihoodRatio:
    """The test of a fit with `df` fewer parameters."""
    statistic = max(2 * (llf - restricted_llf), 0.0)  # Rounding can make a zero negative.
    return LikelihoodRatio(statistic, float(stats.chi2.sf(statistic, df)), df)
