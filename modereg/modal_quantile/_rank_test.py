"""The test that the mode's rank depends on no regressors other than those in ``shape=``.

If it does not, the density of the disturbances is flat at the fit for every x. The kernel mode's
conditions then also hold for the rest of x, which the estimator does not use. They are tested as
overidentifying restrictions (Newey 1985). The smoothing bias is the same for observations with the
same z, so it cancels, and the test can use the uncorrected kernel, which has less variance.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import FitError, Remark, UntestableError
from .._typing import Array
from ..base._specification import is_short_panel
from ..base._summary import Cells
from ..formula.smooths._terms import unpenalised
from ..inference._degrees import FEWEST_DEGREES
from ..inference._diagnostic import ChiSquaredTest, pvalue_text, rao_scott_fields, statistic_text
from ..inference._equations import Equations
from ..inference._hypotheses import wald_statistic
from ..inference.sampling._structure import Sampling
from ..numerics._linalg import cross
from ..optimize._peaks import newton_ascent
from ..storage._tagged import Tagged
from ._equations import Linearised
from ._problem import Problem
from ._specification import QuantileModeSpecification

_LEVEL = 0.05
_WARNING_LEVEL = 0.01  # Between the two levels, a rejection gets a note and not a warning.
# The power against a large difference in skewness is 0.61 at n = 400 and 0.98 at n = 2,000;
# see ``benchmarks/modal_quantile.py``.
_POWERFUL_ROWS = 1000
_NOTHING_TO_TEST = "Every regressor is in shape=, so there is no restriction to test."


@dataclass(frozen=True, repr=False, kw_only=True)
class RankTest(Tagged, ChiSquaredTest, tag="rank test"):
    """The test of a common rank of the mode, from ``QuantileModeResults.test_mode``.

    Attributes
    ----------
    statistic, pvalue : float
        The statistic and its p-value. The statistic is chi-squared for independent observations.
    df : int
        The number of regressors that are not in ``shape=``.
    fvalue, df_num, df_denom : float
        With clusters or serial dependence, ``statistic / df`` and the degrees of freedom of its F
        distribution. `df_num` is None if it equals `df`.
    terms : tuple of str
        The terms to add to ``shape=``, if the test rejects at the 5% level.

    Examples
    --------
    >>> from modereg import datasets, quantilemode
    >>> quantilemode("bmi ~ sex + age + I(age**2)", datasets.load_bmi()).fit().test_mode().terms
    ('age', 'I(age ** 2)')
    """

    terms: tuple[str, ...] = ()

    def _cells(self) -> dict[str, str]:
        return super()._cells() | ({"add to shape=": " + ".join(self.terms)} if self.terms else {})


def _moments(linear: Linearised, h: float) -> tuple[Array, Array]:
    """The kernel's conditions for x, and each observation's influence on their sum.

    They are valid in the directions of x that are orthogonal to z.
    """
    problem, kernel = linear.problem, linear.peak.kernel
    x, z, weights = problem.x, problem.z, problem.weights
    criterion = kernel.criterion("gaussian")
    peak = newton_ascent(criterion, linear.peak.at_fit[None], h)
    if not peak.converged[0]:
        raise UntestableError("The kernel estimate of the residuals' mode did not converge.")
    _, slopes, bends = criterion.at(peak.points[0], h)

    # The expected curvature depends on z alone, and a regression on z estimates it.
    curvature = z @ np.linalg.solve(cross(z, weights), (kernel.shares * bends / h) @ z) * weights
    influence = linear.influence_on_fit(x * (curvature / linear.smoothing.scale)[:, None])
    terms = x * (kernel.shares * slopes)[:, None]
    influence += terms
    return terms.sum(axis=0), influence


def _basis(columns: Array, given: Array) -> Array:
    """An orthonormal basis for the part of `columns` that the orthonormal `given` do not span."""
    if not columns.size:
        return columns
    vectors, sizes, _ = np.linalg.svd(columns - given @ (given.T @ columns), full_matrices=False)
    return vectors[:, sizes > 1e-6]


def _candidates(spec: QuantileModeSpecification) -> list[tuple[list[str], list[int]]]:
    """The terms and columns of each variable. Age and its square, say, enter `shape` together."""
    layout, leading = spec.layout, spec.leading()
    if not layout.designs:
        return [([name], [j]) for j, name in enumerate(layout.names["exog"])]
    design = layout.designs["exog"]
    present = layout.designs["shape"].slices if "shape" in layout.designs else {}
    groups: dict[Any, tuple[list[str], list[int]]] = {}
    for term, (name, span) in zip(design.terms, design.slices.items()):
        if name not in present:
            names, columns = groups.setdefault(frozenset(design.variables(term)) or name, ([], []))
            names.append(unpenalised(design, name))
            columns.extend(j for j in range(span.start, span.stop) if j in leading)
    return list(groups.values())


@dataclass
class _Conditions:
    """The sum of the conditions for the whitened regressors, and its covariance."""

    total: Array
    independent: Array  # The covariance under independence.
    dependent: Array
    sampling_df: float | None

    def test(self, tested: Array, given: Array) -> dict[str, Any]:
        """Test the conditions along the directions `tested`, net of those along `given`."""
        cov = self.independent
        net = tested - given @ np.linalg.solve(given.T @ cov @ given, given.T @ cov @ tested)
        independent, dependent = (net.T @ own @ net for own in (cov, self.dependent))
        statistic = wald_statistic(self.total @ net, independent)
        return rao_scott_fields(statistic, independent, dependent, self.sampling_df)


def _terms_to_add(
    spec: QuantileModeSpecification, conditions: _Conditions, shape: Array, problem: Problem
) -> list[str]:
    """A small set of variables whose addition to `shape` leaves the rest not significant."""
    # The direction of each regressor, among the whitened ones.
    directions = cross(problem.x, problem.weights, spec.sample.exog)
    directions /= np.maximum(np.linalg.norm(directions, axis=0), 1e-300)
    candidates = _candidates(spec)

    def span(chosen: list[int]) -> Array:
        return _basis(directions[:, [j for own in chosen for j in candidates[own][1]]], shape)

    def test(columns: Array, chosen: list[int]) -> tuple[float, float]:
        """The p-value given the chosen variables, and a tie-breaker in case it underflows."""
        given = span(chosen)
        tested = _basis(columns, np.hstack([shape, given]))
        fields = conditions.test(tested, given) if tested.size else {"pvalue": 2, "statistic": 0}
        return fields["pvalue"], -fields["statistic"]

    # Add the most significant variable until the rest pass, and then drop any that is not needed.
    chosen: list[int] = []
    while test(directions, chosen)[0] < _LEVEL:
        tests = [test(directions[:, columns], chosen) for _, columns in candidates]
        chosen.append(tests.index(min(tests)))
    for own in chosen.copy():
        others = [other for other in chosen if other != own]
        if test(directions, others)[0] >= _LEVEL:
            chosen = others
    return list(dict.fromkeys(name for own in sorted(chosen) for name in candidates[own][0]))


def _rank_test(
    spec: QuantileModeSpecification, linear: Linearised, h: float, sampling: Sampling
) -> RankTest:
    x, z, weights = linear.problem.x, linear.problem.z, linear.problem.weights
    identity = np.eye(x.shape[1])
    shape = _basis(cross(x, weights, z) / len(x), identity[:, :0])
    if shape.shape[1] == x.shape[1]:
        raise UntestableError(_NOTHING_TO_TEST)
    if is_short_panel(linear.problem.columns, spec.nobs):
        raise UntestableError(
            "It needs a sample size of at least the square of the number of coefficients and fixed "
            f"effects. With {linear.problem.columns} of them, {spec.nobs} observations are too few."
        )
    if (sampling.df or np.inf) < FEWEST_DEGREES:
        raise UntestableError(
            f"It needs at least {FEWEST_DEGREES + 1} clusters, or {FEWEST_DEGREES} degrees of "
            "freedom in a survey design."
        )
    total, influence = _moments(linear, h)
    influence -= np.outer(weights / len(weights), influence.sum(axis=0))
    independent = dependent = cross(influence)
    if not sampling.independent:
        dependent = sampling.sandwich(Equations(influence.__getitem__, identity), 0)
    conditions = _Conditions(total, independent, dependent, sampling.df)

    fields = conditions.test(_basis(identity, shape), identity[:, :0])
    return RankTest(
        "the mode's rank depends only on the terms in shape=",
        method="conditional moment",
        terms=tuple(_terms_to_add(spec, conditions, shape, linear.problem)),
        **fields,
    )


def rank_test(
    spec: QuantileModeSpecification, linear: Linearised, h: float, sampling: Sampling
) -> RankTest | str:
    """The test at the bandwidth `h`, or the reason why it is not available."""
    try:
        return _rank_test(spec, linear, h, sampling)
    except FitError as error:
        return f"The mode specification test is not available. {error}"


def rank_table(test: RankTest) -> Cells:
    """The summary's table of the test."""
    return [
        ["Mode specification test (H0: only the terms in shape= change the mode's rank)", ""],
        ["Test statistic", statistic_text(test, 1)],
        ["p-value", pvalue_text(test)],
    ]


def rank_remarks(spec: QuantileModeSpecification, test: RankTest | str) -> list[Remark]:
    """The advice after a rejection, or a note on the limits of the test."""
    if isinstance(test, str):
        return [Remark.note(test)] * (_NOTHING_TO_TEST not in test)
    if test.pvalue >= _LEVEL:
        text = (
            f"With {spec.nobs} observations the mode specification test has little power. If the "
            "skewness of the response may vary with a regressor, put that regressor in shape=."
        )
        return [Remark.note(text)] * (spec.nobs < _POWERFUL_ROWS)
    added = " + ".join(test.terms)
    advice = "Add those columns to shape=."
    if spec.layout.designs:
        present = list(spec.layout.designs["shape"].slices)[1:] if spec.extra_names[1:] else []
        advice = f"Fit again with shape={' + '.join([*present, added])!r}."
    text = (
        "The mode specification test rejects the model: the share of the observations below the "
        f"mode varies with {added}, or the formula lacks a nonlinear term. The coefficients then "
        f"describe a quantile and not the mode. {advice}"
    )
    return [Remark.doubt(text) if test.pvalue < _WARNING_LEVEL else Remark.note(text)]
