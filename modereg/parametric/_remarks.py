"""The warnings and notes on a parametric fit."""

import numpy as np

from .._errors import Remark
from .._typing import Array
from ..base._unimodality import MOST_TESTED
from ..formula._events import left_censoring_remarks
from ..numerics._linalg import fitted_errors
from ..numerics._statistics import effective_rows, heap, mass_points, mean, quantile, spread_rows
from ._residual_modes import residual_mode_remarks
from ._specification import Fitted, ParametricSpecification, fitted_block
from .families._catalogue import FAMILIES
from .likelihood._likelihood import censored_rows, right_censored
from .likelihood._probability import probability

# The tails identify the skewness. With 10% truncated from each tail, simulations needed this many
# times as many observations.
_TRUNCATION_COST = 10
# A value is heaped if its share of the observations exceeds this. Rounding to a third of a standard
# deviation gives a smaller share.
_HEAP = 0.15
_LIMIT = 0.025  # A 5% top code is then found in nearly every subsample.
_EDGE_RANK = 0.15  # About the rank of the mode of a lognormal distribution with sigma = 1.
# The 1% critical value with an estimated location and scale (D'Agostino and Stephens 1986).
_ANDERSON_DARLING = 1.04
_CLEAR_RISE = 3  # In standard errors. At two, the likelihood interval of the mode reaches zero.
_HEAP_ROWS = 1000  # Enough to estimate that share to one or two percentage points.


def _few_rows(spec: ParametricSpecification) -> list[Remark]:
    truncated = spec.truncated
    fewest = FAMILIES[spec.family].fewest_rows * (_TRUNCATION_COST if truncated else 1)
    if spec.nobs >= fewest:
        return []
    text = (
        f"The {spec.family} family needs about {fewest} {'truncated ' * truncated}observations to "
        f"distinguish its mode from its skewness. With {spec.nobs}, the confidence intervals can "
        "be too narrow, especially for the intercept. Check the results with another family."
    )
    return [Remark.doubt(text)]


def _heap_remarks(spec: ParametricSpecification) -> list[Remark]:
    """A warning if many of the uncensored responses have the same value."""
    sample = spec.unselected.source.pilot
    some = slice(None, None, 1 + len(sample.endog) // _HEAP_ROWS)
    y = sample.endog[some]
    weights = np.ones(len(y)) if sample.weights is None else sample.weights[some]
    censored = censored_rows(y, {name: array[some] for name, array in sample.arrays.items()})
    exact = slice(None) if censored is None else ~censored
    value, mass = heap(y[exact], weights[exact])
    if mass <= _HEAP * weights.sum():
        # A smaller heap matters if it is a floor or a top code, which cuts off a tail.
        limits = [own for own in mass_points(y[exact], weights[exact]) if own.share > _LIMIT]
        if not limits:
            return []
        value, _, share = max(limits, key=lambda own: own.share)
        mass = share * weights[exact].sum()
    text = (
        f"{spec.layout.response!r} is heaped: about {mass / weights.sum():.0%} of the "
        f"observations are exactly {value:g}. A continuous distribution has no such mass point, "
        "so the fitted mode is not the most common value. If the values are rounded, pass the "
        "unit as rounding=, and if they are top-coded, pass censored=. Otherwise, model the "
        "probability of that value separately."
    )
    return [Remark.doubt(text)]


@np.errstate(all="ignore")
def edge_remarks(solution: Fitted) -> list[Remark]:
    """Warn if the mode is near the edge of the data, and the family does not fit them.

    So few observations lie around such a mode that the mode specification test has little power.
    The family then determines the mode, so Anderson and Darling's (1954) test checks all of it.
    """
    spec, params, _ = solution
    if not spec.source.has_rows or spec.censored or spec.truncated or spec.layout.absorbed:
        return []
    rows = fitted_block(solution.pilot())
    rows = rows.take(spread_rows(len(rows.y), MOST_TESTED))
    family = spec.likelihood.family
    parameters = spec.likelihood.row_parameters(params, rows)
    weights = rows.weigh(np.ones(len(rows.y)))
    modes = family.value_at(parameters[0])
    resid = rows.y / modes if family.lower_end == 0 else rows.y - modes
    # A wrong family can miss the edge, so also find the rank of the residuals' densest fifth.
    ends = quantile(resid, np.linspace(0, 1, 21), weights)
    ranks = mean(rows.y < modes, weights), 0.1 + np.argmin(ends[4:] - ends[:-4]) / 20
    if max(abs(rank - 0.5) for rank in ranks) < 0.5 - _EDGE_RANK - 1e-9:
        return []
    levels = probability(family, rows.bounds(family)[0], rows.y[:, None], parameters)
    order = np.argsort(levels)
    shares = weights[order] / weights.sum()
    empirical = np.cumsum(shares) - shares / 2
    distances = (levels[order] - empirical) ** 2 / (empirical * (1 - empirical))
    if not effective_rows(len(weights), weights) * (shares @ distances) > _ANDERSON_DARLING:
        return []
    text = (
        "The mode is near the edge of the data, so its estimate depends on the family. The "
        f"{spec.family} distribution does not fit these data (Anderson-Darling test, p < 0.01), so "
        "the intercept and the predicted modes may be biased. "
        "Compare a fit by quantilemode, with link='log' for a positive response."
    )
    return [Remark.doubt(text)]


def ageing_remarks(spec: ParametricSpecification, cov: Array) -> list[Remark]:
    """Warn if a Gompertz hazard is not clearly rising. Under a flat hazard, the mode is zero.

    The likelihood is then nearly flat towards low modes, which a Wald interval does not show.
    """
    z = spec.source.pilot.arrays.get("precision", np.ones((1, 1)))
    own = slice(spec.k_exog, spec.k_exog + z.shape[1])
    # The standard error of log phi is the reciprocal of phi's t statistic.
    share = np.mean(fitted_errors(z, cov[own, own]) > 1 / _CLEAR_RISE)
    text = (
        f"For {share:.0%} of the observations, the precision is less than {_CLEAR_RISE} standard "
        "errors above zero, so the hazard is not clearly rising. Their modes may then be far below "
        "the confidence intervals. Use fewer terms in precision=, or more data."
    )
    return [Remark.doubt(text)] if share > 0.1 else []


def response_remarks(solution: Fitted) -> list[Remark]:
    """Warnings about heaping, multimodality or a miscoded censoring indicator."""
    spec, params, _ = solution
    rows = fitted_block(solution.pilot())
    sample = spec.source.pilot
    if (flags := right_censored(sample.endog, sample.arrays)) is not None:
        lowest = "0" if spec.likelihood.family.lower_end == 0 else "-np.inf"
        advice = (
            "For left censoring, replace the indicator with an interval for each observation. "
            "With y holding the limit where it is censored, use the lower bound, "
            f"np.where(censored, {lowest}, y), as the response and pass upper=y."
        )
        if mistaken := left_censoring_remarks(spec.layout, sample, flags, advice):
            return mistaken
    some = rows.take(spread_rows(len(rows.y), MOST_TESTED))
    return _heap_remarks(spec) or residual_mode_remarks(
        spec.likelihood, params, some, spec.layout.response
    )


def fit_remarks(solution: Fitted) -> list[Remark]:
    """The remarks on the response, on a small sample and on shape parameters at their limits."""
    return response_remarks(solution) + _few_rows(solution.spec) + _limit_remarks(solution)


def _limit_remarks(solution: Fitted) -> list[Remark]:
    """A remark on any shape parameters at their limits, which says whether the user must act."""
    spec, params, _ = solution
    values = zip(spec.likelihood.constant_shapes, spec.split(params)[3])
    meanings = {s.name: s.meaning(value) for s, value in values if value in (s.low, s.high)}
    at_limit = list(meanings)
    if not at_limit:
        return []
    degenerate = spec.likelihood.degenerate(params, spec.pilot().block)
    if harmful := [name for name in at_limit if name in degenerate]:
        text = (
            f"The shape parameter {harmful[0]} is at the limit of its range, which gives "
            f"{degenerate[harmful[0]]}. A few observations then determine the mode, and the "
            "standard errors are unreliable. Use another family."
        )
        return [Remark.doubt(text)]
    subject = f"parameter {at_limit[0]} is at a limit of its range ({meanings[at_limit[0]]})"
    if len(at_limit) > 1:
        names = f"{', '.join(at_limit[:-1])} and {at_limit[-1]}"
        subject = f"parameters {names} are at limits of their ranges"
    text = f"The shape {subject}. This is common, and the standard errors of the mode still hold."
    return [Remark.note(text)]
