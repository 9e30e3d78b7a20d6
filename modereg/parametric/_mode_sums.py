"""The summed moments of the mode specification test and their covariance, in one data pass."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._errors import UntestableError
from .._typing import Array
from ..data._sample import Sample
from ..inference._diagnostic import rao_scott_fields
from ..inference._equations import Equations
from ..inference._partitioned import Meats, meat_pass
from ..inference.sampling._structure import Sampling
from ..numerics._linalg import cross, rotate, symmetric_power
from ._specification import Fitted, ParametricSpecification, fitted_block
from .likelihood._likelihood import Block, Likelihood
from .likelihood._maximum import coordinates
from .likelihood._mode_moments import (
    location_rate,
    mode_distances,
    mode_moments,
    untruncated_distances,
)
from .likelihood._peak import PeakEstimator

# The terms of an observation are its scores, a moment for each regressor, the intercept's moment,
# the four kernel moments that estimate the bias of the mode, and a constant.
INTERCEPT = -6
KERNEL = slice(-5, -1)


class Sums(NamedTuple):
    """Sums over observations."""

    terms: Array
    products: Array  # The weighted cross products of the terms.
    meat: Array  # The cross products of the terms, with squared weights.
    design: Array  # The cross products of the regressors in the moment conditions.
    excess: float  # The intercept's moment, before any fixed effects are partialled out.
    expected: Array  # The expected kernel moments under the fitted family.
    rate: float  # See `location_rate`.
    response: float  # See `ModeMoments` for this field and the following ones.
    location: float
    weight: float

    @classmethod
    def add(cls, parts: list["Sums"]) -> "Sums":
        return cls._make(map(sum, zip(*parts)))


def _terms(
    likelihood: Likelihood,
    params: Array,
    rows: Block,
    columns: Array,
    peak: PeakEstimator,
) -> tuple[Array, list[Any]]:
    """The unweighted terms, one per array row, and the other sums from `mode_moments`."""
    distances = mode_distances(likelihood, params, rows)
    excess, *sums = mode_moments(likelihood, params, rows, distances)
    scores = likelihood.scores(params, rows._replace(weights=None))
    weights = rows.weigh(np.ones(len(excess)))
    if peak.is_untruncated:
        distances = untruncated_distances(likelihood, params, rows)
        rows = rows._replace(lower=None, upper=None)
    terms = [scores.T, columns.T * excess, excess, peak.terms(distances), np.ones(len(excess))]
    others = [cross(columns, rows.weights), weights @ excess, peak.expected(distances, weights)]
    rate = location_rate(likelihood, params, rows, distances.mode_score)
    return np.vstack(terms), [*others, rate, *sums]


def _summed(terms: Array, weights: Array | None, others: list[Any]) -> tuple[Sums, Array]:
    """The sums, and the weighted terms, one per array column."""
    weighted = terms.T if weights is None else terms.T * weights[:, None]
    products = cross(terms.T, weights)
    meat = products if weights is None else cross(weighted)
    return Sums(weighted.sum(axis=0), products, meat, *others), weighted


def _task(
    spec: ParametricSpecification, params: Array, peak: PeakEstimator
) -> Callable[[Sample], tuple[Sums, Array]]:
    """A function from a sample to its sums and weighted terms, in whitened coordinates."""
    likelihood = spec.likelihood
    shown = spec.source.pilot
    transform = coordinates(likelihood, shown.endog, shown.whiteners)
    whitened = np.linalg.solve(transform, params)
    tested = [j for j in spec.leading() if j < spec.k_exog] if spec.curves else slice(None)

    def task(sample: Sample) -> tuple[Sums, Array]:
        parts = []
        for block in Block.of(sample.endog, sample.arrays, likelihood.family).blocks():
            rows = block.rotated(transform)
            terms, others = _terms(likelihood, whitened, rows, rows.x[:, tested], peak)
            parts.append(_summed(terms, rows.weights, others))
        return Sums.add([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    return task


def _absorbed_sums(solution: Fitted, peak: PeakEstimator) -> tuple[Sums, Array]:
    """The sums with the fixed effects' scores partialled out. All groups share one moment."""
    spec, params, _ = solution
    sample = spec.sample
    effects = sample.effects()
    assert effects is not None
    within = rotate(sample.within(), sample.whiteners["exog"])
    rows = fitted_block(solution)
    columns = np.column_stack([np.ones(spec.nobs), within])
    terms, others = _terms(spec.likelihood, params, rows, columns, peak)
    slopes = spec.likelihood.along_mode(params, rows._replace(weights=None))[1]
    # The demeaned regressors span the same space and are more accurate numerically.
    terms[: spec.k_exog] = within.T * slopes
    tested = terms[: KERNEL.start]
    explained = effects.solver(rows.weigh(slopes**2))(effects.sums(rows.weigh(slopes) * tested))
    tested -= slopes * effects.times(explained)
    return _summed(terms, rows.weights, others)


class ModeSums(NamedTuple):
    """The summed terms, and the covariance of any linear functions of them."""

    sums: Sums
    meats: Meats

    @classmethod
    def of(cls, solution: Fitted, sampling: Sampling, peak: PeakEstimator) -> "ModeSums":
        spec, params, _ = solution
        if not spec.source.in_memory:
            sums, meats = meat_pass(spec.source, sampling, _task(spec, params, peak), Sums.add)
            return cls(sums, meats)
        if spec.layout.absorbed:
            sums, terms = _absorbed_sums(solution, peak)
        else:
            sums, terms = _task(spec, params, peak)(spec.sample)
        equations = Equations(terms.__getitem__, np.eye(len(sums.terms)), meat=sums.meat)
        return cls(sums, Meats(sampling, sampling.meats(equations), []))

    @property
    def df(self) -> float | None:
        """The degrees of freedom of the moments' covariance, unless they are infinite."""
        return self.meats.sampling.df

    def sandwich(self, bread: Array) -> Array:
        return self.meats.sandwich(bread, 0)

    def centred(self, bread: Array) -> Array:
        """Centre the functions, since a nonzero mean would look like within-cluster correlation."""
        centred = bread.copy()
        centred[:, -1] -= bread @ self.sums.terms / self.sums.weight
        return centred

    def test(self, tested: Array, estimated: Array, freedom: float) -> dict[str, Any]:
        """Test the moments at the positions `tested`, with the statistic scaled by `freedom`."""
        sums = self.sums
        used = np.append(np.arange(len(estimated)), tested)
        residuals = _unexplained(sums.products[np.ix_(used, used)], estimated)
        if not len(residuals):
            raise UntestableError(
                "The fit satisfies the moment conditions of test_mode by construction, so there is "
                "nothing to test."
            )
        bread = residuals @ np.eye(len(sums.terms))[used]
        standardized = symmetric_power(bread @ sums.meat @ bread.T, -0.5) @ bread @ sums.terms
        centred = self.centred(bread)
        return rao_scott_fields(
            float(standardized @ standardized) * freedom,
            centred @ sums.meat @ centred.T,
            self.sandwich(centred),
            self.df,
        )


def standardizer(products: Array) -> Array:
    """A generalised inverse square root that does not depend on the units of the terms."""
    scale = np.sqrt(np.diag(products))
    scale[scale == 0] = 1
    return symmetric_power(products / np.outer(scale, scale), -0.5) / scale


def _unexplained(products: Array, estimated: Array) -> Array:
    """The map from the terms to the orthonormal residuals of the moments on the scores.

    Only the scores of the `estimated` parameters are used, which excludes any at a limit.
    """
    scores = len(estimated)
    root = standardizer(products[:scores, :scores] * np.outer(estimated, estimated)) * estimated
    coefficients = root.T @ root @ products[:scores, scores:]
    residuals = np.hstack([-coefficients.T, np.eye(len(products) - scores)])
    residuals = standardizer(products[scores:, scores:]) @ residuals
    shares, axes = np.linalg.eigh(residuals @ products @ residuals.T)
    # A regressor that is nonzero for only one or two observations has a moment that its score
    # explains fully.
    left = shares > 1e-8
    return (axes[:, left] / np.sqrt(shares[left])).T @ residuals
