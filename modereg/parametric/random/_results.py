"""The results of a parametric model with a random intercept."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import sparse, special

from ..._docs import documented
from ..._errors import NotAvailableError, Remark, RemovedDataError, UntestableError
from ..._options import check_number
from ..._typing import Array
from ...base._habits import unavailable
from ...base._reporting import AverageRequest
from ...base._solution import rows_of
from ...base._summary import Cells, Facts, number
from ...data._source import NO_ROWS
from ...effects._prediction import Interval, check_interval, interval_frame
from ...inference._diagnostic import pvalue_text, statistic_text
from ...inference._intervals import Estimands, OnScales, Wald
from ...inference.sampling._clustered import Clustered
from ...inference.sampling._structure import Sampling
from ...numerics._linalg import quadratic_forms
from .._distributions import conditional_distributions
from .._results import ParametricModeResults
from .._specification import Fitted
from ._estimation import RandomInterceptFit, with_drawn_intercepts
from ._new_responses import mixed_intervals
from ._specification import RandomInterceptSpecification
from ._tests import RandomInterceptTest, mundlak_or_reason, mundlak_remarks, variance_test


class _TotalVariance(NamedTuple):
    """The link from log sd to the log variance of a group's mean, which is nearly normal.

    In a balanced normal model, that variance is estimated by a chi-squared variable.
    """

    sampling_variance: float

    def __call__(self, log_sd: Any) -> Any:
        return np.logaddexp(2 * log_sd, np.log(self.sampling_variance))

    def deriv(self, log_sd: Any) -> Any:
        return 2 * special.expit(2 * log_sd - np.log(self.sampling_variance))

    @np.errstate(divide="ignore")
    def inverse(self, total: Any) -> Any:
        return np.log(np.maximum(np.exp(total) - self.sampling_variance, 0)) / 2


@documented()
class RandomInterceptResults(ParametricModeResults, tag="RandomInterceptResults"):
    """The results of a parametric model with ``(1 | id)``; see also `ParametricModeResults`.

    The coefficients describe the mode *within a group*, which is not the mode of the population.
    ``params`` ends with ``log_sd:id``, the log of the intercepts' standard deviation.

    ``predict`` uses a known group's estimated intercept. It uses zero for a new group, and if the
    data have no column of groups. ``prediction_interval`` allows for the error of that intercept,
    so for a new group it includes the whole variance between groups.

    Notes
    -----
    The fit maximises, by adaptive Gauss-Hermite quadrature::

        sum_g w_g log integral prod_i f(y_gi; link.inverse(x_gi' beta + u), phi) N(u; 0, sd^2) du.

    The default standard errors are clustered by group. Residuals, diagnostic plots and `test_mode`
    use one draw of each intercept from its posterior distribution.

    References
    ----------
    {thesis}
    Section 3.2, for the model without a random intercept.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> fit = gammamode("bmi ~ sex + (1 | age)", datasets.load_bmi()).fit()
    >>> round(fit.random_sd, 2), len(fit.random_effects)
    (0.04, 61)
    """

    _spec: RandomInterceptSpecification
    _fit: RandomInterceptFit
    _kept = (*ParametricModeResults._kept, "_mundlak")

    @property
    def random_sd(self) -> float:
        """The standard deviation of the intercepts, on the scale of the linear predictor."""
        return 0.0 if self._fit.is_zero else float(np.exp(self._params[-1]))

    def _intervals(self, alpha: float) -> Array:
        fit, ends = self._fit, super()._intervals(alpha)
        if fit.is_zero:
            reach = self._reference.critical(alpha) * fit.null_error / fit.sampling_variance
            ends[-1] = -np.inf, np.log(fit.sampling_variance * np.expm1(reach)) / 2
        return ends

    def _sd_interval(self, alpha: float) -> Array:
        return np.exp(self._intervals(alpha)[-1])

    @property
    def random_effects(self) -> pd.Series:
        """The estimated intercept of each group: its posterior mean, shrunk towards zero."""
        assert self._layout.random is not None and self._fit.fixef is not None
        (levels,), (intercepts,) = self._layout.random.levels, self._fit.fixef
        return pd.Series(intercepts[:-1], levels, name=self._spec.group_name, copy=True)

    def get_random_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """The `random_effects`, with their standard errors and ``1 - alpha`` intervals.

        Returns
        -------
        DataFrame
            With the columns ``estimate``, ``se``, ``lower`` and ``upper``. The standard errors
            include the sampling error of the parameters.

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> fit = gammamode("bmi ~ sex + (1 | age)", datasets.load_bmi()).fit()
        >>> fit.get_random_effects().shape
        (61, 4)
        """
        estimates, fit = self.random_effects, self._fit
        errors = np.sqrt(fit.variances + quadratic_forms(fit.rates, self._cov) * (not fit.is_zero))
        lower, upper = self._reference.intervals(estimates.to_numpy(), errors, alpha).T
        return estimates.to_frame("estimate").assign(se=errors, lower=lower, upper=upper)

    @documented()
    def plot_random_effects(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the estimated intercepts in increasing order, with their intervals.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.
        {ax}

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> fit = gammamode("bmi ~ sex + (1 | age)", datasets.load_bmi()).fit()
        >>> figure = fit.plot_random_effects()
        """
        from ...plots._effects import intercepts

        check_number("alpha", alpha, 0, 1)
        return intercepts(self.get_random_effects(alpha), self._spec.group_name, alpha, ax)

    def test_variance(self) -> RandomInterceptTest:
        """Likelihood ratio test that the intercepts have a variance of zero.

        Zero is on the boundary of the parameter space, so the chi-squared p-value is halved. The
        test assumes the family, whatever the ``cov_type``.

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> fit = gammamode("bmi ~ sex + (1 | age)", datasets.load_bmi()).fit()
        >>> fit.test_variance().pvalue < 0.001
        True
        """
        return variance_test(self._fit)

    def test_mundlak(self) -> RandomInterceptTest:
        """Test that the intercepts are uncorrelated with the regressors (Mundlak 1978).

        This is a robust score test of adding each group's means of the regressors to the model. It
        takes the place of Hausman's test. If it rejects, prefer fixed effects.

        Raises
        ------
        FitError
            If no regressor varies both within and between groups, or the groups are too few.

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> gammamode("bmi ~ sex + (1 | age)", datasets.load_bmi()).fit().test_mundlak().df
        1
        """
        if isinstance(self._mundlak, str):
            raise UntestableError(self._mundlak)
        return self._mundlak

    @functools.cached_property
    def _mundlak(self) -> RandomInterceptTest | str:
        return mundlak_or_reason(self._fit, self._sampling)

    # What differs from a model without a random intercept.

    @property
    def _diagnosed(self) -> Fitted:
        if not self._spec.source.has_rows:
            raise RemovedDataError(NO_ROWS)
        return with_drawn_intercepts(self._spec, self._params, self._fit.drawn)

    def _tested(self, test: Callable[[Fitted, Sampling], Any]) -> Any:
        def by_group(solution: Fitted, sampling: Sampling) -> Any:
            groups = Clustered.of_labels(self._spec.codes)
            return test(solution, groups if sampling.independent else sampling)

        return super()._tested(by_group)

    @property
    def _inference(self) -> Wald:
        scales = {-1: _TotalVariance(self._fit.sampling_variance)}
        return OnScales(self._center, self._cov, self._reference, scales)

    @property
    def _is_untested(self) -> Array:
        return np.append(super()._is_untested[:-1], True)

    def _effect_errors(self, gradient: Array, by_level: Any) -> Array:
        """The posterior variance plus the error of the parameters (Booth and Hobert 1998)."""
        fit, known = self._fit, sparse.csr_array(by_level)[:, :-1]
        total = known @ fit.rates * (not fit.is_zero)
        total[:, : gradient.shape[1]] += gradient
        return np.sqrt(quadratic_forms(total, self._cov) + (known * known) @ fit.variances)

    def _with_degrees(self, estimands: Estimands, gradient: Array, by_level: Any) -> Estimands:
        return super()._with_degrees(estimands, gradient, None)

    def _mixture(self, new: Any, transform: bool, **options: Any) -> tuple[Any, Any]:
        """A function from the coverage and the kind of interval to its limits, and the labels."""
        solution = cast(Fitted, self._fit.solution)
        at, labels = conditional_distributions(solution, new, transform, **options)
        shifts = {name: options[name] for name in ("offset", "exposure")}
        levels = rows_of(self._spec, new, transform, **shifts).levels
        sd = np.sqrt(np.append(self._fit.variances, self.random_sd**2))
        sd = sd[-1 if levels is None else levels[:, 0]]
        likelihood = self._spec.likelihood
        return functools.partial(mixed_intervals, likelihood, at(self._params), sd), labels

    def _response_intervals(
        self, new: Any, coverage: float, shortest: bool, transform: bool, **options: Any
    ) -> pd.DataFrame:
        check_interval(coverage, shortest)
        intervals, labels = self._mixture(new, transform, **options)
        return interval_frame(intervals(coverage, shortest), labels)

    def _observation_interval(self, exog: Any, transform: bool, **options: Any) -> Interval:
        intervals, _ = self._mixture(exog, transform, **options)
        return lambda alpha: intervals(1 - alpha, False)

    get_margeff = unavailable("With a random intercept, use average_effects.")

    def fixef(self) -> dict[str, pd.Series]:
        """Not available: the intercepts are random. See `random_effects` and ``params``."""
        raise NotAvailableError(
            "The model has no absorbed fixed effects. Its intercepts are in random_effects, and "
            "its coefficients in params."
        )

    def _average_table(self, request: AverageRequest, alpha: float) -> pd.DataFrame:
        table = super()._average_table(request, alpha)
        return table.rename_axis(columns=f"within {self._spec.group_name}")

    def _explanation(self, eform: bool = False) -> list[str]:
        meaning, *rest = super()._explanation(eform)
        within = (
            f"This is the mode within a group of {self._spec.group_name!r}, and not the mode of "
            "the population. Marginal effects hold each group's intercept fixed at its estimate."
        )
        return [meaning, within, *rest]

    def _late_remarks(self) -> list[Remark]:
        of_groups = mundlak_remarks(self._spec.group_name, self._mundlak) if self.converged else []
        return [*of_groups, *super()._late_remarks()]

    def _facts(self) -> Facts:
        return [*super()._facts(), ("Quadrature Nodes", str(self._spec.nodes))]

    def _more_tables(self) -> list[Cells]:
        low, high = map(number, self._sd_interval(0.05))
        variance = self.test_variance()
        rows = [
            [f"Random intercept of {self._spec.group_name}", ""],
            ["Standard deviation", number(self.random_sd)],
            ["95% confidence interval", f"[{low}, {high}]"],
            ["Likelihood ratio against a variance of zero", f"{variance.statistic:.1f}"],
            ["p-value, allowing for the boundary", pvalue_text(variance)],
        ]
        if self.converged and not isinstance(self._mundlak, str):
            title = "Mundlak's test (H0: uncorrelated with the regressors)"
            rows += [
                [title, statistic_text(self._mundlak, 1)],
                ["p-value", pvalue_text(self._mundlak)],
            ]
        return [rows, *super()._more_tables()]

    def _table_statistics(self) -> dict[str, Any]:
        label = f"SD of intercepts ({self._spec.group_name})"
        return super()._table_statistics() | {label: f"{self.random_sd:.3g}"}
