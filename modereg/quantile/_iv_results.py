"""The results of IV-ZQR, with the first stage and a weak-instrument confidence set."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import stats

from ..base._covariance import CovarianceRule, Equations
from ..base._errors import FitError, check_number
from ..base._linalg import rotate
from ..base._summary import Facts, number
from ..base._typing import Array
from ._equations import Moments, check_loss, mean_regression
from ._inverse import Inversion, accepted_set
from ._results import QuantileResults

if TYPE_CHECKING:
    from ._iv import IVZQR
    from ._model import Estimate

_WEAK = 10  # Staiger and Stock's (1997) rule of thumb.


class _FirstStage(NamedTuple):
    f_statistic: float
    pvalue: float
    partial_rsquared: float


def _wald(coefficients: Array, cov: Array, first: int) -> float:
    """The Wald statistic of the coefficients from `first` on."""
    tested = coefficients[first:]
    return float(tested @ np.linalg.pinv(cov[first:, first:]) @ tested)


class IVZQRResults(QuantileResults):
    """The results of `IVZQR`; see also `ZQRResults`. There is no likelihood.

    Attributes
    ----------
    first_stage : named tuple
        ``f_statistic``, ``pvalue`` and ``partial_rsquared`` of the instruments in a linear
        regression of the endogenous regressor, with the fit's type of covariance. An F below
        10 warns.

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import IVZQR
    >>> z, u, v = np.random.default_rng(0).normal(size=(3, 5000))
    >>> IVZQR(z + 2 * u, np.ones(5000), z + u + v, z).fit(tau=0.5).first_stage.f_statistic > 10
    True
    """

    model: "IVZQR"
    _title = "IV Quantile Regression Results"

    def _nonconvergence(self) -> str:
        return (
            "The fit did not converge: no effect sets the instrument's coefficient to zero at "
            "this tau, so the effect is not identified there. See weak_iv_conf_set()."
        )

    def _every_instrument(self) -> Array:
        sample = self.model._sample
        return rotate(sample.arrays["first stage"], sample.whiteners["first stage"])

    def _describe(
        self, estimate: "Estimate", sigma: float, bandwidth: float, rule: CovarianceRule
    ) -> None:
        super()._describe(estimate, sigma, bandwidth, rule)
        self._sets: dict[float, list[tuple[float, float]]] = {}
        model, x = self.model, self._every_instrument()
        d, first = model.exog[:, model._position], model._k_exog - 1
        beta, equations = mean_regression(d, x, x, model.weights)
        explained, count = beta[first:] @ beta[first:], len(beta) - first
        unexplained = np.average((d - x @ beta) ** 2, weights=model.weights)
        statistic = np.inf
        if unexplained > 1e-20 * explained:
            statistic = _wald(beta, rule.analytic().sandwich(equations, len(beta)), first)
        share = float(explained / (explained + unexplained))
        self.first_stage = _FirstStage(
            statistic / count, float(stats.chi2.sf(statistic, count)), share
        )
        if statistic / count < _WEAK:
            self._flag(
                f"The instruments are weak (first-stage F = {statistic / count:.1f}), so the "
                "intervals in the table are unreliable. Use weak_iv_conf_set()."
            )

    def weak_iv_conf_set(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """A confidence set for the effect that is valid however weak the instruments are.

        It holds the effects at which a Wald test does not reject that all the instruments'
        coefficients are zero (Chernozhukov and Hansen 2008), at this fit's tau taken as given.

        Parameters
        ----------
        alpha : float
            The set has level ``1 - alpha``.

        Returns
        -------
        list of (low, high)
            Usually one interval. Weak instruments can give several, or infinite ends. With
            several instruments an empty list says that they contradict each other.

        Examples
        --------
        >>> import numpy as np
        >>> from modereg import IVZQR
        >>> z, u, v = np.random.default_rng(0).normal(size=(3, 5000))
        >>> fit = IVZQR(2 * (z + u + v) + u, np.ones(5000), z + u + v, z).fit(tau=0.5)
        >>> np.round(fit.weak_iv_conf_set(), 1)
        array([[2. , 2.1]])
        """
        if check_number("alpha", alpha, 0, 1) not in self._sets:
            self._sets[alpha] = self._accepted(alpha)
        return list(self._sets[alpha])

    def _accepted(self, alpha: float) -> list[tuple[float, float]]:
        model, x, rule = self.model, self._every_instrument(), self._rule
        assert rule is not None
        j, k, first = model._position, x.shape[1], model._k_exog - 1
        y, d = model.endog, model.exog[:, j]
        if self.sigma == 0:
            return [(self._params[j], self._params[j])]
        inversion = Inversion(y, d, x, model.weights)
        critical = stats.chi2.isf(alpha, k - first)

        def excess(effect: float) -> float:
            vertex = inversion.solve(effect, self.tau)
            resid = y - effect * d - x @ vertex.coef
            resid[vertex.basis] = 0
            sigma = np.average(check_loss(resid, self.tau), weights=model.weights)
            moments = Moments(x, x, resid / sigma, model.weights, self.tau, False)
            try:
                cov = rule.sandwich(Equations(moments.scores, moments.bread()), k)
            except FitError:  # Without a variance, nothing rejects this effect.
                return -1.0
            return float(np.sqrt(_wald(vertex.coef / sigma, cov[:k, :k], first) / critical) - 1)

        return accepted_set(excess, self._params[j], min(self._errors[j], inversion.unit))

    def remove_data(self) -> None:
        """Forget the rows, but keep the 95% `weak_iv_conf_set`; see `Results.remove_data`."""
        self.weak_iv_conf_set()
        super().remove_data()

    def _facts(self) -> Facts:
        names = self.model._layout.names["first stage"][self.model._k_exog - 1 :]
        strength = self.first_stage.f_statistic
        return [
            ("Method", "Inverse quantile regression"),
            *super()._facts(),
            ("Endogenous", self.model._endogenous_name),
            ("Instruments", ", ".join(names) if len(names) < 4 else f"{len(names)} columns"),
            ("First-Stage F", f"{strength:.1f}" if np.isfinite(strength) else "exact fit"),
        ]

    def _remarks(self) -> list[str]:
        def end(value: float) -> str:
            return number(value) if np.isfinite(value) else "unbounded"

        parts = " and ".join(f"[{end(a)}, {end(b)}]" for a, b in self.weak_iv_conf_set())
        name = self.model._endogenous_name
        return [*self.notes, f"Weak-instrument 95% set for {name} at this tau: {parts or 'empty'}."]
