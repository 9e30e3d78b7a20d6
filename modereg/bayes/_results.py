"""The posterior of Bayesian mode regression."""

from typing import Any, cast

import numpy as np
import pandas as pd

from .._docs import documented
from .._errors import NotAvailableError
from .._options import generator
from .._typing import Seed
from ..base._results import from_fit
from ..base._solution import rows_of
from ..base._summary import Cells
from ..effects._prediction import Prediction
from ..kernel._new_responses import residual_intervals
from ..parametric._description import meaning
from ..parametric._distributions import prediction_intervals, simulated_responses
from ..parametric._mode_test import ModeTest, mode_table
from ..parametric._new_responses import PREDICTIVE_DRAWS
from ..parametric._plots import plot_density, plot_qq
from ..parametric._specification import UNTESTED, Fitted, ParametricSpecification
from ..parametric.likelihood._likelihood import link_label
from ._posterior import PosteriorResults, arviz_names


@documented()
class BayesModeResults(PosteriorResults, tag="BayesModeResults"):
    """The results of `BayesMode`; see also `PosteriorResults`.

    Attributes
    ----------
    draws : DataFrame
        The posterior sample, with one row per chain and draw. The coefficients come first. They are
        followed by the family's other parameters (parametric method), by the half-width ``window``
        (window and empirical methods), or by ``below_mode``, the probability of a negative
        disturbance, and ``mass`` if it has a prior (Dirichlet method).
    bandwidth : float or None
        The mean half-width of the window.
    learning_rate : float or None
        The power to which the window method raises its likelihood.

    Notes
    -----
    The draws are from::

        p(beta | y) proportional to prior(beta) likelihood(beta).

    The window and empirical likelihoods are not true likelihoods. By default they are shifted and
    rescaled to match the bias-corrected kernel estimate and its covariance matrix, so that credible
    intervals have their nominal coverage.

    References
    ----------
    {thesis}
    Chapter 2.

    Examples
    --------
    >>> from modereg import bayesmode, datasets
    >>> fit = bayesmode("bmi ~ sex", datasets.load_bmi()).fit(draws=500)
    >>> figures = fit.plot_trace(), fit.plot_posterior(), fit.plot_pairs()
    """

    _title = "Bayesian Mode Regression Results"
    _untested = UNTESTED

    method: str = from_fit("spec.method")
    learning_rate: float | None = from_fit("learning_rate")
    bandwidth: float | None = from_fit("bandwidth")

    @documented()
    def predict(
        self, exog: Any = None, transform: bool = True, offset: Any = None, exposure: Any = None
    ) -> Any:
        """Predict the conditional mode at the posterior mean of the coefficients.

        Parameters
        ----------
        {new_exog, transform, new_offset, new_exposure}
        """
        return self._fit.solution.predict(exog, transform, offset=offset, exposure=exposure)

    @documented()
    def get_prediction(
        self, exog: Any = None, transform: bool = True, offset: Any = None, exposure: Any = None
    ) -> Prediction:
        """Predict the conditional mode, with credible intervals.

        Parameters
        ----------
        {new_exog, transform, new_offset, new_exposure}
        """
        return self._prediction(
            rows_of(self._spec, exog, transform, offset=offset, exposure=exposure)
        )

    @documented()
    def prediction_interval(
        self,
        new: Any = None,
        coverage: float = 0.9,
        shortest: bool = True,
        transform: bool = True,
        *,
        precision: Any = None,
        shape: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """Prediction interval for a new observation of the response.

        For the parametric method, the interval comes from the posterior predictive distribution,
        before any truncation or censoring. For the other methods, it is the predicted mode plus a
        range of the residuals, and has the same width for every observation.

        Parameters
        ----------
        {new_new, new_coverage, shortest, transform}
        {new_precision, new_shape, new_offset, new_exposure}

        Returns
        -------
        DataFrame
            With the columns ``lower`` and ``upper``.

        Examples
        --------
        >>> from modereg import bayesmode, datasets
        >>> fit = bayesmode("bmi ~ age", datasets.load_bmi(), "parametric").fit(200, 100)
        >>> fit.prediction_interval({"age": [40]}).round()
           lower  upper
        0   18.0   41.0
        """
        spec = self._spec
        options = {"precision": precision, "shape": shape, "offset": offset, "exposure": exposure}
        if isinstance(spec, ParametricSpecification):
            every = self._coefficients
            draws = every[:: max(len(every) // PREDICTIVE_DRAWS, 1)]
            return prediction_intervals(
                cast(Fitted, self._fit.solution),
                draws,
                new,
                coverage,
                shortest,
                transform,
                **options,
            )
        if given := [name for name, value in options.items() if value is not None]:
            raise ValueError(f"{given[0]} is only for method='parametric'.")
        return residual_intervals(self._fit.solution, new, coverage, shortest, transform)

    def test_mode(self) -> ModeTest:
        """Mode specification test at the posterior mean, for the parametric method.

        See `ParametricModeResults.test_mode`.

        Examples
        --------
        >>> from modereg import bayesmode, datasets
        >>> fit = bayesmode("bmi ~ age", datasets.load_bmi(), "parametric").fit(200, 100)
        >>> fit.test_mode().pvalue < 0.001
        True
        """
        spec = self._spec
        if not isinstance(spec, ParametricSpecification):
            raise NotAvailableError(
                "test_mode tests the specification of a parametric family, so it needs "
                "method='parametric'."
            )
        if self._fit.mode_test is None:
            raise NotAvailableError(
                "test_mode is not available: this fit has too few observations, or was saved by a "
                "version of modereg without the test."
            )
        return self._fit.mode_test

    def _meaning(self) -> str:
        spec = self._spec
        return meaning(spec) if isinstance(spec, ParametricSpecification) else super()._meaning()

    def _table_statistics(self) -> dict[str, Any]:
        spec = self._spec
        link = {"Link": link_label(spec.link)} if isinstance(spec, ParametricSpecification) else {}
        return super()._table_statistics() | link

    def _quantity(self) -> str:
        return f"mode (Bayesian {getattr(self._spec, 'family', self.method)})"

    def to_arviz(
        self, log_likelihood: bool = True, posterior_predictive: bool = True, seed: Seed = None
    ) -> Any:
        """The draws as ArviZ's ``InferenceData`` (a ``DataTree`` from ArviZ 1.0 on).

        ArviZ forbids some names. A slash becomes the division slash U+2215, and ``chain`` and
        ``draw`` get a trailing underscore.

        Parameters
        ----------
        log_likelihood : bool
            For the parametric method: whether to add the log-likelihood of each observation at each
            draw, which ``arviz.loo`` needs. This takes eight bytes per observation and draw, and
            requires the estimation sample to be in memory.
        posterior_predictive : bool
            For the parametric method: whether to add a simulated response for each observation at
            each draw, and the observed responses, for posterior predictive checks. This takes as
            much memory again and, in the flexible family, about as long as the fit. The simulated
            responses are truncated and rounded like the data, but not censored. So the observed
            responses are left out if any is censored.
        seed : int or Generator, optional
            The seed of the simulated responses.

        Examples
        --------
        >>> from modereg import bayesmode, datasets
        >>> fit = bayesmode("bmi ~ sex", datasets.load_bmi()).fit(draws=500)
        >>> fit.to_arviz().posterior["Intercept"].shape
        (4, 500)
        """
        groups = {}
        spec = self._spec
        if isinstance(spec, ParametricSpecification) and spec.source.in_memory:
            name = arviz_names([spec.layout.response])[0]
            by_chain = (*self._table.shape[:2], -1)
            rows = spec.block
            if log_likelihood:
                values = [spec.likelihood.values(draw, rows) for draw in self._coefficients]
                groups["log_likelihood"] = {name: np.reshape(values, by_chain)}
            if posterior_predictive:
                simulated = simulated_responses(spec, self._coefficients, generator(seed))
                groups["posterior_predictive"] = {name: simulated.reshape(by_chain)}
                if spec.censored == (sum(spec.bounded) if spec.rounding else 0):
                    groups["observed_data"] = {name: spec.sample.endog.copy()}
        return self._to_arviz(groups)

    def _parametric_solution(self, call: str) -> Fitted:
        if not isinstance(self._spec, ParametricSpecification):
            raise NotAvailableError(
                f"{call} compares the data with a fitted family, so it needs method='parametric'."
            )
        return cast(Fitted, self._fit.solution)

    def plot_qq(
        self, alpha: float = 0.05, seed: Seed = None, ax: Any = None, by: Any = None
    ) -> Any:
        """Draw `ParametricModeResults.plot_qq` at the posterior mean, for the parametric method.

        Examples
        --------
        >>> from modereg import bayesmode, datasets
        >>> fit = bayesmode("bmi ~ age", datasets.load_bmi(), "parametric").fit(200, 100)
        >>> figure = fit.plot_qq()
        """
        return plot_qq(self._parametric_solution("plot_qq"), alpha, seed, ax, by)

    def plot_density(self, ax: Any = None, by: Any = None) -> Any:
        """Draw `ParametricModeResults.plot_density` at the posterior mean, for that method.

        Examples
        --------
        >>> from modereg import bayesmode, datasets
        >>> fit = bayesmode("bmi ~ sex", datasets.load_bmi(), "parametric").fit(200, 100)
        >>> figure = fit.plot_density(by="sex")
        """
        return plot_density(self._parametric_solution("plot_density"), by, ax)

    def _more_tables(self) -> list[Cells]:
        fit = self._fit
        tables = super()._more_tables()
        if fit.mode_test and isinstance(fit.spec, ParametricSpecification):
            tables.append(mode_table(fit.spec, fit.mode_test))
        return tables
