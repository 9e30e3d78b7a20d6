"""The methods that ZQR and IV-ZQR share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._options import check_number
from .._progress import track
from .._typing import Seed
from ..base._jackknife import check_jackknife
from ..base._model import Model
from ..data._checks import check_rows
from ..process._joint import Linearisation
from ..process._process import check_taus
from ._distributed import fit_partitioned
from ._estimation import fit_quantile
from ._results import QuantileResults, ZQRProcess
from ._specification import QuantileSpecification
from .solver._search import TAU_BOUNDS


def _check_bounds(bounds: Any) -> tuple[float, float]:
    if np.shape(bounds) != (2,):
        raise ValueError(f"tau_bounds must be a pair (low, high); got {bounds!r}.")
    low, high = (check_number("tau_bounds", end, 0, 1) for end in bounds)
    if low >= high:
        raise ValueError(f"tau_bounds must be increasing; got {bounds!r}.")
    return low, high


class QuantileModel(Model):
    """A model of one conditional quantile, at a given or the most probable tau."""

    _spec: QuantileSpecification
    _results_class: type[QuantileResults]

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
    ) -> Any:
        """Estimate the coefficients, sigma and, unless it is given, the most probable tau.

        Parameters
        ----------
        tau : float, optional
            The quantile, strictly between 0 and 1. By default it is estimated.
        tau_bounds : (float, float)
            The range in which tau is sought. An estimate on a bound warns, and inference is
            then conditional on it.
        cov_type : {"HC0", "HC1", "cluster", "HAC", "bootstrap", "nonrobust"}
            The covariance. "nonrobust" (not with instruments) assumes errors that are
            independent of the regressors, but not that they are asymmetric Laplace.
        cov_kwds, use_t, seed, progress, jackknife
            As for `ParametricMode.fit`.

        Returns
        -------
        ZQRResults or IVZQRResults

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> zqr("bmi ~ age", datasets.load_bmi()).fit(tau=0.5).params.index.tolist()
        ['Intercept', 'age', 'sigma']
        """
        spec = self._spec
        bounds = _check_bounds(tau_bounds)
        if tau is None:
            check_rows(spec.nobs, spec.k_exog + 2)
        target = bounds if tau is None else check_number("tau", tau, 0, 1)
        jackknife = check_jackknife(spec, jackknife)
        if spec.partitions:
            if isinstance(target, tuple):
                raise ValueError(
                    "With a Dask frame, pass a tau. The search for one takes many passes."
                )
            (fit,), _ = fit_partitioned(spec, [target], cov_type, cov_kwds, use_t)
            return self._results_class(self, fit)
        rule = spec.covariance_rule(cov_type, cov_kwds, seed, progress)
        fit = fit_quantile(spec, spec.estimator(), target, rule, use_t, jackknife)
        return self._results_class(self, fit)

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
    ) -> ZQRProcess:
        """Fit several quantiles, each starting from the one before.

        Parameters
        ----------
        taus : array_like, optional
            The quantiles; by default 0.05, 0.10, ..., 0.95.
        cov_type, cov_kwds, use_t, seed, progress, jackknife
            As for `fit`.

        Returns
        -------
        ZQRProcess

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> zqr("bmi ~ age", datasets.load_bmi()).fit_process([0.25, 0.75]).params.shape
        (2, 3)
        """
        spec = self._spec
        taus = check_taus(np.arange(1, 20) / 20 if taus is None else taus)
        jackknife = check_jackknife(spec, jackknife)
        steps = track(taus, "Quantiles", progress)
        if spec.partitions:
            found, whole = fit_partitioned(spec, steps, cov_type, cov_kwds, use_t)
            return ZQRProcess([self._results_class(self, fit) for fit in found], whole)
        rule = spec.covariance_rule(cov_type, cov_kwds, seed, progress)
        estimator = spec.estimator()
        fits = (fit_quantile(spec, estimator, tau, rule, use_t, jackknife) for tau in steps)
        joint = Linearisation(rule)
        results = [self._results_class(self, joint.add(fit)) for fit in fits]
        return ZQRProcess(results, joint.joint())
