"""The tests of a random intercept: of its variance, and of its independence of the regressors."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats

from ..._errors import FitError, Remark, UntestableError
from ..._typing import Array
from ...inference._diagnostic import ChiSquaredTest, wald_fields
from ...inference._equations import Equations
from ...inference._hypotheses import wald_statistic
from ...inference.sampling._clustered import Clustered
from ...inference.sampling._structure import Sampling
from ...numerics._effects import indicators
from ...numerics._linalg import invert
from ...storage._tagged import Tagged
from ..likelihood._integrated import IntegratedLikelihood
from ._estimation import RandomInterceptFit
from ._specification import RandomInterceptSpecification

_NOTE_LEVEL = 0.05
_WARNING_LEVEL = 0.01


@dataclass(frozen=True, repr=False)
class RandomInterceptTest(Tagged, ChiSquaredTest, tag="random intercept test"):
    """A test from ``test_variance`` or ``test_mundlak``, with its statistic, df and p-value.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> gammamode("bmi ~ sex + (1 | age)", datasets.load_bmi()).fit().test_variance().df
    1
    """


def variance_test(fit: RandomInterceptFit) -> RandomInterceptTest:
    """Under the null, the ratio is zero or chi-squared with equal odds (Self and Liang 1987)."""
    statistic = fit.likelihood_ratio
    return RandomInterceptTest(
        f"the intercepts of {fit.spec.group_name} have a variance of zero",
        statistic,
        float(stats.chi2.sf(statistic, 1) / 2) if statistic else 1.0,
        1,
        "likelihood ratio, p-value halved for the boundary",
    )


def _new_means(spec: RandomInterceptSpecification, x: Array) -> Array:
    """An orthonormal basis for what the groups' means of the regressors add to the regressors."""
    members = indicators(spec.codes, spec.codes.max() + 1)
    given = linalg.orth(x)
    means = (members.T @ given / members.sum(axis=0)[:, None])[spec.codes]
    vectors, sizes, _ = np.linalg.svd(means - given @ (given.T @ means), full_matrices=False)
    return vectors[:, sizes > 1e-6] * np.sqrt(spec.nobs)


def mundlak_test(fit: RandomInterceptFit, sampling: Sampling) -> RandomInterceptTest:
    """The score test of adding each group's means of the regressors (Mundlak 1978)."""
    spec, k = fit.spec, fit.spec.k_exog
    transform, rows = spec.whitened()
    leading = spec.leading()
    means = _new_means(spec, rows.x[:, [j for j in leading if j < k]])
    if not (count := means.shape[1]):
        raise UntestableError("No regressor varies both within and between the groups.")
    # The parameters are sd, those of the means, and the rest.
    rows = rows._replace(x=np.column_stack([means, rows.x]))
    sd, point = np.exp(fit.params[-1]), np.linalg.solve(transform, fit.params[:-1])
    integral = IntegratedLikelihood(spec.likelihood, rows, spec.codes, sd, spec.nodes)
    totals, posterior = integral.evaluate(np.concatenate([[1], np.zeros(count), point]))
    tested = 1 + np.arange(count)
    free = [j for j in leading if j not in fit.fixed]
    others = np.array([0 if j == len(point) else 1 + count + j for j in free])

    information = -totals.hessian
    inverse = invert(information[np.ix_(others, others)], "The information matrix")
    loadings = inverse @ information[np.ix_(others, tested)]
    scores = spec.shared_out(posterior.scores[:, tested] - posterior.scores[:, others] @ loadings)
    total = scores.sum(axis=0)
    if sampling.independent:  # The fit has model-based standard errors.
        sampling = Clustered.of_labels(spec.codes)
    # Centred scores estimate the variance under the alternative too.
    centred = scores - np.outer(rows.weigh(np.ones(spec.nobs)) / spec.nobs, total)
    cov = sampling.sandwich(Equations(centred.__getitem__, np.eye(count)), count)
    reference = sampling.regression_degrees(means, rows.weights).reference(np.eye(count))
    return RandomInterceptTest(
        f"the intercepts of {spec.group_name} are uncorrelated with the regressors",
        method="Mundlak, robust score",
        **wald_fields(wald_statistic(total, cov), reference),
    )


def mundlak_or_reason(fit: RandomInterceptFit, sampling: Sampling) -> RandomInterceptTest | str:
    try:
        return mundlak_test(fit, sampling)
    except FitError as error:
        return f"Mundlak's test is not available. {error}"


def mundlak_remarks(name: str, test: RandomInterceptTest | str) -> list[Remark]:
    if isinstance(test, str):
        return [Remark.note(test)] * ("No regressor varies" not in test)
    text = (
        f"Mundlak's test finds that the intercepts of {name!r} are correlated with the regressors. "
        "The coefficients then mix effects within groups with differences between groups. For the "
        f"effects within groups, use fixed effects, as in 'y ~ x | {name}', or add each group's "
        "means of the regressors to the formula."
    )
    if test.pvalue >= _NOTE_LEVEL:
        return []
    return [Remark.doubt(text) if test.pvalue < _WARNING_LEVEL else Remark.note(text)]
