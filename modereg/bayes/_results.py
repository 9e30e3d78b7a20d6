"""The posterior of Bayesian mode regression."""

from typing import Any, cast

import numpy as np
import pandas as pd

from .._docs import documented
from .._errors import NotAvailableError, import_extra
from .._options import check_choice, generator
from .._typing import Array, Seed
from ..base._results import Results, from_fit
from ..base._solution import rows_of
from ..base._summary import Cells, Facts, number
from ..effects._prediction import Prediction
from ..inference._intervals import Credible, Wald, equal_tails
from ..kernel._new_responses import residual_intervals
from ..parametric._description import family_facts, limit_facts, meaning
from ..parametric._distributions import prediction_intervals, simulated_responses
from ..parametric._mode_test import ModeTest, mode_table
from ..parametric._new_responses import PREDICTIVE_DRAWS
from ..parametric._plots import plot_density, plot_qq
from ..parametric._specification import UNTESTED, Fitted, ParametricSpecification
from ..parametric.likelihood._likelihood import link_label
from ._description import prior_table
from ._fit import BayesFit
from ._specification import BayesSpecification


def _arviz_names(names: list[str]) -> list[str]:
    """Make distinct names that xarray accepts: no slash (read as a path) and no dimension name."""
    taken = {"chain", "draw", *names}
    safe = []
    for name in names:
        new = name.replace("/", "\N{DIVISION SLASH}")
        while new in taken and (new != name or name in ("chain", "draw")):
            new += "_"
        taken.add(new)
        safe.append(new)
    return safe


@documented()
class BayesModeResults(Results, tag="BayesModeResults"):
    """The results of `BayesMode`; see also `Results`.

    ``params``, ``bse`` and ``cov_params()`` are the posterior means, standard deviations and
    covariance matrix, and ``conf_int()`` gives equal-tailed credible intervals. ``pvalues`` is
    twice the posterior probability of the less likely sign. A test of one restriction also uses the
    draws, and a joint test uses a normal approximation to the posterior.

    Attributes
    ----------
    draws : DataFrame
        The posterior sample, with one row per chain and draw. The coefficients come first. They are
        followed by the family's other parameters (parametric method), by the half-width ``window``
        (window and empirical methods), or by ``below_mode``, the probability of a negative
        disturbance, and ``mass`` if it has a prior (Dirichlet method).
    rhat, ess
        The rank-normalised split R-hat and the bulk effective sample size of each coefficient.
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

    _spec: BayesSpecification
    _fit: BayesFit
    _title = "Bayesian Mode Regression Results"
    _untested = UNTESTED

    method: str = from_fit("spec.method")
    learning_rate: float | None = from_fit("learning_rate")
    bandwidth: float | None = from_fit("bandwidth")
    _table: Array = from_fit("table")

    def _nonconvergence(self) -> str:
        return (
            "The chains did not converge, or are too short: the largest R-hat is "
            f"{self._fit.rhat.max():.3f} and the smallest effective sample size is "
            f"{self._fit.ess.min():.0f}. The posterior summaries are unreliable. Refit with larger "
            "draws, burn or thin."
        )

    @property
    def _coefficients(self) -> Array:
        """The draws of the parameters, with one row per draw."""
        return self._table[..., : len(self._names)].reshape(-1, len(self._names))

    @property
    def _columns(self) -> list[str]:
        if self.method == "parametric":
            return self._names
        extras = ["below_mode", "mass"] if self.method == "dirichlet" else ["window"]
        columns = [*self._names, *(extra + "_" * (extra in self._names) for extra in extras)]
        return columns[: self._table.shape[2]]  # A fixed mass has no column.

    @property
    def draws(self) -> pd.DataFrame:
        """The posterior sample."""
        chains, draws, count = self._table.shape
        index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
        return pd.DataFrame(self._table.reshape(-1, count), index, self._columns, copy=True)

    @property
    def rhat(self) -> Any:
        """The rank-normalised split R-hat of each coefficient."""
        return self._by_name(self._fit.rhat)

    @property
    def ess(self) -> Any:
        """The bulk effective sample size of each coefficient."""
        return self._by_name(self._fit.ess)

    @property
    def inclusion_probabilities(self) -> pd.Series:
        """The posterior probability that each term is in the model. Requires ``select=``.

        Examples
        --------
        >>> from modereg import bayesmode, datasets
        >>> model = bayesmode("bmi ~ age + sex", datasets.load_bmi(), "parametric", select=True)
        >>> model.fit(500, 200).inclusion_probabilities.round().to_dict()
        {'sex': 1.0, 'age': 0.0}
        """
        if self._fit.inclusion is None:
            raise NotAvailableError("Inclusion probabilities need bayesmode(..., select=True).")
        return pd.Series(self._fit.inclusion, name="inclusion")

    @property
    def _inference(self) -> Wald:
        return Credible(self._center, self._cov, self._reference, self._coefficients)

    def conf_int(self, alpha: float = 0.05, *, percentile: bool = False) -> Any:
        """The equal-tailed ``1 - alpha`` credible interval of each coefficient.

        The limits are always percentiles of the draws, so `percentile` has no effect.
        """
        return super().conf_int(alpha)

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
        arviz = import_extra("arviz", "arviz")
        posterior = {
            name: self._table[..., j].copy()
            for j, name in enumerate(_arviz_names(self._columns))
            if np.ptp(self._table[..., j])
        }
        groups = {"posterior": posterior}
        spec = self._spec
        if isinstance(spec, ParametricSpecification) and spec.source.in_memory:
            name = _arviz_names([spec.layout.response])[0]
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
        return (
            arviz.from_dict(**groups)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(groups)
        )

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

    def _chosen(self, names: Any) -> dict[str, Array]:
        ordinary = [self._names[j] for j in self._spec.ordinary]
        names = ordinary if names is None else np.ravel(names).tolist()
        names = [check_choice("names", name, self._columns) for name in names]
        return {name: self._table[..., self._columns.index(name)] for name in names}

    def plot_trace(self, names: Any = None, ax: Any = None) -> Any:
        """Draw trace plots of `names`, or of all coefficients, and return the Figure."""
        from ..plots import _posterior

        return _posterior.traces(self._chosen(names), ax)

    def plot_posterior(self, names: Any = None, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot posterior histograms with means and ``1 - alpha`` intervals; return the Figure."""
        from ..plots import _posterior

        return _posterior.histograms(self._chosen(names), equal_tails(alpha), ax)

    def plot_pairs(self, names: Any = None, ax: Any = None) -> Any:
        """Plot the joint draws of each pair of coefficients, and return the Figure."""
        from ..plots import _posterior

        return _posterior.pairs(self._chosen(names), ax)

    def _facts(self) -> Facts:
        options = self._spec.options
        facts = [("Method", self.method + ", symmetric" * options.get("symmetric", False))]
        if isinstance(self._spec, ParametricSpecification):
            facts += [*family_facts(self._spec), *limit_facts(self._spec)]
        facts.append(("Prior", self._fit.prior_label))
        if "mass" in options:
            mass = options["mass"]
            drawn = f"{self._table[..., -1].mean():.1f} (gamma prior)"
            facts.append(("Mass", drawn if mass == "gamma" else f"{mass:g}"))
        if self.bandwidth is not None:
            drawn = f" ({options['window_prior']} prior)" if options["window_prior"] else ""
            facts.append(("Window Half-Width", number(self.bandwidth) + drawn))
        if self.learning_rate is not None:
            facts.append(("Learning Rate", number(self.learning_rate)))
        return facts

    def _fit_facts(self) -> Facts:
        chains, draws, _ = self._table.shape
        return [("Chains x Draws", f"{chains} x {draws}"), ("Burn-In", str(self._fit.burn))]

    def _coefficient_rows(self, alpha: float, eform: bool = False) -> Cells:
        rows = [["", "mean", "sd", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "R-hat", "ESS"]]
        estimates, errors, intervals = self._table_numbers(alpha, eform)
        values = np.column_stack([estimates, errors, intervals])
        shown = self._number_format(estimates, errors)
        for name, row, rhat, ess in zip(self._names, values, self._fit.rhat, self._fit.ess):
            rows.append([name, *map(shown, row), f"{rhat:.3f}", f"{ess:.0f}"])
        return rows

    def _more_tables(self) -> list[Cells]:
        fit = self._fit
        tables = self._inclusion_tables()
        if fit.prior_moments is not None:
            tables.append(prior_table(fit.spec, fit.prior_label, fit.prior_moments))
        if fit.mode_test and isinstance(fit.spec, ParametricSpecification):
            tables.append(mode_table(fit.spec, fit.mode_test))
        return tables

    def _inclusion_tables(self) -> list[Cells]:
        if self._fit.inclusion is None:
            return []
        select = self._spec.options["select"]
        before = f"{0.5 if select is True else select:.3f}"
        rows = [[name, before, f"{after:.3f}"] for name, after in self._fit.inclusion.items()]
        return [[["Inclusion probability", "prior", "posterior"], *rows]]
