"""Is a family's mode where the data peak? A conditional moment test (Newey 1985; Tauchen 1985).

The moments are each column of the mode's design times the `excess` of `mode_moments`. What the
likelihood's scores explain of them is taken out, which allows for the estimation. The statistic is
then Neyman's C(alpha), and holds at any consistent estimate, such as a posterior's mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from .._errors import NotAvailableError, Remark
from .._typing import Array
from ..base._summary import number
from ..data._sample import Sample
from ..inference._covariance import CovarianceRule, Equations
from ..inference._hypotheses import ChiSquaredTest
from ..inference._partitioned import CovarianceRequest, meat_pass
from ..numerics._linalg import cross, rotate, symmetric_power
from ..storage._tagged import Tagged
from ._specification import ParametricSpecification
from .likelihood._likelihood import Block, Likelihood
from .likelihood._maximum import coordinates
from .likelihood._mode_moments import mode_moments, peak_offset

_LEVEL = 0.05
# A summary tests no more rows than this, which keeps it quick. The power is one long before.
_SUMMARY_ROWS = 10_000
_LARGE_OFFSET = 0.5  # In normal scores: half the errors' standard deviation.


@dataclass(frozen=True, repr=False, kw_only=True)
class ModeTest(Tagged, ChiSquaredTest, tag="mode test"):
    """A test of whether the data peak at the fitted mode, from ``test_mode``.

    Attributes
    ----------
    statistic, pvalue : float
        The chi-squared statistic and its p-value.
    df : int
        The number of moments: one for each column of the mode's design.
    distance : float
        An estimate of the data's peak less the fitted mode, for an average row, in the response's
        units. Heavy censoring near the mode shrinks it towards zero.
    distance_spread : float
        How much that distance varies with the regressors: its standard deviation over the rows.
        Wrong slopes show here. It is of the first order, and good to a factor of about two.
    relative_distance : float
        The root mean square of the rows' distances, in normal scores, which are about standard
        deviations of the errors.
    nobs : int
        The rows that were tested.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> test = gammamode("bmi ~ age + sex", datasets.load_bmi()).fit().test_mode()
    >>> test.pvalue < 1e-10, round(test.distance, 1)
    (True, -0.9)
    """

    distance: float
    distance_spread: float
    relative_distance: float
    nobs: int

    def _cells(self) -> dict[str, str]:
        return super()._cells() | {
            "peak - mode": number(self.distance),
            "its sd": number(self.distance_spread),
        }


class _Sums(NamedTuple):
    """Over rows. The terms of a row are its scores and then its moments."""

    terms: Array
    products: Array
    design: Array  # The cross products of the moments' columns.
    seen: Array
    expected: Array
    rate: float
    location: float
    weight: float

    @classmethod
    def add(cls, parts: list["_Sums"]) -> "_Sums":
        return cls._make(map(sum, zip(*parts)))


def _terms(
    likelihood: Likelihood, params: Array, rows: Block, columns: Array
) -> tuple[Array, list[Any]]:
    """The unweighted terms, with a row for each, and the other sums of `mode_moments`."""
    excess, *sums = mode_moments(likelihood, params, rows)
    scores = likelihood.scores(params, rows._replace(weights=None))
    return np.vstack([scores.T, columns.T * excess]), [cross(columns, rows.weights), *sums]


def _summed(terms: Array, weights: Array | None, others: list[Any]) -> tuple[_Sums, Array]:
    """Also the weighted terms, with a column for each."""
    weighted = terms.T if weights is None else terms.T * weights[:, None]
    return _Sums(weighted.sum(axis=0), cross(terms.T, weights), *others), weighted


def _task(spec: ParametricSpecification, params: Array) -> Callable[[Sample], tuple[_Sums, Array]]:
    """From some rows to their sums and weighted terms, in whitened coordinates."""
    likelihood = spec.likelihood
    shown = spec.in_memory().sample
    transform = coordinates(likelihood, shown.endog, shown.whiteners)
    whitened = np.linalg.solve(transform, params)

    def task(sample: Sample) -> tuple[_Sums, Array]:
        parts = []
        for block in Block.of(sample.endog, sample.arrays, likelihood.family).blocks():
            rows = block.rotated(transform)
            terms, others = _terms(likelihood, whitened, rows, rows.x)
            parts.append(_summed(terms, rows.weights, others))
        return _Sums.add([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    return task


def _absorbed_sums(spec: ParametricSpecification, params: Array) -> tuple[_Sums, Array]:
    """The same less what the effects' scores explain. One moment stands for all their levels."""
    sample = spec.sample
    effects = sample.effects()
    assert effects is not None
    within = rotate(sample.within(), sample.whiteners["exog"])
    rows = spec.block
    columns = np.column_stack([np.ones(spec.nobs), within])
    terms, others = _terms(spec.likelihood, params, rows, columns)
    slopes = spec.likelihood.along_mode(params, rows._replace(weights=None))[1]
    terms[: spec.k_exog] = within.T * slopes  # They span the same, and keep their digits.
    explained = effects.solver(rows.weigh(slopes**2))(effects.sums(rows.weigh(slopes) * terms))
    return _summed(terms - slopes * effects.times(explained), rows.weights, others)


def _standardizer(products: Array) -> Array:
    """A generalised inverse square root that does not depend on the units of the terms."""
    scale = np.sqrt(np.diag(products))
    scale[scale == 0] = 1
    return symmetric_power(products / np.outer(scale, scale), -0.5) / scale


def _unexplained(products: Array, estimated: Array) -> Array:
    """The map from the terms to what the scores leave of the moments, as orthonormal residuals.

    Only the scores of the parameters that are `estimated` count. One at its limit is not.
    """
    scores = len(estimated)
    root = _standardizer(products[:scores, :scores] * np.outer(estimated, estimated)) * estimated
    coefficients = root.T @ root @ products[:scores, scores:]
    residuals = np.hstack([-coefficients.T, np.eye(len(products) - scores)])
    residuals = _standardizer(products[scores:, scores:]) @ residuals
    shares, axes = np.linalg.eigh(residuals @ products @ residuals.T)
    left = shares > 1e-8  # A column of one or two rows has a moment that its score explains.
    return (axes[:, left] / np.sqrt(shares[left])).T @ residuals


def _offset_spread(sums: _Sums) -> float:
    """The standard deviation of `peak_offset` over the rows, by least squares on their excess."""
    k = len(sums.design)
    root = _standardizer(sums.design)
    explained = np.sum((root @ sums.terms[-k:]) ** 2)
    by_the_mean = (sums.seen[1] - sums.expected[1]) ** 2 / sums.weight
    by_chance = np.trace(root @ sums.products[-k:, -k:] @ root.T) * (k - 1) / k
    variance = max(explained - by_the_mean - by_chance, 0) / sums.weight
    # A small offset adds itself times the mean of ``K(d) d^2`` to the excess.
    return float(np.sqrt(variance) * sums.weight / sums.expected[2])


def mode_test(
    spec: ParametricSpecification, params: Array, dependence: CovarianceRule | CovarianceRequest
) -> ModeTest:
    """The test, under the dependence between rows that the fit's errors allow."""
    n = spec.nobs
    coefficients = spec.k_exog + spec.k_absorbed
    if coefficients**2 > n:
        # Each estimate draws the fit to its own rows, and the bias of that adds up.
        raise NotAvailableError(
            f"test_mode needs at least as many rows for each coefficient or absorbed effect as "
            f"there are of those. With {coefficients} of them, {n} rows are too few."
        )
    estimated = ~np.isin(np.arange(len(params)), list(spec.likelihood.held(params)))
    if isinstance(dependence, CovarianceRequest):
        assert spec.partitions is not None
        sums, sandwich = meat_pass(spec.partitions, _task(spec, params), _Sums.add, dependence, 0)
        bread = _unexplained(sums.products, estimated)
        covariance = sandwich(bread)
        cov, clusters = covariance.matrix, covariance.clusters
    else:
        sums, terms = (
            _absorbed_sums(spec, params)
            if spec.layout.absorbed
            else _task(spec, params)(spec.sample)
        )
        bread = _unexplained(sums.products, estimated)
        meat = sums.products if spec.sample.weights is None else None
        cov = dependence.sandwich(Equations(terms.__getitem__, bread, meat=meat), 0)
        clusters = dependence.units
    df = len(bread)
    if not df or (clusters or np.inf) <= df:
        raise NotAvailableError(
            f"test_mode has {df} moments here. It needs some, and more clusters than moments."
        )
    standardized = symmetric_power(cov, -0.5) @ bread @ sums.terms
    # The residuals of the moments have lost a degree of freedom to each parameter.
    statistic = float(standardized @ standardized) * (1 - (len(params) + spec.k_absorbed) / n)
    offset = peak_offset(sums.seen, sums.expected)
    spread = _offset_spread(sums)
    places = (sums.location + np.array([0, offset, -spread, spread]) * sums.rate) / sums.weight
    fitted, peak, low, high = spec.likelihood.family.value_at(places)
    return ModeTest(
        f"the data peak at the fitted {spec.family} mode",
        statistic,
        float(stats.chi2.sf(statistic, df)),
        df,
        "conditional moment",
        distance=float(peak - fitted),
        distance_spread=float(high - low) / 2,
        relative_distance=float(np.hypot(offset, spread)),
        nobs=n,
    )


def quick_mode_test(
    spec: ParametricSpecification, params: Array, dependence: CovarianceRule | CovarianceRequest
) -> ModeTest | None:
    """The test on evenly spread rows of a large sample; None if the whole test is as good."""
    wanted = max(_SUMMARY_ROWS, spec.k_exog**2)
    if spec.nobs <= wanted or spec.layout.absorbed or isinstance(dependence, CovarianceRequest):
        return None
    # One row from each stretch, at a place that follows no period of the data.
    stretches = np.arange(wanted)
    places = stretches + stretches * np.sqrt(2) % 1
    rows = (places * (spec.nobs / wanted)).astype(np.intp)
    rows = rows[np.diff(rows, prepend=-1) > 0]  # Two stretches can share a row.
    sample = spec.sample
    arrays = {name: array[rows] for name, array in sample.arrays.items()}
    part = replace(
        spec, stored=replace(sample, endog=sample.endog[rows], arrays=arrays), nobs=len(rows)
    )
    return mode_test(part, params, dependence.on_rows(rows))


def _advice(spec: ParametricSpecification) -> str:
    family = spec.likelihood.family
    ways = []
    if family.lower_end == 0 and family.upper_end == np.inf:
        ways += [
            f"family={name!r}" for name in ("flexible", "gamma_mixture") if name != family.name
        ]
    ways += ["precision="] * spec.constant_precision
    ways += ["shape="] * bool(family.shapes and not spec.likelihood.shape_varies)
    return f"Try {', '.join([*ways, 'further terms'])} or kernelmode."


def _rounded(value: float) -> str:
    """To two digits, with no exponent below a million."""
    return f"{float(f'{value:.2g}'):g}"


def mode_remark(spec: ParametricSpecification, test: ModeTest) -> Remark:
    """The summary's line. It warns only of a distance that is both certain and large."""
    pvalue = f"{test.pvalue:.2g}" if test.pvalue > 1e-99 else "0"
    rows = f", on {test.nobs} of the rows" if test.nobs < spec.nobs else ""
    side = "above" if test.distance > 0 else "below"
    text = (
        f"Test of the mode{rows}: chi2({test.df}) = {test.statistic:.1f}, p = {pvalue}. On average "
        f"the data peak about {_rounded(abs(test.distance))} {side} the fitted mode"
    )
    if test.pvalue >= _LEVEL:
        return Remark.note(f"{text}, which chance can explain.")
    if test.distance_spread:
        text += f", give or take {_rounded(test.distance_spread)} with the regressors"
    text += f" (in all, {test.relative_distance:.2f} sd of the errors)."
    if test.relative_distance < _LARGE_OFFSET:
        return Remark.note(f"{text} The family's mode is not quite theirs. {_advice(spec)}")
    return Remark.doubt(f"{text} The coefficients do not describe their mode. {_advice(spec)}")
