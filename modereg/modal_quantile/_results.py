"""The results of the mode as a quantile."""

from typing import Any

from .._docs import documented
from .._errors import Remark, UntestableError
from ..base._results import Results, from_fit
from ..base._solution import rows_of
from ..base._summary import Cells, Facts, number
from ..effects._prediction import Prediction
from ..inference._equations import EffectEquations
from ._estimation import QuantileModeFit, effect_equations
from ._path import density_path, most_probable_tau
from ._rank_test import RankTest, rank_remarks, rank_table
from ._specification import QuantileModeSpecification


@documented()
class QuantileModeResults(Results, tag="QuantileModeResults"):
    """The results of `QuantileMode`; see also `Results`.

    Attributes
    ----------
    tau : float
        The rank of the mode, which is the probability of a response below it. With ``shape=``, it
        is the average over the observations.
    bandwidth : float
        The standard deviation of the Gaussian kernel, for an observation of typical dispersion. It
        is in the units of the response, or of its log with the log link.

    Notes
    -----
    ``params`` holds the coefficients b of the mode, and then the coefficients g of its rank::

        link(Mode(y | x)) = x'b,      P(y < Mode(y | x) | x) = expit(z'g).

    The estimates are already corrected for smoothing bias. A ``logit_tau`` of zero means that the
    mode is the median, and a negative one that the distribution is skewed to the right.

    References
    ----------
    {zqr_paper}

    Examples
    --------
    >>> from modereg import datasets, quantilemode
    >>> round(quantilemode("bmi ~ age + sex", datasets.load_bmi()).fit().tau, 1)
    0.4
    """

    _fit: QuantileModeFit
    _spec: QuantileModeSpecification
    _title = "Quantile Mode Regression Results"

    tau: float = from_fit("tau")
    bandwidth: float = from_fit("bandwidth")

    @documented()
    def predict(
        self, exog: Any = None, transform: bool = True, offset: Any = None, exposure: Any = None
    ) -> Any:
        """Predict the conditional mode.

        Parameters
        ----------
        {new_exog, transform, new_offset, new_exposure}
        """
        return self._fit.solution.predict(exog, transform, offset=offset, exposure=exposure)

    @documented()
    def get_prediction(
        self, exog: Any = None, transform: bool = True, offset: Any = None, exposure: Any = None
    ) -> Prediction:
        """Predict the conditional mode, with standard errors and confidence intervals.

        Parameters
        ----------
        {new_exog, transform, new_offset, new_exposure}
        """
        rows = rows_of(self._spec, exog, transform, offset=offset, exposure=exposure)
        return self._prediction(rows)

    def test_mode(self) -> RankTest:
        """Test whether the mode's rank is the same along the regressors that are not in ``shape=``.

        The test allows for the same dependence between observations as the standard errors. It has
        little power with fewer than about a thousand observations.

        Returns
        -------
        RankTest
            With ``statistic``, ``pvalue`` and ``df``. After a rejection at the 5% level, ``terms``
            names the terms to add to ``shape=``.

        Raises
        ------
        FitError
            If every regressor is in ``shape=``, if there are too few clusters, or if the sample
            size is below the square of the number of coefficients and fixed effects.

        Examples
        --------
        >>> from modereg import datasets, quantilemode
        >>> formula, bmi = "bmi ~ sex + age + I(age**2)", datasets.load_bmi()
        >>> quantilemode(formula, bmi, shape="age + I(age**2)").fit().test_mode().pvalue > 0.05
        True
        """
        if isinstance(self._fit.test, str):
            raise UntestableError(self._fit.test)
        return self._fit.test

    @documented()
    def plot_density(self, ax: Any = None) -> Any:
        """Plot the estimated conditional density at each quantile of the response.

        The plot marks the rank of the mode, where the density peaks. It also marks the most
        probable quantile of `zqr`, which is the mode only for asymmetric Laplace disturbances. With
        ``shape=``, the curve and the rank are averages over the observations.

        Parameters
        ----------
        {ax}

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from modereg import datasets, quantilemode
        >>> figure = quantilemode("bmi ~ age + sex", datasets.load_bmi()).fit().plot_density()
        """
        from ..plots._modal import quantile_path

        curve = density_path(self._fit)
        laplace = most_probable_tau(self._spec)
        marks = {"rank of the mode": self.tau, "zqr's most probable quantile": laplace}
        return quantile_path(curve, marks, self._layout.response, ax)

    def _effect_equations(self) -> EffectEquations:
        return effect_equations(self._fit)

    def _nonconvergence(self) -> str:
        return (
            "The iteration for the mode's rank did not converge, so the estimates and standard "
            "errors are unreliable. The density may be flat near its peak, or a term in shape= may "
            "single out few observations. Look at plot_density(), and try fewer terms in shape=."
        )

    def _late_remarks(self) -> list[Remark]:
        return rank_remarks(self._spec, self._fit.test)

    def _more_tables(self) -> list[Cells]:
        return [] if isinstance(self._fit.test, str) else [rank_table(self._fit.test)]

    def _meaning(self) -> str:
        rank = " logit_tau is the log odds of a response below the mode."
        if self._spec.link == "identity":
            return super()._meaning() + rank
        return (
            f"A one-unit increase in a regressor multiplies the mode of "
            f"{self._layout.response} by exp(coef).{rank}"
        )

    def _quantity(self) -> str:
        return "mode (quantile)"

    def _facts(self) -> Facts:
        label = "Average Rank of Mode" if self._spec.extra_names[1:] else "Rank of Mode (tau)"
        return [
            ("Link", self._spec.link),
            (label, number(self.tau)),
            ("Bandwidth", f"{number(self.bandwidth)} ({self._fit.bandwidth_rule})"),
        ]

    def _table_statistics(self) -> dict[str, Any]:
        return super()._table_statistics() | {"Link": self._spec.link}
