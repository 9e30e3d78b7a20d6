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
    """Whether `outer` spans the columns of `inner`, to the collinearity tolerance of 1e-7."""
    k = outer.shape[1]
    r = triangle(np.column_stack([outer, inner]))[:, k:]
    return bool((np.linalg.norm(r[k:], axis=0) <= 1e-7 * np.linalg.norm(r, axis=0)).all())


def _check_rows_nest(outer: Block, inner: Block) -> None:
    """Raise ValueError unless the samples match and the outer designs span the inner ones."""
    if not _same(outer.y, inner.y):
        raise ValueError(
            f"The fits use different observations ({len(outer.y)} and {len(inner.y)}) or "
            "responses. Drop the rows with missing values first, and fit both models to the same "
            "data."
        )
    for name in ("weights", "lower", "upper", "censored", "until"):
        if not _same(getattr(outer, name), getattr(inner, name)):
            raise ValueError("The fits are not nested: weights, truncation or censoring differ.")
    ones = np.ones((len(outer.y), 1))
    designs = [(outer.x, inner.x), (outer.z, inner.z), (outer.v, inner.v)]
    if not all(b is None or _spans(ones if a is None else a, b) for a, b in designs):
        raise ValueError(
            "The fits are not nested: the full model lacks a term of the restricted model."
        )


def _check_names_nest(outer: ParametricSpecification, inner: ParametricSpecification) -> None:
    """Check nesting from names and sample sizes alone, when the designs cannot be compared."""
    if (
        outer.nobs != inner.nobs
        or outer.layout.response != inner.layout.response
        or outer.layout.sources != inner.layout.sources
    ):
        raise ValueError("The fits use different observations, responses, weights or limits.")
    # A shape parameter with regressors has a different name.
    shapes = FAMILIES[outer.family].shape_names
    if not set(inner.names) <= {*outer.names, *shapes, *["Intercept"] * outer.layout.has_constant}:
        raise ValueError(
            "The fits are not nested: the full model lacks a term of the restricted model."
        )


def check_nested(outer: ParametricSpecification, inner: Specification) -> None:
    """Raise ValueError unless `inner` is nested in `outer` and uses the same observations."""
    cases = (outer.family, *FAMILIES[outer.family].special_cases)
    if not isinstance(inner, ParametricSpecification) or inner.family not in cases:
        raise ValueError("The fits are not nested: their families differ. Compare their AIC.")
    if inner.family != outer.family and outer.family in ("logt", "gamma_mixture"):
        raise ValueError(
            f"The {inner.family} family is on the boundary of the parameter space of "
            f"{outer.family!r}, so the likelihood ratio statistic is not chi-squared. Compare "
            "their AIC."
        )
    if len({spec.layout.random and spec.layout.random.name for spec in (outer, inner)}) > 1:
        raise ValueError(
            "The fits must have the same random intercept. To test its variance, which lies on a "
            "boundary under the null hypothesis, use test_variance."
        )
    has_slopes = inner.k_exog > inner.layout.has_constant  # A constant mode fits any link.
    if has_slopes and link_label(inner.link) != link_label(outer.link):
        raise ValueError("The fits are not nested: their links differ. Compare their AIC.")
    outer_effects, inner_effects = (
        set(s.layout.absorbed.names if s.layout.absorbed else ()) for s in (outer, inner)
    )
    if not inner_effects <= outer_effects:
        raise ValueError(
            "The fits are not nested: only the restricted model has some of the fixed effects."
        )
    if outer_effects:
        _check_names_nest(outer, inner)
    elif outer.source.in_memory and inner.source.in_memory:
        _check_rows_nest(outer.block, inner.block)
    else:
        _check_names_nest(outer, inner)


def likelihood_ratio(llf: float, restricted_llf: float, df: int) -> LikelihoodRatio:
    """The likelihood ratio test of `df` restrictions."""
    statistic = max(2 * (llf - restricted_llf), 0.0)  # Rounding can make a zero negative.
    return LikelihoodRatio(statistic, float(stats.chi2.sf(statistic, df)), df)
