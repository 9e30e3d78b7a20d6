"""The mode specification test, a conditional moment test (Newey 1985; Tauchen 1985).

The moments are the regressors of the mode times the `excess` of `mode_moments`. The likelihood's
scores are partialled out of them, which allows for the estimation of the parameters. The statistic
is then Neyman's C(alpha), and is valid at any consistent estimate, such as a posterior mean.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import NotAvailableError, Remark, UntestableError
from .._typing import Array
from ..base._summary import Cells, number
from ..inference._degrees import FEWEST_DEGREES
from ..inference._diagnostic import ChiSquaredTest, pvalue_text, statistic_text
from ..inference._intervals import Fieller, Reference
from ..inference.sampling._structure import Sampling
from ..numerics._statistics import spread_rows
from ..storage._tagged import Tagged
from ._mode_sums import INTERCEPT, KERNEL, ModeSums, Sums, standardizer
from ._specification import Fitted, ParametricSpecification, fitted_block
from .likelihood._mode_moments import mode_distances, needs_untruncated, untruncated_distances
from .likelihood._peak import REACH, PeakEstimator

_LEVEL = 0.05
# For speed, a summary tests at most this many observations. The power reaches one in much smaller
# samples.
_SUMMARY_ROWS = 10_000
_LARGE_OFFSET = 0.5  # In normal scores: half a standard deviation of the disturbances.
_CLUSTERS_PER_MOMENT = 10  # With fewer, the intercept's moment is also tested alone.


@dataclass(frozen=True, repr=False, kw_only=True)
class ModeTest(Tagged, ChiSquaredTest, tag="mode test"):
    """The test of whether the fitted mode equals the mode of the data, from ``test_mode``.

    Attributes
    ----------
    statistic, pvalue : float
        The statistic and its p-value. The statistic is chi-squared for independent observations.
    df : int
        The number of moment conditions: one for each regressor of the mode. With few clusters it is
        one, if the intercept's moment alone gives the stronger evidence.
    fvalue, df_num, df_denom : float
        With clusters or serial dependence, ``statistic / df`` and the degrees of freedom of its F
        distribution. `df_num` is None if it equals `df`.
    distance : float
        The mode of the data minus the fitted mode, for an average observation, in the units of the
        response. It is the negative of the estimated bias.
    distance_interval : (float, float)
        A 95% confidence interval for `distance`. It is unbounded if the data show no clear mode
        near the fitted one, or if the mode lies in a censored range.
    distance_spread : float
        The standard deviation of the distance across observations. A large value indicates biased
        slopes. It is a first-order approximation, accurate to a factor of about two.
    relative_distance : float
        The root mean square of the distances across observations, in normal scores, which are
        approximately standard deviations of the disturbances.
    nobs : int
        The number of observations used in the test.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> test = gammamode("bmi ~ age + sex", datasets.load_bmi()).fit().test_mode()
    >>> test.pvalue < 1e-10, round(test.distance, 1)
    (True, -1.1)
    """

    distance: float
    distance_spread: float
    relative_distance: float
    nobs: int
    distance_interval: tuple[float, float] | None = None  # Absent from storage format 3.

    def _cells(self) -> dict[str, str]:
        ends = dict(zip(("[0.025", "0.975]"), map(number, self.distance_interval or ())))
        distance = {"distance": number(self.distance), **ends}
        return super()._cells() | distance | {"distance_spread": number(self.distance_spread)}


def _offset_spread(sums: Sums) -> float:
    """The standard deviation of the distances, from regressing `excess` on the regressors."""
    k = len(sums.design)
    moments = slice(INTERCEPT - k, INTERCEPT)
    root = standardizer(sums.design)
    explained = np.sum((root @ sums.terms[moments]) ** 2)
    by_the_mean = sums.excess**2 / sums.weight
    by_chance = np.trace(root @ sums.products[moments, moments] @ root.T) * (k - 1) / k
    variance = max(explained - by_the_mean - by_chance, 0) / sums.weight
    return float(np.sqrt(variance) * sums.weight / sums.response)


def _peak_estimator(solution: Fitted) -> PeakEstimator:
    spec, params, _ = solution
    rows = fitted_block(solution.pilot())
    weights = rows.weigh(np.ones(len(rows.y))) * spec.nobs / len(rows.y)
    arguments = spec.likelihood, params, rows
    measure = untruncated_distances if needs_untruncated(*arguments) else mode_distances
    return PeakEstimator.second_step(measure(*arguments), weights)


def _offset(peak: PeakEstimator, moments: ModeSums) -> tuple[float, float, float]:
    """The distance in normal scores, and its 95% interval by Fieller's method for a ratio."""
    step = peak.step(moments.sums.terms[KERNEL], moments.sums.expected)
    cov = moments.sandwich(moments.centred(np.eye(len(moments.sums.terms))[KERNEL]))
    cov = cov + peak.imputed.prior_covariance if peak.imputed else cov
    ratio = step.slope / step.curvature
    gradient = np.array([[1, -ratio], [0, 1]]) @ step.jacobian / step.curvature
    reference = Reference(moments.df is not None, moments.df)
    fieller = Fieller(np.array([ratio, 0]), gradient @ cov @ gradient.T, reference, np.eye(2)[1])
    low, high = fieller.intervals(fieller.parameters(), _LEVEL)[0]
    # Beyond `REACH`, the kernel moments only show on which side the mode of the data lies.
    low = min(low, REACH) if low > -REACH else -np.inf
    high = max(high, -REACH) if high < REACH else np.inf
    return step.offset, step.centre + low, step.centre + high


def _statistic(moments: ModeSums, estimated: Array, freedom: float) -> dict[str, Any]:
    """The joint test or, with few clusters, the stronger of it and the test of the intercept.

    A moment to which few clusters contribute, such as a dummy's, has almost no power. A Bonferroni
    factor of two corrects for the choice between the two tests.
    """
    count = len(moments.sums.terms)
    joint = moments.test(np.arange(len(estimated), count + INTERCEPT), estimated, freedom)
    if joint["df"] == 1 or (moments.df or np.inf) + 1 >= _CLUSTERS_PER_MOMENT * joint["df"]:
        return joint | {"method": "conditional moment"}
    intercept = moments.test(np.array([count + INTERCEPT]), estimated, freedom)
    stronger = min(joint, intercept, key=lambda fields: fields["pvalue"])
    method = "conditional moment, p-value doubled for the choice of two tests"
    return stronger | {"method": method, "pvalue": min(2 * stronger["pvalue"], 1.0)}


def mode_test(solution: Fitted, sampling: Sampling) -> ModeTest:
    """The mode specification test, allowing for the same dependence as the standard errors."""
    spec, params, _ = solution
    n = spec.nobs
    leading = spec.leading()
    coefficients = sum(j < spec.k_exog for j in leading) + spec.k_absorbed
    if coefficients**2 > n:
        # Each estimated coefficient overfits its own observations, and these biases accumulate.
        raise NotAvailableError(
            "test_mode needs a sample size of at least the square of the number of coefficients "
            f"and fixed effects. With {coefficients} of them, {n} observations are too few."
        )
    estimated = np.isin(np.arange(len(params)), list({*leading} - {*spec.likelihood.held(params)}))
    estimator = _peak_estimator(solution)
    moments = ModeSums.of(solution, sampling, estimator)
    if (moments.df or np.inf) < FEWEST_DEGREES:
        raise UntestableError(
            f"test_mode needs at least {FEWEST_DEGREES + 1} clusters, or {FEWEST_DEGREES} degrees "
            "of freedom in a survey design."
        )
    # The residuals of the moments have lost a degree of freedom to each parameter.
    fields = _statistic(moments, estimated, 1 - (len(leading) + spec.k_absorbed) / n)

    sums = moments.sums
    offset, *interval = _offset(estimator, moments)
    spread = _offset_spread(sums)
    offsets = np.array([0, offset, -spread, spread, *interval])
    places = (sums.location + np.nan_to_num(offsets, posinf=0, neginf=0) * sums.rate) / sums.weight
    values = np.where(np.isinf(offsets), offsets, spec.likelihood.family.value_at(places))
    fitted, peak, low, high, *ends = values
    return ModeTest(
        f"the fitted {spec.family} mode is the mode of the data",
        **fields,
        distance_interval=(float(ends[0] - fitted), float(ends[1] - fitted)),
        distance=float(peak - fitted),
        distance_spread=float(high - low) / 2,
        relative_distance=float(np.hypot(offset, spread)),
        nobs=n,
    )


def quick_mode_test(solution: Fitted, sampling: Sampling) -> ModeTest | None:
    """The test on an evenly spaced subsample of a large sample; None to use the full test."""
    spec = solution.spec
    wanted = max(_SUMMARY_ROWS, spec.k_exog**2)
    if spec.nobs <= wanted or spec.layout.absorbed or not spec.source.in_memory:
        return None
    rows = spread_rows(spec.nobs, wanted)
    sample = spec.sample
    arrays = {name: array[rows] for name, array in sample.arrays.items()}
    part = spec.on(replace(sample, endog=sample.endog[rows], arrays=arrays))
    return mode_test(solution._replace(spec=part), sampling.on_rows(rows))


def _advice(spec: ParametricSpecification, test: ModeTest) -> str:
    """The one change to the model that is most likely to remove the bias."""
    family = spec.likelihood.family
    if spec.allows_quantile_mode:
        link = f" with link={spec.link!r}" * (spec.link == "log")
        return f"To estimate the mode without a distribution, use quantilemode{link}."
    if spec.constant_precision and test.distance_spread > abs(test.distance):
        return "To let the dispersion depend on the regressors, pass them as precision=."
    if family.lower_end == 0 and family.upper_end == np.inf and family.name != "flexible":
        return 'To estimate the shape from the data, use parametricmode with family="flexible".'
    if spec.constant_precision and spec.slopes:
        return "To let the dispersion depend on the regressors, pass them as precision=."
    if family.shapes and spec.slopes and not spec.likelihood.shape_varies:
        return "To let the shape depend on the regressors, pass them as shape=."
    return "Try another family, or add nonlinear terms."


def _rounded(value: float) -> str:
    """A number to three significant digits, with no exponent below a million."""
    return f"{float(f'{value:.3g}') + 0:g}" if np.isfinite(value) else "unbounded"


def _is_measured(test: ModeTest) -> bool:
    """Whether the interval of the bias has an end."""
    return test.distance_interval is None or bool(np.isfinite(test.distance_interval).any())


def mode_table(spec: ParametricSpecification, test: ModeTest) -> Cells:
    """The summary's table of the mode specification test."""
    doubled = ", doubled for the choice of two tests" * ("doubled" in test.method)
    bias = _rounded(-test.distance) if _is_measured(test) else "not identified"
    rows = [
        ["Mode specification test (H0: no bias at any regressor value)", ""],
        ["Test statistic", statistic_text(test, 1)],
        [f"p-value{doubled}", pvalue_text(test)],
        [f"Average bias of the mode of {spec.layout.response}", bias],
    ]
    if test.distance_interval:
        low, high = (_rounded(-end) for end in reversed(test.distance_interval))
        rows.append(["95% confidence interval of the average bias", f"[{low}, {high}]"])
    rows.append(["Root mean squared bias, in standard deviations", f"{test.relative_distance:.2f}"])
    return rows + [["Observations tested", str(test.nobs)]] * (test.nobs < spec.nobs)


def mode_remarks(spec: ParametricSpecification, test: ModeTest) -> list[Remark]:
    """A note if the bias of the mode is significant, and a warning if it is also large."""
    if test.pvalue >= _LEVEL:
        return []
    verb = "understates" if test.distance > 0 else "overstates"
    text = (
        f"The mode specification test rejects the {spec.family} distribution, which {verb} the "
        f"mode of {spec.layout.response} by about {_rounded(abs(test.distance))} on average."
    )
    if not _is_measured(test):
        text = (
            f"The mode specification test rejects the {spec.family} distribution. The data show no "
            "clear mode near the fitted one, so the size of the bias cannot be estimated."
        )
    if test.distance_spread > abs(test.distance):
        text += " The bias varies with the regressors, so it affects the slopes too."
    advice = _advice(spec, test)
    if test.relative_distance < _LARGE_OFFSET:
        return [Remark.note(f"{text} Judge whether a bias of that size matters to you. {advice}")]
    consequence = "The bias is large, so do not read the coefficients as effects on the mode."
    return [Remark.doubt(f"{text} {consequence} {advice}")]
