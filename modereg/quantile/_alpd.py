"""The asymmetric Laplace distribution, parametrised by the quantile at its mode."""

from typing import Any

import numpy as np
from scipy import stats

from .._errors import ConvergenceWarning, DataError, warn
from .._options import check_number
from .._typing import Array
from ..data._sample import check_finite, check_varies
from ._equations import check_loss
from .solver._dense import QuantileSolver
from .solver._search import TAU_BOUNDS, best_tau, most_probable

_LAPLACE = stats.laplace_asymmetric


def _scipy(tau: Array) -> tuple[Array, float, Array]:
    """SciPy's kappa, loc and scale that correspond to ``alpd(tau)`` with unit scale."""
    return np.sqrt(tau / (1 - tau)), 0.0, 1 / np.sqrt(tau * (1 - tau))


class _ALPD(stats.rv_continuous):
    """The asymmetric Laplace distribution ``alpd(tau, loc, scale)``.

    The density is ``tau (1 - tau) / scale * exp(-rho((x - loc) / scale))``, where rho is the
    check loss. `loc` is both the mode and the `tau` quantile. It has all the methods of a
    `scipy.stats` distribution; ``fit`` is exact, and ``to_multipliers`` and
    ``from_multipliers`` give its maximum-entropy form.

    Examples
    --------
    >>> from modereg import alpd
    >>> print(alpd(0.25, loc=3, scale=2).cdf(3).round(2))
    0.25
    """

    def _argcheck(self, tau: Array) -> Array:
        return (tau > 0) & (tau < 1)

    def _logpdf(self, x: Array, tau: Array) -> Array:
        return _LAPLACE.logpdf(x, *_scipy(tau))

    def _pdf(self, x: Array, tau: Array) -> Array:
        return np.exp(self._logpdf(x, tau))

    # SciPy evaluates both branches of these, and the unused one can overflow.
    @np.errstate(over="ignore")
    def _cdf(self, x: Array, tau: Array) -> Array:
        return _LAPLACE.cdf(x, *_scipy(tau))

    @np.errstate(over="ignore")
    def _sf(self, x: Array, tau: Array) -> Array:
        return _LAPLACE.sf(x, *_scipy(tau))

    def _ppf(self, q: Array, tau: Array) -> Array:
        return _LAPLACE.ppf(q, *_scipy(tau))

    def _isf(self, q: Array, tau: Array) -> Array:
        return _LAPLACE.isf(q, *_scipy(tau))

    def _stats(self, tau: Array) -> Any:
        return _LAPLACE.stats(*_scipy(tau), moments="mvsk")

    def _entropy(self, tau: Array) -> Array:
        return _LAPLACE.entropy(*_scipy(tau))

    def _fitstart(self, data: Any, args: Any = None) -> Any:
        return super()._fitstart(data, args=(0.5,))

    def fit(self, data: Any, *args: Any, **kwds: Any) -> tuple[float, float, float]:
        """The maximum-likelihood ``(tau, loc, scale)``, with tau between 0.01 and 0.99.

        The maximum is exact and global, also with ``ftau`` (or ``f0``) or ``floc`` fixed. Any
        other option goes to SciPy's numerical fit.

        Examples
        --------
        >>> from modereg import alpd
        >>> [round(v, 1) for v in alpd.fit(alpd(0.3, 5, 2).rvs(20000, random_state=0))]
        [0.3, 5.0, 2.0]
        """
        names = {"f0", "ftau", "fix_tau"} & kwds.keys()
        if kwds.keys() - names - {"floc", "loc", "scale"} or isinstance(data, stats.CensoredData):
            return super().fit(data, *args, **kwds)
        y = np.asarray(data, dtype=float).ravel()
        if len(y) < 2 or np.isnan(y).any():
            raise DataError("alpd.fit needs at least two values, and no missing ones.")
        check_finite(y, ["data"])
        check_varies(y.min(), y.max(), "data")
        tau = check_number("tau", kwds[min(names)], 0, 1) if names else None
        loc = kwds.get("floc")
        solver = QuantileSolver(np.ones((len(y), 1)), None)
        if loc is None:
            found = (
                most_probable(solver, y, *TAU_BOUNDS).vertex
                if tau is None
                else solver.solve(y, tau)
            )
            loc = y[found.basis[0]]
        if tau is None:
            tau = best_tau(np.maximum(y - loc, 0).sum(), np.maximum(loc - y, 0).sum(), *TAU_BOUNDS)[
                1
            ]
            if tau in TAU_BOUNDS:
                warn(
                    f"The estimate of tau ended on its bound, {tau}: the data are very skewed, "
                    "and the likelihood may be higher beyond the bound. To hold tau at a chosen "
                    "value, pass it to alpd.fit as ftau=.",
                    ConvergenceWarning,
                )
        return float(tau), float(loc), float(check_loss(y - loc, tau).mean())

    def to_multipliers(self, tau: Any, scale: Any = 1.0) -> tuple[Any, Any]:
        """The Lagrange multipliers of the density ``exp(-l1 |x - loc| - l2 (x - loc))``.

        This is the maximum-entropy density for given means of ``|x - loc|`` and ``x - loc`` (Bera
        et al. 2010, section 2.2).

        Examples
        --------
        >>> from modereg import alpd
        >>> alpd.to_multipliers(0.25, scale=0.5)
        (1.0, -0.5)
        """
        if not (np.all(self._argcheck(np.asarray(tau))) and np.all(np.asarray(scale) > 0)):
            raise ValueError("tau must lie strictly inside (0, 1), and scale must be positive.")
        return 1 / (2 * scale), (2 * tau - 1) / (2 * scale)

    def from_multipliers(self, lambda1: Any, lambda2: Any) -> tuple[Any, Any]:
        """Convert Lagrange multipliers to ``(tau, scale)``; the inverse of `to_multipliers`.

        Examples
        --------
        >>> from modereg import alpd
        >>> alpd.from_multipliers(1.0, -0.5)
        (0.25, 0.5)
        """
        if not np.all(np.abs(lambda2) < lambda1):
            raise ValueError("The multipliers give a density only if abs(lambda2) < lambda1.")
        return (1 + lambda2 / lambda1) / 2, 1 / (2 * lambda1)


alpd = _ALPD(name="alpd", shapes="tau")
