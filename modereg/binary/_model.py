"""Binary quantile regression."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..base._covariance import Covariance, CovarianceRule, Equations
from ..base._errors import DataError, FitError, check_choice, check_number
from ..base._input import read_input
from ..base._lasso import LassoProblem, check_selection, select
from ..base._linalg import cross, invert, std
from ..base._model import Model
from ..base._peaks import IndexProblem, Peaks, optima_table
from ..base._process import check_taus
from ..base._resample import track
from ..base._typing import Array, Seed
from ._geometry import Geometry, choose_normalized
from ._objectives import TERMS
from ._pilot import pilot
from ._results import BinaryQRProcess, BinaryQRResults, RegularizedBinaryQRResults
from ._search import Prepared, Settings

_EVIDENT = 2.58  # The two-sided 1% point of the normal distribution.


class BinaryQR(Model):
    """Quantile regression for the latent variable behind a binary outcome.

    The outcome is 1 when the latent variable is at least 0. Its tau quantile ``x'b`` is zero
    where the probability of a 1 is ``1 - tau``. The scale of the latent variable is arbitrary,
    so one coefficient is fixed at +1 or -1. See `binaryqr` for the formula interface.

    Parameters
    ----------
    endog : array_like
        0/1, boolean, or two labels, of which the later in sort (or category) order is 1.
    exog : array_like
        The regressors. No intercept is added.
    normalize : str or int, optional
        The continuous column whose coefficient is fixed; by default the last one.
    sign : {1, -1}, optional
        That coefficient; by default, the sign of its effect in the data.
    weights, missing
        As for `ParametricMode`.

    Examples
    --------
    >>> from modereg import BinaryQR, datasets
    >>> data = datasets.load_mode_choice(standardize=True).assign(const=1.0)
    >>> BinaryQR(data["auto"], data[["const", "dcost", "cars"]]).normalize
    'dcost'
    """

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
        self.normalize, self._sign = names[choose_normalized(sample.exog, names, normalize)], sign
        if len(names) == 1:
            raise DataError(
                f"Only {self.normalize!r} is in the model, and its coefficient is fixed."
            )
        self._adopt(layout, sample)

    @property
    def _position(self) -> int:
        return self._param_names.index(self.normalize)

    def _settings(self, tau: Any, bandwidth: Any, method: Any, debias: Any) -> Settings:
        if bandwidth is None:
            bandwidth = std(self.exog[:, self._position], self.weights) * self.nobs**-0.2
        if debias not in (True, False):
            raise ValueError(f"debias must be True or False; got {debias!r}.")
        tau, bandwidth = check_number("tau", tau, 0, 1), check_number("bandwidth", bandwidth)
        return Settings(tau, bandwidth, check_choice("method", method, TERMS), bool(debias))

    def _prepare(
        self, rows: Any = slice(None), weights: Array | None = None, sign: int | None = None
    ) -> Prepared:
        y, weights = self.endog[rows], self.weights if weights is None else weights
        geometry = Geometry.of(self.exog[rows], weights, self._param_names, self._position)
        last = geometry.special / geometry.scale
        logit = pilot(y, geometry.free, last, geometry.weights, self._layout.response)
        sign = sign or self._sign or (1 if geometry.effect(y) >= 0 else -1)
        return Prepared(geometry, y, logit, int(sign))

    def objective(
        self, params: Any, tau: float = 0.5, bandwidth: float | None = None, method: str = "slaws"
    ) -> float:
        """The loss that `fit` minimises.

        It is the sum of ``w (y - Phi(x'b / h))**2`` for "slaws" and of ``w |y - Phi(x'b / h)|``
        for "sms", where w is tau if y is 1 and ``1 - tau`` if not, times any sampling weight.

        Examples
        --------
        >>> from modereg import binaryqr, datasets
        >>> model = binaryqr("auto ~ cars + dcost", datasets.load_mode_choice())
        >>> fit = model.fit()
        >>> model.objective(fit.params * [1, 2, 1]) > fit.objective
        True
        """
        tau, h, method, _ = self._settings(tau, bandwidth, method, False)
        values = TERMS[method](self.exog @ self._vector(params) / h, self.endog - 1 + tau)[0]
        return -float(np.average(values, weights=self.weights)) * self.nobs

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
    ) -> BinaryQRResults:
        """Fit one quantile by a deterministic global search.

        Parameters
        ----------
        tau : float
            The quantile of the latent variable.
        bandwidth : float, optional
            In the units of the normalised regressor; by default its standard deviation times
            ``n ** (-1 / 5)``.
        method : {"slaws", "sms"}
            Smoothed least asymmetrically weighted squares (Aristodemou and Yu), or the smoothed
            maximum score (Horowitz 1992, Kordas 2006).
        debias : bool
            Whether to cancel the leading smoothing bias by combining two bandwidths:
            ``2 b(h) - b(2h)`` for "slaws", and ``(9 b(2h) - 4 b(3h)) / 5`` for "sms". For
            intervals that cover, use ``method="sms", debias=True``.
        cov_type, cov_kwds, use_t, seed, progress
            As for `ParametricMode.fit`, but there is no "nonrobust".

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
        settings = self._settings(tau, bandwidth, method, debias)
        rule = self._rule(cov_type, cov_kwds, seed, progress)
        return self._fit(self._prepare(), settings, rule, use_t)

    def _doubt(self, prepared: Prepared, settings: Settings, peaks: list[Peaks]) -> str | None:
        geometry, z = prepared.geometry, prepared.geometry.effect(prepared.y)
        if z * prepared.sign < _EVIDENT:
            return (
                f"The normalised regressor {self.normalize!r} has no evident effect of sign "
                f"{prepared.sign:+d} (z = {z:.1f} in a linear probability model), so the scale of "
                "the coefficients is not identified. Choose another with normalize=."
            )
        for h, found in zip(settings.mix, peaks):
            cause = geometry.weakness(found.points[0], prepared.sign, h)
            if cause is not None:
                return f"The quantile tau = {settings.tau:g} is not identified: {cause}."
        return None

    def _fit(
        self, prepared: Prepared, settings: Settings, rule: CovarianceRule, use_t: bool | None
    ) -> BinaryQRResults:
        problem, peaks = prepared.search(settings, effort=32)
        params, doubt = prepared.estimate(settings, peaks), self._doubt(prepared, settings, peaks)
        if doubt is None:
            covariance = rule.apply(self._equations(prepared, problem, settings, peaks))
        else:
            covariance = Covariance.withheld(len(params), rule.kind, doubt)
        converged = doubt is None and all(found.converged[0] for found in peaks)
        fixed = {self._position: "fixed"}
        results = BinaryQRResults(
            self, params, covariance, converged=converged, use_t=use_t, fixed=fixed
        )
        coefficients = prepared.geometry.coefficients(peaks[0].points, prepared.sign)
        losses = -peaks[0].values * self.nobs
        results._describe(settings, optima_table(peaks[0], coefficients, losses, self._param_names))
        if doubt is None and any(found.values.max() > found.values[0] + 1e-9 for found in peaks):
            results._flag(
                "A slightly lower loss lies where almost no rows are near the boundary, so these "
                "data barely identify the coefficients and the intervals are too narrow."
            )
        return results

    def _equations(
        self, prepared: Prepared, problem: IndexProblem, settings: Settings, peaks: list[Peaks]
    ) -> Equations:
        """The fits' equations side by side, so that their influence functions combine."""
        fits = [
            (h, weight, found.points[0]) for (h, weight), found in zip(settings.mix.items(), peaks)
        ]
        what = "The Hessian of the smoothed loss"
        breads = [w * invert(-problem.evaluate(theta[None], h)[2][0], what) for h, w, theta in fits]

        def refit(rows: Array, weights: Array) -> Array:
            drawn = self._prepare(rows, weights, prepared.sign)
            found = drawn.search(settings, effort=8)[1]
            if not all(part.converged[0] for part in found):
                raise FitError("The fit did not converge.")
            return drawn.estimate(settings, found)

        return Equations(
            lambda rows: np.hstack([problem.scores(theta, h, rows) for h, _, theta in fits]),
            prepared.geometry.transform @ np.hstack(breads),
            refit,
        )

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
    ) -> BinaryQRProcess:
        """Fit several quantiles.

        Parameters
        ----------
        taus : array_like
            The quantiles.
        bandwidth, method, debias, cov_type, cov_kwds, use_t, seed, progress
            As for `fit`.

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
        every = [self._settings(tau, bandwidth, method, debias) for tau in check_taus(taus)]
        rule, prepared = self._rule(cov_type, cov_kwds, seed, progress), self._prepare()
        steps = track(every, "Quantiles", progress)
        return BinaryQRProcess([self._fit(prepared, settings, rule, use_t) for settings in steps])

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
    ) -> RegularizedBinaryQRResults:
        """Select variables by the adaptive lasso (Aristodemou and Yu, equation 15).

        It minimises ``objective / n + alpha * sum(|b| / |b_unpenalised|)``. The intercept and
        the normalised coefficient are not penalised.

        Parameters
        ----------
        alpha : "cv", "bic" or float
            The penalty, or how to choose it.
        rule : {"min", "1se"}
            With "cv": the least held-out loss, or the largest penalty within one standard error
            of it. "1se" finds the true model much more often.
        folds : int
            The number of folds, which are stratified by outcome, or hold whole clusters if
            `cov_kwds` has ``groups``.
        seed : int or Generator, optional
            The seed of the folds and of any bootstrap.
        tau, bandwidth, method, cov_type, cov_kwds, use_t, progress
            As for `fit`.
        debias : bool
            Whether to debias the refit on the selected variables.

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
        request = check_selection(alpha, rule, folds, seed, progress)
        settings = self._settings(tau, bandwidth, method, debias)
        errors, prepared = self._rule(cov_type, cov_kwds, seed, progress), self._prepare()
        plain, h = settings._replace(debias=False), settings.bandwidth
        problem, peaks = prepared.search(plain, effort=32)
        doubt = self._doubt(prepared, plain, peaks)
        if doubt is not None:
            raise FitError(f"The adaptive lasso needs an unpenalised fit for its weights. {doubt}")

        def objective(rows: Any) -> Any:
            part = problem.take(rows)
            return lambda t: tuple(v[0] * h**n for n, v in enumerate(part.evaluate(t[None] * h, h)))

        # The loss is no likelihood. Dividing by what a needless coefficient gains on average,
        # as in Takeuchi's criterion, puts it on the scale that the BIC's penalty assumes.
        theta = peaks[0].points[0]
        meat = cross(problem.scores(theta, h, slice(None)))
        gain = np.trace(np.linalg.solve(-problem.evaluate(theta[None], h)[2][0], meat)) / len(theta)
        lasso = LassoProblem(
            objective=objective,
            losses=lambda t, rows: -problem.at(t * h, h, rows)[0],
            deviance=lambda value: -2 * value / gain,
            start=theta / h,
            transform=prepared.geometry.transform * h,
            origin=prepared.sign * prepared.geometry.origin,
            concave=False,
        )
        selection = select(lasso, self, request, errors, self._position, strata=self.endog)
        if len(selection.kept) == 1:
            raise FitError("The penalty drops every free coefficient; use a smaller alpha.")
        smaller = self._restricted(selection.kept)
        refit = smaller._fit(smaller._prepare(sign=prepared.sign), settings, errors, use_t)
        results = RegularizedBinaryQRResults._from_refit(self, selection, refit)
        loss = self.objective(selection.params, settings.tau, h, settings.method)
        columns = [*self._param_names, "objective"]
        results._describe(settings, pd.DataFrame([[*selection.params, loss]], columns=columns))
        return results


def binaryqr(formula: str, data: Any, normalize: Any = None, **options: Any) -> BinaryQR:
    """Binary quantile regression (Aristodemou and Yu), from a formula.

    Parameters
    ----------
    formula : str
        Such as ``"auto ~ cars + dcost"``. The response is 0/1, boolean or two labels.
    data : DataFrame
        A pandas or polars frame.
    normalize : str, optional
        The continuous regressor whose coefficient is fixed; by default the last one.
    **options
        ``sign`` (see `BinaryQR`), ``weights`` (a column name or array) and ``subset``.

    Returns
    -------
    BinaryQR

    Examples
    --------
    >>> from modereg import binaryqr, datasets
    >>> data = datasets.load_mode_choice(standardize=True)
    >>> binaryqr("auto ~ cars + dovtt + divtt + dcost", data).fit().params.round(2).tolist()
    [-1.49, 3.54, 0.45, 0.27, 1.0]
    """
    return BinaryQR._for_caller(formula, data, normalize=normalize, **options)
