"""The test of a Bayesian binary quantile's decision boundary.

Whatever the disturbances, the probability of a 1 on the true boundary is ``1 - tau``. The smoothed
score of Horowitz (1992) checks that with the moments ``sum_i K(x_i'b / h) x_i (y_i - 1 + tau)``.
Here the fitted probability takes the place of ``1 - tau``, which it equals on the boundary. The
moments then have no smoothing bias under the model. The likelihood's scores are partialled out, to
allow for the estimation, as in Neyman's C(alpha) test.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._errors import FitError, Remark
from ..._typing import Array
from ...binary import _rules
from ...binary._search import nearness
from ...inference._degrees import FEWEST_DEGREES
from ...inference._diagnostic import ChiSquaredTest, rao_scott_fields
from ...inference._equations import Equations
from ...inference._hypotheses import wald_statistic
from ...inference.sampling._structure import Sampling
from ...numerics._linalg import cross
from ...numerics._statistics import effective_rows
from ...storage._tagged import Tagged
from ._specification import LaplaceLink

_LEVEL = 0.05
_FEWEST_NEAR = 10  # Effective observations for a moment to be about normal.


@dataclass(frozen=True, repr=False)
class BoundaryTest(Tagged, ChiSquaredTest, tag="boundary test"):
    """The test from ``test_boundary``, with its ``statistic``, ``df`` and ``pvalue``.

    Examples
    --------
    >>> from modereg import bayesqr, datasets
    >>> model = bayesqr("auto ~ cars + dcost", datasets.load_mode_choice(), binary=True)
    >>> model.fit(0.5).test_boundary().df
    2
    """


def _instruments(x: Array, latent: Array, kernel: Array, weights: Array, point: Array) -> Array:
    """The kernel times the directions along the boundary that enough observations inform."""
    along = x @ linalg.null_space(point[None])
    # The direction across the boundary would only test the steepness of the link.
    near = kernel * weights
    along -= np.outer(latent, (near * latent) @ along / max(near @ latent**2, 1e-300))
    instruments = kernel[:, None] * along @ np.linalg.eigh(cross(along, near))[1]
    squares = (instruments * weights[:, None]) ** 2
    counts = squares.sum(axis=0) ** 2 / np.maximum((squares**2).sum(axis=0), 1e-300)
    return instruments[:, counts >= _FEWEST_NEAR]


def boundary_test(
    x: Array, y: Array, weights: Array, point: Array, link: LaplaceLink, sampling: Sampling
) -> BoundaryTest | str:
    """The test at the estimate `point` of whitened regressors, or why it is not available."""
    latent = x @ point
    # On the boundary, a unit of the latent quantile is a unit of log-odds, as in `binaryqr`.
    kernel = nearness(latent / (_rules.WIDTH * effective_rows(len(y), weights) ** (-1 / 7)))
    instruments = _instruments(x, latent, kernel, weights, point)
    if not instruments.size or (sampling.df or np.inf) < FEWEST_DEGREES:
        return "Too few observations or clusters lie near the decision boundary to test it."
    probability, density = link.inverse(latent), link.inverse_deriv(latent)
    variance = probability * (1 - probability)
    of_scores = x * (density / np.maximum(variance, 1e-12))[:, None]
    information = cross(of_scores, weights * variance)
    loadings = np.linalg.lstsq(information, cross(of_scores, weights * variance, instruments))[0]
    instruments = (instruments - of_scores @ loadings) * weights[:, None]
    independent = cross(instruments, variance)
    # With few distinct regressor values, the fit satisfies some moments by construction.
    sizes, axes = np.linalg.eigh(independent)
    axes = axes[:, sizes > 1e-8 * np.sum(weights**2 * kernel**2 * variance)]
    if not axes.size:
        return "The model fits each group of observations freely, so the boundary needs no test."
    terms, independent = (
        (instruments * (y - probability)[:, None]) @ axes,
        axes.T @ independent @ axes,
    )
    dependent = independent
    if not sampling.independent:
        centred = terms - terms.mean(axis=0)
        dependent = sampling.sandwich(Equations(centred.__getitem__, np.eye(axes.shape[1])), 0)
    try:
        statistic = wald_statistic(terms.sum(axis=0), independent)
        fields = rao_scott_fields(statistic, independent, dependent, sampling.df)
    except FitError as error:
        return str(error)
    hypothesis = f"the probability of a 1 is {1 - link.tau:.3g} all along the fitted boundary"
    return BoundaryTest(hypothesis, method="smoothed score", **fields)


def boundary_remarks(test: BoundaryTest | str) -> list[Remark]:
    assumption = (
        "The coefficients describe a quantile only if the latent disturbances are asymmetric "
        "Laplace and homoskedastic."
    )
    if isinstance(test, str):
        return [Remark.note(f"{assumption} {test}")]
    if test.pvalue >= _LEVEL:
        text = "The boundary test does not reject that, but has little power in a small sample."
        return [Remark.note(f"{assumption} {text}")]
    text = (
        "The boundary test rejects the asymmetric Laplace model, so the coefficients and the "
        "probabilities are biased. The usual cause is heteroskedasticity or a missing nonlinear "
        "term. Use binaryqr, which assumes no distribution."
    )
    return [Remark.doubt(text)]
