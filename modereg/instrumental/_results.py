"""The results of IV-ZQR, with the first stage and a weak-instrument confidence set."""

import numpy as np

from .._docs import documented
from .._errors import DataError, Remark
from .._options import check_number
from ..base._model import Model
from ..base._specification import NO_ROWS
from ..base._summary import Facts, number
from ..quantile._estimation import QuantileFit
from ..quantile._results import QuantileResults
from ._first_stage import first_stage, weak_instrument_set
from ._specification import IVSpecification

_WEAK = 10  # Staiger and Stock's (1997) rule of thumb.


@documented()
class IVZQRResults(QuantileResults, tag="IVZQRResults"):
    """The results of `IVZQR`; see also `ZQRResults`. There is no likelihood.

    Attributes
    ----------
    first_stage : named tuple
        ``f_statistic``, ``pvalue`` and ``partial_rsquared`` of the instruments in a linear
        regression of the endogenous regressor, with the fit's type of covariance. An F below
        10 warns.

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

    def _nonconvergence(self) -> str:
        return (
            "The fit did not converge: no effect sets the instrument's coefficient to zero at "
            "this tau, so the effect is not identified there. See weak_iv_conf_set()."
        )

    def __init__(self, model: Model, fit: QuantileFit) -> None:
        super().__init__(model, fit)
        self._sets: dict[float, list[tuple[float, float]]] = {}
        assert fit.rule is not None
        self.first_stage = first_stage(self._spec, fit.rule)
        strength = self.first_stage.f_statistic
        if strength < _WEAK:
            text = (
                f"The instruments are weak (first-stage F = {strength:.1f}), so the "
                "intervals in the table are unreliable. Use weak_iv_conf_set()."
            )
            self._add(Remark.doubt(text))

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
        self.weak_iv_conf_set()
        super().remove_data()

    def _facts(self) -> Facts:
        names = self._spec.instrument_names
        strength = self.first_stage.f_statistic
        return [
            ("Method", "Inverse quantile regression"),
            *super()._facts(),
            ("Endogenous", self._spec.endogenous_name),
            ("Instruments", ", ".join(names) if len(names) < 4 else f"{len(names)} columns"),
            ("First-Stage F", f"{strength:.1f}" if np.isfinite(strength) else "exact fit"),
        ]

    def _remarks(self) -> list[str]:
        parts = " and ".join(f"[{number(a)}, {number(b)}]" for a, b in self.weak_iv_conf_set())
        name = self._spec.endogenous_name
        text = f"Weak-instrument 95% set for {name} at this tau: {parts or 'empty'}."
        return [*self.notes, Remark.note(text)]
