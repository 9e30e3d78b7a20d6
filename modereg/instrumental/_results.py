"""The results of IV-ZQR, with the first stage and a weak-instrument confidence set."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from .._docs import documented
from .._errors import DataError, NotAvailableError, Remark
from .._options import check_number
from ..base._results import from_fit
from ..base._summary import Facts, number
from ..data._source import NO_ROWS
from ..inference._diagnostic import statistic_text
from ..quantile._results import QuantileResults
from ._estimators import InstrumentalEstimator, IVFit
from ._first_stage import WEAK, FirstStage, accepts_any, weak_instrument_set
from ._overidentification import OveridentificationTest
from ._specification import IVSpecification

# If the true standard error were twice the reported one, a 95% interval would have coverage 0.67.
_MUCH_WIDER = 2


@documented()
class IVZQRResults(QuantileResults, tag="IVZQRResults"):
    """Results of instrumental-variable quantile regression (`IVZQR`); see also `ZQRResults`.

    Attributes
    ----------
    first_stage : named tuple
        ``f_statistic``, ``pvalue`` and ``partial_rsquared`` of the excluded instruments in the
        linear first-stage regression, using the covariance type of the fit. A warning is issued if
        F is below 10. F and its p-value are NaN, with a warning, if there are too few clusters to
        test the instruments jointly. With several endogenous regressors, this is the weakest of
        `first_stages`.

    Notes
    -----
    The model has no likelihood. With regressors x and instruments z, the covariance of the
    coefficients is::

        J^-1 (sum_i w_i^2 psi_i^2 z_i z_i') J^-T,    J = sum_i w_i f_i z_i x_i',

    where psi is the subgradient of the check loss and f is the density of the disturbances at zero.
    This covariance requires strong instruments; `weak_iv_conf_set` does not.

    References
    ----------
    {zqr_paper}

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import IVZQR
    >>> z, u, v = np.random.default_rng(0).normal(size=(3, 5000))
    >>> IVZQR(z + 2 * u, np.ones(5000), z + u + v, z).fit(tau=0.5).first_stage.f_statistic > 10
    True
    """

    _spec: IVSpecification
    _fit: IVFit
    _title = "IV Quantile Regression Results"
    _estimator = staticmethod(InstrumentalEstimator.of)
    _kept = (*QuantileResults._kept, "_usual_set")

    first_stage: FirstStage = from_fit("first_stages", min)

    def _nonconvergence(self) -> str:
        if self._spec.is_smoothed:
            return (
                "The fit did not converge: the smoothed equations have no root at this tau and "
                "bandwidth, so the coefficients are not identified there. Do not use these "
                "estimates; try a quantile nearer the median."
            )
        return (
            "The fit did not converge: no value of the endogenous regressor's coefficient sets "
            "the instrument's coefficient to zero at this tau, so the effect is not identified "
            "there. Use weak_iv_conf_set() instead of this estimate."
        )

    @property
    def first_stages(self) -> pd.DataFrame:
        """First-stage statistics of each endogenous regressor, conditional on the others.

        Examples
        --------
        >>> import numpy as np
        >>> from modereg import IVZQR
        >>> z, u = np.random.default_rng(0).normal(size=(2, 2000, 2))
        >>> IVZQR(u.sum(axis=1), np.ones(2000), z + u, z).fit(0.5).first_stages.index.tolist()
        ['d1', 'd2']
        """
        return pd.DataFrame(self._fit.first_stages, self._spec.endogenous_names)

    def test_overidentification(self) -> OveridentificationTest:
        """Hansen's J test of the overidentifying restrictions at this quantile.

        The null hypothesis is that all the instruments identify the same coefficients. The test
        allows for the same dependence between observations as the standard errors of the fit. It
        cannot detect a bias that is common to all the instruments. It raises `NotImplementedError`
        if an instrument varies in too few observations or clusters.

        Returns
        -------
        OveridentificationTest
            With ``statistic``, ``pvalue`` and ``df``.

        Examples
        --------
        >>> import numpy as np
        >>> from modereg import IVZQR
        >>> z, u = np.random.default_rng(0).normal(size=(2, 2000, 3))
        >>> fit = IVZQR(u[:, 0], np.ones(2000), (z + u).sum(axis=1), z).fit(0.5)
        >>> fit.test_overidentification().df
        2
        """
        test = self._fit.overidentification
        if isinstance(test, str):
            raise NotAvailableError(test)
        return test

    def weak_iv_conf_set(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """Weak-instrument-robust confidence set for the coefficient of the endogenous regressor.

        The set contains the values a at which a Wald test does not reject that all the instruments
        have zero coefficients in a quantile regression of ``y - a * d``, where d is the endogenous
        regressor (Chernozhukov and Hansen 2008). The quantile tau of this fit is treated as fixed.

        Parameters
        ----------
        alpha : float
            Significance level. The confidence level is ``1 - alpha``.

        Returns
        -------
        list of (low, high)
            Usually one interval. Weak instruments can give several intervals, or unbounded ones.
            With several instruments, an empty list means that the overidentifying restrictions are
            rejected.

        Examples
        --------
        >>> import numpy as np
        >>> from modereg import IVZQR
        >>> z, u, v = np.random.default_rng(0).normal(size=(3, 5000))
        >>> fit = IVZQR(2 * (z + u + v) + u, np.ones(5000), z + u + v, z).fit(tau=0.5)
        >>> np.round(fit.weak_iv_conf_set(), 1)
        array([[2. , 2.1]])
        """
        if self._spec.further:
            raise NotAvailableError(
                "weak_iv_conf_set is available for one endogenous regressor only. With several, "
                "check the strength of the instruments in first_stages."
            )
        if not self._has_conf_set:
            raise NotAvailableError(
                "weak_iv_conf_set needs a joint test of the instruments, and the clusters are too "
                "few for one. Drop some instruments, or combine them into an index."
            )
        if check_number("alpha", alpha, 0, 1) not in self._sets:
            self._sets[alpha] = self._accepted(alpha)
        return list(self._sets[alpha])

    @property
    def _has_conf_set(self) -> bool:
        return not self._spec.further and not np.isnan(self.first_stage.f_statistic)

    def _accepted(self, alpha: float) -> list[tuple[float, float]]:
        spec = self._spec
        effect = self._params[spec.position]
        sampling = self._fit.covariance.sampling
        if sampling is None:
            raise DataError(NO_ROWS)
        if self.sigma == 0:
            return [(effect, effect)]
        error = self._errors[spec.position]
        return weak_instrument_set(spec, sampling, self.tau, alpha, effect, error)

    @functools.cached_property
    def _sets(self) -> dict[float, list[tuple[float, float]]]:
        """The confidence sets that have been computed, by their alpha."""
        return {}

    @property
    def _usual_set(self) -> list[tuple[float, float]] | None:
        """The 95% confidence set, if available. It is kept when the data are removed."""
        return self.weak_iv_conf_set() if self._has_conf_set else None

    def _cautions(self) -> list[Remark]:
        return [*super()._cautions(), *self._width_remarks()]

    def _width_remarks(self) -> list[Remark]:
        """A warning if the weak-instrument-robust set is much wider than the Wald interval."""
        spec = self._spec
        is_testable = self._has_conf_set and self.converged and self.sigma > 0
        if not is_testable or self.first_stage.f_statistic < WEAK:  # That has its own warning.
            return []
        if self._fit.covariance.refits:  # Refits already reflect a flat criterion.
            return []
        wald = self._intervals(0.05)[spec.position]
        # Two tests show whether the set can be so wide, and usually spare the search for it.
        stretched = wald.mean() + _MUCH_WIDER * (wald - wald.mean())
        if not accepts_any(spec, self._sampling, self.tau, stretched):
            return []
        parts = self.weak_iv_conf_set()
        if sum(high - low for low, high in parts) <= _MUCH_WIDER * np.ptp(wald):
            return []
        text = (
            f"The weak-instrument-robust confidence set of {spec.endogenous_names[0]!r} is more "
            "than twice as wide as its interval in the table. The instruments identify the effect "
            "weakly at this quantile despite the first-stage F, so the standard error is too "
            "small. Report weak_iv_conf_set() instead."
        )
        return [Remark.doubt(text)]

    def _table_statistics(self) -> dict[str, Any]:
        strength = self.first_stage.f_statistic  # The lowest, with several endogenous regressors.
        shown = "-" if np.isnan(strength) else f"{strength:,.1f}"
        return super()._table_statistics() | {"First-stage F": shown}

    def _facts(self) -> Facts:
        spec = self._spec

        def listed(names: list[str]) -> str:
            return ", ".join(names) if len(names) < 4 else f"{len(names)} variables"

        method = "Smoothed equations" if spec.is_smoothed else "Inverse quantile regression"
        facts = [("Method", method), *super()._facts()]
        facts += [("Endogenous", listed(spec.endogenous_names))]
        facts += [("Instruments", listed(spec.instrument_names))]
        for name, strength in self.first_stages["f_statistic"].items():
            label = f"Conditional F, {name}" if spec.further else "First-Stage F"
            missing = "not available" if np.isnan(strength) else "exact fit"
            facts.append((label, f"{strength:.1f}" if np.isfinite(strength) else missing))
        if not isinstance(test := self._fit.overidentification, str):
            text = f"{statistic_text(test, 2)}, p = {test.pvalue:.3f}"
            facts.append(("Overidentification", text))
        return facts

    def _footer(self) -> list[str]:
        if not self._has_conf_set:
            return []
        parts = " and ".join(f"[{number(a)}, {number(b)}]" for a, b in self.weak_iv_conf_set())
        (name,) = self._spec.endogenous_names
        return [
            f"Weak-instrument-robust 95% confidence set for {name} at this tau: {parts or 'empty'}."
        ]
