"""Binary quantile regression."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._docs import documented
from .._errors import DataError
from .._options import check_choice, check_number, check_tau, track
from .._typing import Seed
from ..base._covariances import covariance_rule
from ..base._model import Model, from_caller
from ..formula._input import read_input
from ..inference._cov_types import Request
from ..process._joint import joint_covariance
from ..process._levels import check_taus
from ..selection._selection import check_selection
from ._estimation import BinaryFit, fit_binary, fit_binary_lasso, to_unit_length
from ._noncrossing import in_order
from ._results import BinaryQRProcess, BinaryQRResults, RegularizedBinaryQRResults
from ._search import METHODS, choose_normalized, strongest_continuous
from ._specification import BinarySpecification


@documented()
class BinaryQR(Model, tag="BinaryQR"):
    """Quantile regression for the latent variable behind a binary outcome.

    Parameters
    ----------
    endog : array_like
        The binary outcome: 0/1, boolean, or two labels, of which the later in sort (or category)
        order is coded 1.
    {exog}
    normalize : str or int, optional
        The continuous regressor whose coefficient is fixed to set the scale; by default the last
        continuous one. "norm" (unless a regressor has that name) rescales the coefficient vector to
        unit length. The search then fixes the coefficient of the most significant continuous
        regressor, and the bandwidth is in that regressor's units.
    sign : {1, -1}, optional
        The value of the normalised coefficient; by default, the sign of the regressor's estimated
        effect.
    {weights, missing}

    Notes
    -----
    The outcome is 1 when the latent variable is at least 0. The conditional tau quantile of the
    latent variable, ``x'b``, is zero where the probability of a 1 is ``1 - tau``. The default
    method minimises::

        sum_i w_i |y_i - 1 + tau| (y_i - Phi(x_i' b / h))^2.

    The scale of the latent variable is not identified, so one coefficient is normalised to +1 or
    -1. Only observations near the decision boundary ``x'b = 0`` are informative, so the estimator
    needs thousands of observations. The loss is not convex. Its minimiser has a smoothing bias of
    order h, which is removed in ``params_corrected``.

    References
    ----------
    {binary_paper}
    Section 2.

    Examples
    --------
    >>> from modereg import BinaryQR, datasets
    >>> data = datasets.load_mode_choice(standardize=True).assign(const=1.0)
    >>> BinaryQR(data["auto"], data[["const", "dcost", "cars"]]).normalize
    'dcost'
    """

    _spec: BinarySpecification

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        normalize: Any = None,
        *,
        sign: int | None = None,
        weights: Any = None,
        missing: str = "raise",
    ) -> None:
        if sign not in (None, 1, -1):
            raise ValueError(f"sign must be 1, -1 or None; got {sign!r}.")
        layout, sample = read_input(endog, exog, missing, {"weights": weights}, binary=True)
        names = layout.names["exog"]
        unit_length = isinstance(normalize, str) and normalize == "norm" and normalize not in names
        if unit_length:
            if sign is not None:
                raise ValueError(
                    "With normalize='norm' no coefficient is fixed, so sign does not apply. Omit "
                    "sign."
                )
            y = sample.endog * (1 if sample.weights is None else sample.weights)
            column = names[strongest_continuous(sample.exog, y, sample.whiteners["exog"], names)]
        else:
            column = names[choose_normalized(sample.exog, names, normalize)]
        if len(names) == 1:
            raise DataError(
                f"Only {column!r} is in the model, and its coefficient is fixed by the "
                "normalisation, so there is nothing to estimate. Add an intercept or another "
                "regressor."
            )
        self._adopt(
            BinarySpecification.of(
                layout,
                sample,
                normalize=column,
                sign=sign,
                unit_length=unit_length,
                is_default=normalize is None,
            )
        )

    @property
    def normalize(self) -> str:
        """The name of the regressor whose coefficient is normalised, or "norm"."""
        return "norm" if self._spec.unit_length else self._spec.normalize

    def _scaled(self, fit: BinaryFit) -> BinaryFit:
        return to_unit_length(fit) if self._spec.unit_length else fit

    @functools.cached_property
    def _default_bandwidth(self) -> float:
        """Cached, because it needs a logit fit and `objective` may be called many times."""
        return self._spec.default_bandwidth(self._spec.pilot_logit())

    def objective(
        self, params: Any, tau: float = 0.5, bandwidth: float | None = None, method: str = "slaws"
    ) -> float:
        """The loss that `fit` minimises.

        The loss is the sum of ``w (y - Phi(x'b / h))**2`` for "slaws" and of
        ``w |y - Phi(x'b / h)|`` for "sms", where w is tau if y is 1 and ``1 - tau`` otherwise,
        times any sampling weight. For "score" it is the sum of w over the misclassified
        observations.

        Examples
        --------
        >>> from modereg import binaryqr, datasets
        >>> model = binaryqr("auto ~ cars + dcost", datasets.load_mode_choice())
        >>> fit = model.fit()
        >>> model.objective(fit.params * [1, 2, 1]) > fit.objective
        True
        """
        spec = self._spec
        tau = check_tau(tau)
        method = check_choice("method", method, METHODS)
        h = self._default_bandwidth if bandwidth is None else check_number("bandwidth", bandwidth)
        return spec.loss(spec.vector(params), tau, h, method)

    @documented()
    def fit(
        self,
        tau: float = 0.5,
        bandwidth: float | None = None,
        method: str = "slaws",
        debias: bool = False,
        *,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        seed: Seed = None,
        progress: bool = True,
        inference: str = "inversion",
        start_params: Any = None,
    ) -> BinaryQRResults:
        """Fit one quantile by a deterministic global search.

        Parameters
        ----------
        tau : float
            The quantile of the latent variable.
        bandwidth : float, optional
            The bandwidth, in the units of the normalised regressor. The default is that regressor's
            standard deviation times ``n ** (-1 / 5)``. To protect against a skewed or weak
            regressor, the standard deviation is first limited to the equivalent of 0.3 to 2 units
            of log-odds in a pilot logit. If the regressor has a mass point, the default is 1.6
            units of log-odds.
        method : {"slaws", "sms", "score"}
            The estimator: smoothed least asymmetrically weighted squares (Aristodemou and Yu),
            smoothed maximum score (Horowitz 1992, Kordas 2006), or Manski's unsmoothed maximum
            score, which has no standard errors.
        debias : bool
            Whether to cancel the leading smoothing bias by combining two bandwidths:
            ``2 b(h) - b(2h)`` for "slaws", and ``(9 b(2h) - 4 b(3h)) / 5`` for "sms".
        {cov_type, cov_kwds, use_t, seed, progress}
        inference : {"inversion", "robust", "conventional"}
            "inversion" tests each coefficient by a score test, and its confidence interval spans
            the values that this test does not reject. "robust" gives Fieller confidence intervals,
            which are too narrow if few observations lie near the decision boundary. It replaces
            "inversion" in large samples, where it covers as well, and with ``normalize="norm"``.
            Both report the bias-corrected estimates ``params_corrected``, which do not depend on
            `bandwidth`, `method` or `debias`.
            "conventional" gives sandwich standard errors for the uncorrected ``params``, whose
            confidence intervals often have less than nominal coverage.
        {unused_start_params}

        Returns
        -------
        BinaryQRResults
            If the quantile is not identified, the fit warns and has no standard errors.

        Examples
        --------
        >>> from modereg import binaryqr, datasets
        >>> data = datasets.load_mode_choice(standardize=True)
        >>> fit = binaryqr("auto ~ cars + dovtt + divtt + dcost", data).fit()
        >>> round(fit.objective, 3)
        37.438
        """
        spec = self._spec
        rule = covariance_rule(spec, Request(cov_type, cov_kwds, seed, progress))
        pilot, (options,) = spec.options([tau], bandwidth, method, debias, inference)
        return BinaryQRResults(self, self._scaled(fit_binary(spec, pilot, options, rule, use_t)))

    @documented(fit)
    def fit_process(
        self,
        taus: Any = (0.1, 0.25, 0.5, 0.75, 0.9),
        bandwidth: float | None = None,
        method: str = "slaws",
        debias: bool = False,
        *,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        seed: Seed = None,
        progress: bool = True,
        inference: str = "inversion",
        noncrossing: bool = False,
    ) -> BinaryQRProcess:
        """Fit several quantiles.

        Parameters
        ----------
        taus : array_like
            The quantiles.
        {bandwidth, method, debias, cov_type, cov_kwds, use_t, seed, progress, inference}
        noncrossing : bool
            Whether to estimate ``params`` jointly, so that the fitted quantiles do not cross at any
            observation in the sample.

        Returns
        -------
        BinaryQRProcess

        Examples
        --------
        >>> from modereg import binaryqr, datasets
        >>> model = binaryqr("auto ~ cars + dcost", datasets.load_mode_choice())
        >>> model.fit_process([0.25, 0.5]).params.shape
        (2, 3)
        """
        spec = self._spec
        rule = covariance_rule(spec, Request(cov_type, cov_kwds, seed, progress)).for_process()
        pilot, every = spec.options(check_taus(taus), bandwidth, method, debias, inference)
        first = every[0]
        if noncrossing and (
            debias
            or spec.unit_length
            or first.method == "score"
            or first.inference == "conventional"
        ):
            raise ValueError(
                "noncrossing=True needs method='slaws' or 'sms' and debias=False, and supports "
                "neither inference='conventional' nor normalize='norm'."
            )
        steps = track(every, "Quantiles", progress)
        fits = [fit_binary(spec, pilot, options, rule, use_t) for options in steps]
        fits = in_order(spec, pilot, fits) if noncrossing else list(map(self._scaled, fits))
        return BinaryQRProcess._of_fits(
            self, BinaryQRResults, fits, lambda: joint_covariance(fits), taus
        )

    @documented(fit)
    def fit_regularized(
        self,
        alpha: float | str = "cv",
        rule: str = "min",
        folds: int = 5,
        seed: Seed = None,
        *,
        tau: float = 0.5,
        bandwidth: float | None = None,
        method: str = "slaws",
        debias: bool = False,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        progress: bool = True,
        inference: str = "inversion",
    ) -> RegularizedBinaryQRResults:
        """Select variables by the adaptive lasso (Aristodemou and Yu, equation 15).

        The estimator minimises ``objective / n + alpha * sum(|b| / |b_unpenalised|)``. The
        intercept and the normalised coefficient are not penalised. Cross-validation folds are
        stratified by outcome. `debias` applies only to the refit on the selected variables.

        Parameters
        ----------
        {alpha, rule, folds, seed, tau, bandwidth, method, debias}
        {cov_type, cov_kwds, use_t, progress, inference}

        Returns
        -------
        RegularizedBinaryQRResults

        Examples
        --------
        >>> from modereg import binaryqr, datasets
        >>> data = datasets.load_mode_choice(standardize=True)
        >>> model = binaryqr("auto ~ cars + dovtt + divtt + dcost", data)
        >>> model.fit_regularized(rule="1se").selected
        ['Intercept', 'cars', 'dcost']
        """
        spec = replace(self._spec, unit_length=False)
        request = check_selection(alpha, rule, folds, seed, progress)
        errors = covariance_rule(spec, Request(cov_type, cov_kwds, seed, progress))
        pilot, (options,) = spec.options([tau], bandwidth, method, debias, inference)
        if options.method == "score":
            raise ValueError("The lasso needs a smooth loss: use method='slaws' or 'sms'.")
        fit = fit_binary_lasso(spec, pilot, options, request, errors, use_t)
        return RegularizedBinaryQRResults(self, self._scaled(fit))


@documented(BinaryQR)
def binaryqr(formula: str, data: Any, normalize: Any = None, **options: Any) -> BinaryQR:
    """Binary quantile regression from a formula. The response is 0/1, boolean or two labels.

    Parameters
    ----------
    {formula, data, normalize, sign, subset, weights}

    Returns
    -------
    BinaryQR

    {Notes}

    {References}

    Examples
    --------
    >>> from modereg import binaryqr, datasets
    >>> data = datasets.load_mode_choice(standardize=True)
    >>> binaryqr("auto ~ cars + dovtt + divtt + dcost", data).fit().params.round(2).tolist()
    [-1.49, 3.54, 0.45, 0.27, 1.0]
    """
    return from_caller(BinaryQR, formula, data, normalize=normalize, **options)
