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
from ..process._process import check_taus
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
        0/1, boolean, or two labels, of which the later in sort (or category) order is 1.
    {exog}
    normalize : str or int, optional
        The continuous column whose coefficient is fixed; by default the last one. Or "norm", if
        no column has that name: the fit fixes the strongest continuous regressor, in whose units
        the bandwidth is, and then divides the coefficients by their length.
    sign : {1, -1}, optional
        That coefficient; by default, the sign of its effect in the data.
    {weights, missing}

    Notes
    -----
    The outcome is 1 when the latent variable is at least 0. Its tau quantile ``x'b`` is zero
    where the probability of a 1 is ``1 - tau``. The default method minimises::

        sum_i w_i |y_i - 1 + tau| (y_i - Phi(x_i' b / h))^2.

    The latent scale is arbitrary, so one coefficient is fixed at +1 or -1. Only rows near the
    boundary ``x'b = 0`` carry information, so it needs thousands of rows. The loss is not
    convex, and its minimum has a bias of order h, which ``params_corrected`` is free of.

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
                    "With normalize='norm' no coefficient is fixed, so it takes no sign."
                )
            y = sample.endog * (1 if sample.weights is None else sample.weights)
            column = names[strongest_continuous(sample.exog, y, sample.whiteners["exog"], names)]
        else:
            column = names[choose_normalized(sample.exog, names, normalize)]
        if len(names) == 1:
            raise DataError(f"Only {column!r} is in the model, and its coefficient is fixed.")
        self._adopt(
            BinarySpecification.of(
                layout, sample, normalize=column, sign=sign, unit_length=unit_length
            )
        )

    @property
    def normalize(self) -> str:
        """The column whose coefficient is fixed, or "norm"."""
        return "norm" if self._spec.unit_length else self._spec.normalize

    def _scaled(self, fit: BinaryFit) -> BinaryFit:
        return to_unit_length(fit) if self._spec.unit_length else fit

    @functools.cached_property
    def _default_bandwidth(self) -> float:
        """Kept, since it needs a logit fit and `objective` may be called many times."""
        return self._spec.default_bandwidth(self._spec.pilot_logit())

    def objective(
        self, params: Any, tau: float = 0.5, bandwidth: float | None = None, method: str = "slaws"
    ) -> float:
        """The loss that `fit` minimises.

        It is the sum of ``w (y - Phi(x'b / h))**2`` for "slaws" and of ``w |y - Phi(x'b / h)|``
        for "sms", where w is tau if y is 1 and ``1 - tau`` if not, times any sampling weight.
        For "score" it is the sum of w over the rows that are classified wrongly.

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
        inference: str = "robust",
    ) -> BinaryQRResults:
        """Fit one quantile by a deterministic global search.

        Parameters
        ----------
        tau : float
            The quantile of the latent variable.
        bandwidth : float, optional
            In the units of the normalised regressor; by default its standard deviation times
            ``n ** (-1 / 5)``. That deviation is first brought within 0.3 to 2 logits of a pilot
            fit, so that a skewed or weak regressor does not ruin it. If that regressor has a
            mass point, the default is 1.6 logits.
        method : {"slaws", "sms", "score"}
            Smoothed least asymmetrically weighted squares (Aristodemou and Yu), the smoothed
            maximum score (Horowitz 1992, Kordas 2006), or Manski's unsmoothed one, which has no
            standard errors.
        debias : bool
            Whether to cancel the leading smoothing bias by combining two bandwidths:
            ``2 b(h) - b(2h)`` for "slaws", and ``(9 b(2h) - 4 b(3h)) / 5`` for "sms".
        {cov_type, cov_kwds, use_t, seed, progress}
        inference : {"robust", "conventional"}
            "robust" gives Fieller's intervals round the bias-corrected ``params_corrected``, which
            do not depend on `bandwidth`, `method` or `debias`. "conventional" is the plain
            sandwich round ``params``, whose intervals often miss.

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
        inference: str = "robust",
        noncrossing: bool = False,
    ) -> BinaryQRProcess:
        """Fit several quantiles.

        Parameters
        ----------
        taus : array_like
            The quantiles.
        {bandwidth, method, debias, cov_type, cov_kwds, use_t, seed, progress, inference}
        noncrossing : bool
            Whether to fit ``params`` jointly, so that the quantiles are in order in every row of
            the sample.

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
            debias or spec.unit_length or first.method == "score" or first.inference != "robust"
        ):
            raise ValueError(
                "noncrossing=True needs a smoothed method, a fixed coefficient and robust "
                "inference, without debias."
            )
        steps = track(every, "Quantiles", progress)
        fits = [fit_binary(spec, pilot, options, rule, use_t) for options in steps]
        fits = in_order(spec, pilot, fits) if noncrossing else list(map(self._scaled, fits))
        return BinaryQRProcess._of_fits(self, BinaryQRResults, fits, lambda: joint_covariance(fits))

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
        inference: str = "robust",
    ) -> RegularizedBinaryQRResults:
        """Select variables by the adaptive lasso (Aristodemou and Yu, equation 15).

        It minimises ``objective / n + alpha * sum(|b| / |b_unpenalised|)``. The intercept and
        the normalised coefficient are not penalised. Folds are stratified by outcome, and only the
        refit on the selected variables can be debiased.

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
