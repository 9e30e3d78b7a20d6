"""Standardised data for the samplers, and the rules for the width of the window."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import FitError
from .._options import check_choice, check_number
from .._typing import Array
from ..kernel._criterion import KernelProblem
from ..numerics._statistics import mad, spread, std
from .samplers._metropolis import Density, Metropolis, scattered
from .samplers._plan import Draws, Plan

_BLOCK = 20  # The number of draws between updates of a random window.
WINDOW_RULES = ("silverman", "silverman_mad", "3sd", "wide")


@dataclass
class StandardizedData:
    """Data with parameters measured from a pilot fit, in units of the residual scale."""

    resid: Array  # The residuals of the pilot fit, divided by `scale`.
    xt: Array  # The transposed whitened design.
    origin: Array
    scale: float

    @classmethod
    def of(cls, y: Array, whitened: Array) -> "StandardizedData":
        problem = KernelProblem(y, whitened, None)
        rough = spread(problem.resid)
        if not mad(problem.resid) > 1e-12 * np.median(np.abs(y)):
            raise FitError(
                "Half or more of the residuals are equal (ties or an exact fit), so their scale "
                "cannot be estimated. Bayesian mode regression needs a continuous response."
            )
        # The pilot fit is only an origin, so use a wider bandwidth than the default for stability.
        point = problem.maximize("gaussian", 1.5 * rough * len(y) ** -0.143).points[0]
        resid = problem.resid - whitened @ point
        scale = spread(resid)
        return cls(resid / scale, np.ascontiguousarray(whitened.T), problem.origin + point, scale)

    def rough_root(self) -> Array:
        """A guess at the square root of the posterior's covariance."""
        return 0.5 * len(self.resid) ** -0.2 * np.eye(len(self.xt))

    def window(self, rule: Any) -> float:
        """The half-width, in units of the residual scale (Aristodemou 2014, section 2.2.5)."""
        if not isinstance(rule, str):
            return check_number("window", rule) / self.scale
        n = len(self.resid)
        deviation = std(self.resid)
        # Silverman's constant, times the canonical bandwidth of the uniform kernel.
        silverman = 1.3643 * 1.3510 * n**-0.2
        robust = silverman * min(deviation, 1.4826 * mad(self.resid))
        return {
            "silverman": silverman,
            "silverman_mad": robust,
            "3sd": 3 * deviation,
            "wide": 2 * robust,
        }[check_choice("window", rule, WINDOW_RULES)]


def sample_with_window(
    target: Callable[[Array], Density],
    data: StandardizedData,
    window: float,
    window_prior: str | None,
    guess: tuple[Array, Array],
    plan: Plan,
    rng: np.random.Generator,
) -> Draws:
    """Draw from ``target(windows)``. The last column of each draw is the window's half-width.

    `guess` holds a mean and a square root of a covariance matrix, for the starting values.

    A random window is drawn from its prior and not its posterior, because the likelihood always
    favours a wider window. After each new value, the chains have a short burn-in.
    """
    windows = np.full(plan.chains, window)
    density = target(windows)
    center, root = guess
    sampler = Metropolis(
        density, scattered(plan.chains, center, 2 * root, density.exact, rng), root, rng
    )
    yield from sampler.burn(plan.burn, plan.thin)
    for draw in range(plan.draws):
        if window_prior is not None and draw % _BLOCK == 0:
            # Both priors have mean 1 and variance 1/12.
            factors = (
                rng.uniform(0.5, 1.5, plan.chains)
                if window_prior == "uniform"
                else rng.gamma(12, 1 / 12, plan.chains)
            )
            windows = window * factors
            sampler.retarget(target(windows))
            sampler.advance(_BLOCK * plan.thin // 2)
        yield np.column_stack([sampler.advance(plan.thin), windows])
