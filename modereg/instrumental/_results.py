"""The results of IV-ZQR, with the first stage and a weak-instrument confidence set."""

import numpy as np
import pandas as pd

from .._docs import documented
from .._errors import DataError, FitError, NotAvailableError, Remark, UntestableError
from .._options import check_number
from ..base._model import Model
from ..base._specification import NO_ROWS
from ..base._summary import Facts, number
from ..inference._covariance import CovarianceRule
from ..inference._diagnostic import statistic_text
from ..quantile._equations import with_floor
from ..quantile._estimation import QuantileFit
from ..quantile._results import QuantileResults
from ._first_stage import FirstStage, first_stages, partial_rsquared, weak_instrument_set
from ._overidentification import OveridentificationTest, overidentification
from ._specification import IVSpecification

_CONTRADICTION = 0.001  # The p-value below which the instruments' disagreement warns.
_WEAK = 10  # Staiger and Stock's (1997) rule of thumb.


def _instrument_strength(
    spec: IVSpecification, rule: CovarianceRule
) -> tuple[list[FirstStage], list[Remark]]:
    """The first stages, and a warning if the instruments are weak or their strength is unknown."""
    try:
        stages = first_stages(spec, rule)
    except UntestableError as error:
        return _unknown_strength(spec, error)
    weakest = min(stages)
    strength = weakest.f_statistic
    if strength >= _WEAK:
        return stages, []
    text = (
        f"The instruments are weak (first-stage F = {strength:.1f}), so the intervals in the "
        "table are unreliable. Use weak_iv_conf_set()."
    )
    if spec.further:
        name = spec.endogenous_names[stages.index(weakest)]
        text = (
            f"The instruments are weak for {name!r} (conditional first-stage F = "
            f"{strength:.1f}), so the intervals in the table are unreliable."
        )
    return stages, [Remark.doubt(text)]


def _unknown_strength(
    spec: IVSpecification, error: UntestableError
) -> tuple[list[FirstStage], list[Remark]]:
    """First stages without an F statistic. The warning quotes the one for homoskedastic errors."""
    shares = partial_rsquared(spec)
    share = min(shares)
    df = len(spec.instrument_names) - len(spec.further)
    df_resid = spec.nobs - spec.k_absorbed - spec.k_exogenous - len(spec.instrument_names)
    classical = share / max(1 - share, 1e-16) * df_resid / df
    text = (
        f"The first-stage F statistic, which tests the {len(spec.instrument_names)} instruments "
        f"jointly, cannot be computed with this covariance type. {error} The non-robust F, which "
        f"is usually too high, is {classical:.1f}. If the instruments are weak (F below {_WEAK}), "
        "the confidence intervals are unreliable. Drop some instruments, or combine them into an "
        "index."
    )
    return [FirstStage(np.nan, np.nan, own) for own in shares], [Remark.doubt(text)]


@documented()
class IVZQRResults(QuantileResults, tag="IVZQRResults"):
    """The results of `IVZQR`; see also `ZQRResults`. There is no likelihood.

    Attributes
    ----------
    first_stage : named tuple
        ``f_statistic``, ``pvalue`` and ``partial_rsquared`` of the instruments in a linear
        regression of the endogenous regressor, with the fit's type of covariance. An F below
        10 warns. F and its p-value are NaN, with a warning, if the clusters are too few for the
        instruments. With several endogenous regressors, it is the weakest of `first_stages`.

    Notes
    -----
    With the regressors x and the instruments z, the coefficients have the covariance::

        J^-1 (sum_i w_i^2 psi_i^2 z_i z_i') J^-T,    J = sum_i w_i f_i z_i x_i',

    where psi is the quantile's score and f the errors' density at zero. That needs strong
    instruments; `weak_iv_conf_set` does not.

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
    _title = "IV Quantile Regression Results"
    _first_stages: list[FirstStage] | None = None
    _overidentification: OveridentificationTest | None = None
    _why_untested = (
        "test_overidentification needs more instruments than endogenous regressors, and an inexact "
        "fit that converged. A result from an earlier release must be fitted again."
    )

    def _nonconvergence(self) -> str:
        if self._spec.is_smoothed:
            return (
                "The fit did not converge: the smoothed equations have no root at this tau and "
                "bandwidth, so the effects are not identified there."
            )
        return (
            "The fit did not converge: no effect sets the instrument's coefficient to zero at "
            "this tau, so the effect is not identified there. See weak_iv_conf_set()."
        )

    def __init__(self, model: Model, fit: QuantileFit) -> None:
        super().__init__(model, fit)
        self._sets: dict[float, list[tuple[float, float]]] = {}
        assert fit.rule is not None
        self._first_stages, remarks = _instrument_strength(self._spec, fit.rule)
        self.first_stage = min(self._first_stages)
        self._add(*remarks)
        self._test_instruments(fit, fit.rule)

    def _test_instruments(self, fit: QuantileFit, rule: CovarianceRule) -> None:
        """Keep the overidentification test, or the reason why there is none."""
        spec = self._spec
        if len(spec.instrument_names) == len(spec.positions):
            return
        if not fit.converged or fit.resid is None or fit.density is None:
            return
        tau = spec.tau or self._plain_params[spec.k_exog]
        try:
            test = overidentification(spec, rule, tau, fit.resid, with_floor(fit.density))
        except FitError as error:
            self._why_untested = f"The overidentification test is not available. {error}"
            self._add(Remark.note(self._why_untested))
            return
        self._overidentification = test
        if test.pvalue < _CONTRADICTION:
            text = (
                f"The instruments contradict each other at tau = {tau:.4g} (overidentification "
                f"p = {test.pvalue:.1g}). Some are not valid, or they move different people. "
                "Compare fits with each alone."
            )
            self._add(Remark.doubt(text))

    @property
    def first_stages(self) -> pd.DataFrame:
        """The `first_stage` of each endogenous regressor, given the others.

        Examples
        --------
        >>> import numpy as np
        >>> from modereg import IVZQR
        >>> z, u = np.random.default_rng(0).normal(size=(2, 2000, 2))
        >>> IVZQR(u.sum(axis=1), np.ones(2000), z + u, z).fit(0.5).first_stages.index.tolist()
        ['d1', 'd2']
        """
        return pd.DataFrame(self._first_stages or [self.first_stage], self._spec.endogenous_names)

    def test_overidentification(self) -> OveridentificationTest:
        """Test that all the instruments give the same effects at this tau.

        It is Hansen's J test of the quantile's moments, with the dependence between rows that the
        fit's errors allow. It cannot see a fault that all the instruments share. It raises
        `NotImplementedError` if an instrument varies in too few observations or clusters.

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
        if self._overidentification is None:
            raise NotAvailableError(self._why_untested)
        return self._overidentification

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
        if self._spec.further:
            raise NotAvailableError(
                "weak_iv_conf_set is for one endogenous regressor. With several, see first_stages."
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
        if self._rule is None:
            raise DataError(NO_ROWS)
        if self.sigma == 0:
            return [(effect, effect)]
        error = self._errors[spec.position]
        return weak_instrument_set(spec, self._rule, self.tau, alpha, effect, error)

    def remove_data(self) -> None:
        """Forget the rows, but keep the 95% `weak_iv_conf_set`; see `Results.remove_data`."""
        if self._has_conf_set:
            self.weak_iv_conf_set()
        super().remove_data()

    def _facts(self) -> Facts:
        spec = self._spec

        def listed(names: list[str]) -> str:
            return ", ".join(names) if len(names) < 4 else f"{len(names)} columns"

        method = "Smoothed equations" if spec.is_smoothed else "Inverse quantile regression"
        facts = [("Method", method), *super()._facts()]
        facts += [("Endogenous", listed(spec.endogenous_names))]
        facts += [("Instruments", listed(spec.instrument_names))]
        for name, strength in self.first_stages["f_statistic"].items():
            label = f"Conditional F, {name}" if spec.further else "First-Stage F"
            missing = "not available" if np.isnan(strength) else "exact fit"
            facts.append((label, f"{strength:.1f}" if np.isfinite(strength) else missing))
        if test := self._overidentification:
            text = f"{statistic_text(test, 2)}, p = {test.pvalue:.3f}"
            facts.append(("Overidentification", text))
        return facts

    def _remarks(self) -> list[str]:
        if not self._has_conf_set:
            return self.notes
        parts = " and ".join(f"[{number(a)}, {number(b)}]" for a, b in self.weak_iv_conf_set())
        (name,) = self._spec.endogenous_names
        text = f"Weak-instrument 95% set for {name} at this tau: {parts or 'empty'}."
        return [*self.notes, Remark.note(text)]
