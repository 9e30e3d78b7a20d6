"""Quantile regression at a given or at the most probable quantile."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._docs import documented
from .._errors import NotAvailableError
from .._options import check_choice, check_number, check_tau
from .._typing import Array, Seed
from ..base._model import Model, ModelWithLikelihood, from_caller
from ..base._results import Results
from ..base._specification import check_jackknife
from ..dask._sources import read_source
from ..data._table import combined_offset
from ..inference._cov_types import Request
from ..process._levels import check_taus
from ..process._process import Process
from ..selection._selection import check_selection
from ._censored import CensoredEstimator, CensoredSpecification
from ._censored_results import CensoredZQRProcess, CensoredZQRResults
from ._choice import exact_estimator
from ._distributed import PartitionedEstimator
from ._equations import Moments, check_loss, residuals
from ._estimator import FitOptions, QuantileEstimator
from ._lasso import fit_quantile_lasso
from ._results import RegularizedZQRResults, ZQRProcess, ZQRResults
from ._smooth import SmoothEstimator
from ._specification import QuantileSpecification, ZQRSpecification, check_offset
from .solver._search import TAU_BOUNDS


def _check_bounds(bounds: Any) -> tuple[float, float]:
    if np.shape(bounds) != (2,):
        raise ValueError(f"tau_bounds must be a pair (low, high); got {bounds!r}.")
    low, high = (check_number("tau_bounds", end, 0, 1) for end in bounds)
    if low >= high:
        raise ValueError(f"tau_bounds must be increasing; got {bounds!r}.")
    return low, high


class Method(NamedTuple):
    """The estimator of a kind of quantile model, and the classes of its results."""

    estimator: Callable[[Any], QuantileEstimator]
    results: type[Results]
    process: type[Process] = ZQRProcess


class QuantileModel(Model):
    """A model of one conditional quantile, at a given or the most probable tau."""

    _spec: QuantileSpecification

    @property
    def _method(self) -> Method:
        raise NotImplementedError

    def _options(
        self, errors: Request, use_t: bool | None, jackknife: bool, inference: str | None
    ) -> FitOptions:
        if inference is not None:
            inference = check_choice("inference", inference, ("wald", "inversion"))
        return FitOptions(errors, use_t, check_jackknife(self._spec, jackknife), inference)

    def _estimator(self, with_tau: bool) -> QuantileEstimator:
        self._spec.check_unpenalized(with_tau)
        return self._method.estimator(self._spec)

    @documented()
    def fit(
        self,
        tau: float | None = None,
        tau_bounds: tuple[float, float] = TAU_BOUNDS,
        *,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        seed: Seed = None,
        progress: bool = True,
        jackknife: bool = False,
        start_params: Any = None,
        inference: str | None = None,
    ) -> Any:
        """Estimate the coefficients, sigma and, unless it is given, the most probable tau.

        Parameters
        ----------
        tau : float, optional
            The quantile, strictly between 0 and 1. By default it is estimated.
        tau_bounds : (float, float)
            The range of the search for tau. If the estimate is on a bound, a warning is issued and
            inference is conditional on that tau.
        {cov_type, cov_kwds, use_t, seed, progress, jackknife}
        {unused_start_params}
        inference : {"wald", "inversion"}, optional
            "wald" computes tests and confidence intervals from the standard errors. "inversion"
            inverts the rank-score test, as R's ``summary.rq`` does with ``se="rank"``; it needs a
            given tau and independent, uncensored observations, without instruments or fixed
            effects. By default, "inversion" is used where few observations lie beyond the quantile.

        Returns
        -------
        ZQRResults, CensoredZQRResults or IVZQRResults

        Notes
        -----
        ``cov_type="nonrobust"`` assumes that the disturbances are independent of the regressors,
        but not that they are asymmetric Laplace. It is not available with instruments. At a given
        tau, `ZQR` also accepts "nid", "ker" and "iid", which are the covariances of those names in
        ``summary.rq`` of R's quantreg.

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> zqr("bmi ~ age", datasets.load_bmi()).fit(tau=0.5).params.index.tolist()
        ['Intercept', 'age', 'sigma']
        """
        bounds = _check_bounds(tau_bounds)
        target = bounds if tau is None else check_tau(tau)
        errors = Request(cov_type, cov_kwds, seed, progress)
        options = self._options(errors, use_t, jackknife, inference)
        return self._method.results(self, self._estimator(tau is None).fit(target, options))

    @documented(fit)
    def fit_process(
        self,
        taus: Any = None,
        *,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        seed: Seed = None,
        progress: bool = True,
        jackknife: bool = False,
        inference: str | None = None,
    ) -> Process:
        """Fit the model at several quantiles (the quantile regression process).

        Parameters
        ----------
        taus : array_like, optional
            The quantiles. The default is 0.05, 0.10, ..., 0.95; with censoring, it is limited to
            those that the data identify.
        {cov_type, cov_kwds, use_t, seed, progress, jackknife, inference}

        Returns
        -------
        ZQRProcess or CensoredZQRProcess

        Notes
        -----
        Each fit starts from the solution at the previous quantile. `ZQR` also accepts quantreg's
        "nid", "ker" and "iid" as `cov_type`.

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> zqr("bmi ~ age", datasets.load_bmi()).fit_process([0.25, 0.75]).params.shape
        (2, 3)
        """
        errors = Request(cov_type, cov_kwds, seed, progress)
        options = self._options(errors, use_t, jackknife, inference)
        estimator = self._estimator(with_tau=False)
        levels = check_taus(estimator.default_taus() if taus is None else taus)
        fits, joint = estimator.fit_process(levels, options)
        return self._method.process._of_fits(self, self._method.results, fits, joint, taus)


@documented()
class ZQR(QuantileModel, ModelWithLikelihood, tag="ZQR"):
    """Exact quantile regression that can also estimate the most probable quantile.

    Parameters
    ----------
    {endog, exog}
    offset : array_like, optional
        A known term of the conditional quantile, whose coefficient is fixed at one. For example, to
        estimate the tau that corresponds to a coefficient of 0.1, omit that regressor and pass 0.1
        times its values here.
    {weights, missing, event, censored}

    Notes
    -----
    The fit maximises the asymmetric Laplace log-likelihood::

        sum_i w_i (log(tau (1 - tau) / sigma) - rho(y_i - x_i' beta) / sigma),
        rho(u) = u (tau - [u < 0]).

    At a given tau this is the quantile regression of Koenker and Bassett (1978), and sigma is the
    mean check loss. Otherwise tau is estimated too, by a branch-and-bound search that is guaranteed
    to find the global maximum. The standard errors do not assume that the disturbances are
    asymmetric Laplace.

    With `event` or `censored`, the censored quantile regression of Peng and Huang is fitted at a
    given tau; see `CensoredZQRResults`.

    References
    ----------
    {zqr_paper}

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import ZQR
    >>> ZQR([1.0, 2.0, 4.0, 8.0, 16.0], np.ones(5)).fit(tau=0.5).params
    array([4. , 2.1])
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        offset: Any = None,
        *,
        weights: Any = None,
        missing: str = "raise",
        event: Any = None,
        censored: Any = None,
    ) -> None:
        options = {"weights": weights, "offset": offset, "event": event, "censored": censored}
        has_events = event is not None or censored is not None
        if event is not None and censored is not None:
            raise ValueError(
                "Pass only one of event= and censored=. event is 1 where the response is observed, "
                "and censored is 1 where it is not."
            )
        layout, source, infinite = read_source(
            endog,
            exog,
            missing,
            options,
            {},
            lambda part: np.isinf(combined_offset(part.arrays)).sum(),
            wide=not has_events,
            smooths=not has_events,
        )
        check_offset(layout, infinite)
        if has_events:
            source.check_passes("With event= or censored=, zqr", "Use parametricmode")
            self._adopt(CensoredSpecification.checked(layout, source.sample))
        else:
            self._adopt(ZQRSpecification(layout, source, tau=None))

    @property
    def _method(self) -> Method:
        if isinstance(self._spec, CensoredSpecification):
            return Method(CensoredEstimator, CensoredZQRResults, CensoredZQRProcess)
        if self._spec.curves:
            return Method(SmoothEstimator, ZQRResults)
        in_memory = self._spec.source.in_memory or not self._spec.source.has_rows
        return Method(exact_estimator if in_memory else PartitionedEstimator, ZQRResults)

    @documented()
    def fit_regularized(
        self,
        alpha: float | str = "cv",
        rule: str = "min",
        folds: int = 5,
        seed: Seed = None,
        *,
        tau: float = 0.5,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        progress: bool = True,
    ) -> RegularizedZQRResults:
        """Select the regressors of a quantile regression by the adaptive lasso.

        The estimator minimises ``mean(check loss) + alpha * sum(|b| / |b_unpenalised|)`` exactly.
        There can be more regressors than observations. The intercept and any fixed effects are not
        penalised. Cross-validation uses the check loss. Both cross-validation and the information
        criteria use a winsorised response, so that the size of an outlier affects the selection no
        more than it does the estimates.

        Parameters
        ----------
        {alpha, rule, folds, seed}
        tau : float
            The quantile.
        {cov_type, cov_kwds, use_t, progress}

        Returns
        -------
        RegularizedZQRResults

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> model = zqr("bmi ~ fibre + sex", datasets.load_bmi())
        >>> "sex[T.male]" in model.fit_regularized("bic", tau=0.9).selected
        True
        """
        request = check_selection(alpha, rule, folds, seed, progress)
        spec = self._spec
        if tau is None:
            raise ValueError(
                "The lasso needs a given tau, because the selected regressors differ between "
                "quantiles. Pass one, such as tau=0.5."
            )
        if not spec.has_likelihood:
            raise ValueError(
                "The lasso cannot be combined with event= or censored=, because the check loss of "
                "a censored observation is unknown. Use parametricmode to select regressors."
            )
        spec.source.check_passes("The lasso", "Use fit")
        spec.refuse_smooths("The lasso", "Use fit, or write the curve as cr().")
        options = FitOptions(
            Request(cov_type, cov_kwds, seed, progress), use_t, obstacle="the lasso"
        )
        fit = fit_quantile_lasso(spec.at_quantile(check_tau(tau)), request, options)
        return RegularizedZQRResults(self, fit)

    def _split(self, params: Any) -> tuple[Array, float, float]:
        """The residuals, tau and sigma at `params`."""
        if not self._spec.has_likelihood:
            raise NotAvailableError(
                "With censored observations, ZQR does not maximise a likelihood, so there is no "
                "log-likelihood, score or Hessian."
            )
        k = self._spec.k_exog
        tau = self._spec.tau
        if len(params) == k + 1 and tau is None:
            raise ValueError(
                "These params have no tau. Pass the coefficients, tau and sigma, or call this "
                "method on result.model, which supplies the tau of its fit."
            )
        params = self._spec.vector(params)
        tau = params[k] if tau is None else tau
        outcome = self._spec.outcome
        if self._spec.layout.absorbed and 0 < tau < 1:
            outcome = self.endog - self.predict(params) + self.exog @ params[:k]
        return residuals(outcome, self.exog, params[:k]), tau, params[-1]

    def _weigh(self, values: Array) -> Array:
        return values if self.weights is None else (values.T * self.weights).T

    def loglikeobs(self, params: Any) -> Array:
        """The asymmetric Laplace log-likelihood of each observation."""
        resid, tau, sigma = self._split(params)
        if not (0 < tau < 1 and sigma > 0):
            return np.full(self.nobs, -np.inf)
        return self._weigh(np.log(tau * (1 - tau) / sigma) - check_loss(resid, tau) / sigma)

    def loglike(self, params: Any) -> float:
        """The asymmetric Laplace log-likelihood."""
        return float(self.loglikeobs(params).sum())

    def score_obs(self, params: Any) -> Array:
        """The score of each observation. At a zero residual it is a one-sided derivative."""
        resid, tau, sigma = self._split(params)
        columns = [self.exog * ((tau - (resid < 0)) / sigma)[:, None]]
        if self._spec.tau is None:
            columns.append((1 - 2 * tau) / (tau * (1 - tau)) - resid / sigma)
        return self._weigh(
            np.column_stack([*columns, (check_loss(resid, tau) / sigma - 1) / sigma])
        )

    def score(self, params: Any) -> Array:
        """The gradient of the log-likelihood."""
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: Any) -> Array:
        """The Hessian of the log-likelihood, with a kernel estimate for the coefficients' block.

        The log-likelihood is piecewise linear in the coefficients, so their exact second
        derivatives are zero. That block is replaced by an estimate of its expectation.
        """
        if self._spec.layout.absorbed:
            raise NotAvailableError(
                "With absorbed fixed effects there is no hessian(); use cov_params()."
            )
        resid, tau, sigma = self._split(params)
        k = self._spec.k_exog
        free = self._spec.tau is None
        moments = Moments(self.exog, resid / sigma, self.weights, tau, free)
        units = np.array([sigma] * k + [1.0] * free + [sigma])
        hessian = moments.jacobian() / np.outer(units, units)
        score = self.score(params)
        # These terms vanish at the estimate.
        hessian[:k, -1] = hessian[-1, :k] = -score[:k] / sigma
        hessian[-1, -1] -= 2 * score[-1] / sigma
        return hessian


@documented(ZQR)
def zqr(formula: str, data: Any, offset: Any = None, **options: Any) -> ZQR:
    """Quantile regression at a given or the most probable quantile, from a formula.

    Parameters
    ----------
    formula : str
        A formula in patsy's syntax, such as ``"y ~ x + C(g)"``. Fixed effects after a bar are
        absorbed, as in ``"y ~ x | firm + year"``, and ``s(x)`` is a smooth term. Rows with missing
        values are dropped.
    data : DataFrame or dict
        A pandas, polars or Dask frame, which is not modified. An option that takes a value for each
        observation can be given as the name of a column.
    {offset, subset, weights, event, censored}

    Returns
    -------
    ZQR

    {Notes}

    {References}

    Examples
    --------
    >>> from modereg import datasets, zqr
    >>> round(zqr("bmi ~ age + sex", datasets.load_bmi()).fit().tau, 2)
    0.27
    """
    return from_caller(ZQR, formula, data, offset=offset, **options)
