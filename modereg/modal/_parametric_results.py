"""The results of parametric mode regression."""

import copy
import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from scipy import special, stats

from ..base._errors import DataError, InferenceWarning, NotAvailableError, warn
from ..base._partitions import lazy_series
from ..base._prediction import Prediction
from ..base._regularized import Regularized
from ..base._resample import generator
from ..base._results import Results
from ..base._sample import Sample
from ..base._summary import Facts, number
from ..base._table import is_dask
from ..base._typing import Array, Seed
from ._diagnostics import average_density, qq_table
from ._interval import probability
from ._links import link_label
from ._margins import MarginalEffects, marginal_effects

if TYPE_CHECKING:
    from ._parametric import ParametricMode


class _LikelihoodRatio(NamedTuple):
    statistic: float
    pvalue: float
    df: int


class ParametricModeResults(Results):
    """The results of `GammaMode` and `ParametricMode`; see also `Results`.

    ``params`` holds the coefficients of the mode, ``log_phi`` and the other coefficients of the
    precision, and then any shape parameter.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> round(gammamode("bmi ~ age + sex", datasets.load_bmi()).fit().phi, 2)
    17.12
    """

    model: "ParametricMode"
    _title = "Mode Regression Results"

    @property
    def _constant_precision(self) -> bool:
        return "precision" not in self.model._layout.names

    @property
    def _extra(self) -> list[Array]:
        """The coefficients of log phi, and the shapes."""
        shapes = len(self.model._likelihood.family.shape_names)
        return np.split(self._params, [self.model._k_exog, len(self._params) - shapes])[1:]

    def _on(self, sample: Sample) -> Self:
        """This result, on the rows of one partition."""
        twin = copy.copy(self)
        twin.model = self.model._on(sample)
        return twin

    def _light(self) -> Self:
        """A copy without rows, to send to Dask workers."""
        twin = copy.copy(self)
        twin.remove_data()
        return twin

    def _lazy(self, task: Callable[[Self], Any]) -> Any:
        """A per-row result of a fit to a Dask frame, as a Dask Series."""
        assert self.model._partitions is not None
        light = self._light()
        return self.model._partitions.lazy(lambda sample: task(light._on(sample)))

    @property
    def fittedvalues(self) -> Any:
        """The fitted mode of each row; lazy for a Dask frame, and None after `remove_data`."""
        return self.predict() if self.model._partitions else super().fittedvalues

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`."""
        return self._lazy(lambda part: part.resid) if self.model._partitions else super().resid

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Predict the mode; see `Results.predict`. A Dask frame gives a lazy Series."""
        if is_dask(exog):
            light = self._light()
            return lazy_series(exog, lambda frame: light.predict(frame, transform))
        if exog is None and self.model._partitions:
            return self._lazy(lambda part: part.predict())
        return super().predict(exog, transform)

    @property
    def phi(self) -> Any:
        """The precision: a number, or a value for each row if it has regressors."""
        if self._constant_precision:
            return float(np.exp(self._extra[0][0]))
        if self.model._partitions:
            return self._lazy(lambda part: part.phi)
        matrix, index = self.model._new_matrix(None, name="precision")
        return self._by_row(np.exp(matrix @ self._extra[0]), index)

    def get_distribution(
        self, exog: Any = None, transform: bool = True, precision: Any = None
    ) -> Any:
        """The fitted distribution of each row, before any truncation or censoring.

        Parameters
        ----------
        exog, transform
            As for `predict`.
        precision : array_like, optional
            The new rows of the precision's matrix, for a model built from arrays.

        Returns
        -------
        scipy.stats frozen distribution

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> fit = gammamode("bmi ~ age", datasets.load_bmi()).fit()
        >>> fit.get_distribution({"age": [40]}).sf(30).round(2)
        array([0.46])
        """
        gamma, shapes = self._extra
        mode = self.model._response(self.model._new_matrix(exog, transform)[0] @ self._beta)
        if self._constant_precision:
            matrix = np.ones((1, 1))
        elif exog is None or (transform and self.model._layout.formula):
            matrix = self.model._new_matrix(exog, name="precision")[0]
        elif precision is None:
            raise DataError("The precision has regressors; pass their new rows as precision=.")
        else:
            matrix = np.asarray(precision, dtype=float).reshape(len(mode), -1)
            if matrix.shape[1] == len(gamma) - 1:
                matrix = np.column_stack([np.ones(len(mode)), matrix])
        return self.model._likelihood.family.distribution(mode, np.exp(matrix @ gamma), *shapes)

    def get_prediction(self, exog: Any = None, transform: bool = True) -> Prediction:
        """Predict the mode with intervals; see `Results.get_prediction`.

        The range of a new observation is added when `exog` has the precision's variables.
        """
        prediction = super().get_prediction(exog, transform)
        try:
            law = self.get_distribution(exog, transform)
        except DataError:
            return prediction
        prediction._observation_interval = lambda alpha: np.column_stack(law.interval(1 - alpha))
        return prediction

    def quantile_residuals(self, seed: Seed = None) -> Any:
        """Residuals that are standard normal if the model is right (Dunn and Smyth 1996).

        They allow for truncation. A censored row gets a random draw from beyond its value.

        Parameters
        ----------
        seed : int or Generator, optional
            The seed of those draws.

        Returns
        -------
        Series or ndarray

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> fit = gammamode("bmi ~ age", datasets.load_bmi()).fit()
        >>> print(fit.quantile_residuals().std().round(2))
        1.0
        """
        if self.model._partitions:
            root = int(generator(seed).integers(2**32))
            # Each partition draws from a stream of its own, keyed by its data.
            return self._lazy(
                lambda part: part.quantile_residuals(root + zlib.crc32(part.model.endog.tobytes()))
            )
        likelihood, rows = self.model._likelihood, self.model._rows
        family, y = likelihood.family, rows.y[:, None]
        lower, upper = rows.bounds(family)
        with np.errstate(all="ignore"):
            own = likelihood.row_parameters(self._params, rows)
            below = probability(family, lower, np.minimum(upper, y), own)
            above = probability(family, np.maximum(lower, y), upper, own)
        total = below + above
        if rows.censored is not None:
            moved = above * generator(seed).uniform(size=len(above)) * rows.censored
            below, above = below + moved, above - moved
        size = special.ndtri(np.maximum(np.minimum(below, above) / total, 1e-300))
        return self._by_row(np.where(below < above, size, -size), self.model._sample.row_labels)

    @property
    def resid_quantile(self) -> Any:
        """The same as ``quantile_residuals()``."""
        return self.quantile_residuals()

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: dict[Any, float] | None = None,
        dummy: bool = False,
        count: bool = False,
    ) -> MarginalEffects:
        """The effect of each column of the design on the mode, with delta-method errors.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Average the effects over the rows, or take them at one point.
        method : {"dydx", "eyex", "dyex", "eydx"}
            A derivative, an elasticity or a semi-elasticity.
        atexog : dict, optional
            Values at which to hold columns, by name or position.
        dummy : bool
            For a 0/1 column, give the change from the base level, not the derivative.
        count : bool
            For another whole-number column, give the mean change for a step of one.

        Returns
        -------
        MarginalEffects

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> fit = gammamode("bmi ~ age + sex", datasets.load_bmi()).fit()
        >>> fit.get_margeff(dummy=True).margeff.round(2)
        array([-0.85, -0.  ])
        """
        return marginal_effects(self, at, method, atexog or {}, dummy, count)

    def compare_lr_test(self, restricted: "ParametricModeResults") -> tuple[float, float, int]:
        """Test a nested fit against this one by the likelihood ratio.

        The test assumes the right family and independent, unweighted rows, whatever the
        `cov_type`. `wald_test` needs none of these.

        Parameters
        ----------
        restricted : ParametricModeResults
            A fit of the same rows with fewer parameters.

        Returns
        -------
        statistic, pvalue, df

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> data = datasets.load_bmi()
        >>> full = gammamode("bmi ~ age + sex", data, precision="age + sex").fit()
        >>> round(full.compare_lr_test(gammamode("bmi ~ age + sex", data).fit())[0], 1)
        154.4
        """
        if isinstance(self, Regularized) or isinstance(restricted, Regularized):
            raise NotAvailableError("The likelihood ratio test does not hold for penalised fits.")
        df = self._free - restricted._free
        if df <= 0:
            raise ValueError("The restricted fit must have fewer parameters than this one.")
        self.model._check_nests(restricted.model)
        if "weights" in self.model._layout.sources or self.cov_type in ("cluster", "HAC"):
            warn(
                "The likelihood ratio is not chi-squared with sampling weights or dependent "
                "rows. Use wald_test.",
                InferenceWarning,
            )
        statistic = max(2 * (self.llf - restricted.llf), 0.0)
        return _LikelihoodRatio(statistic, float(stats.chi2.sf(statistic, df)), df)

    def plot_qq(self, alpha: float = 0.05, seed: Seed = None, ax: Any = None) -> Any:
        """Plot the quantile residuals against normal quantiles, with a pointwise envelope.

        The envelope is exact for known parameters, and so a little wide for estimated ones.

        Parameters
        ----------
        alpha : float
            Each point leaves the envelope with this probability if the model is right.
        seed : int or Generator, optional
            As for `quantile_residuals`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> figure = gammamode("bmi ~ age", datasets.load_bmi()).fit().plot_qq()
        """
        from ..plots import _modal

        shown = self._on(self.model._shown_sample)
        table = qq_table(np.asarray(shown.quantile_residuals(seed)), shown.model.weights, alpha)
        return _modal.qq(table, f"{self.model.family} family", alpha, ax)

    def plot_density(self, ax: Any = None) -> Any:
        """Plot the fitted density over the data, with its mode, median and mean marked.

        The density is the average of the rows' fitted densities, within any truncation.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from modereg import datasets, gammamode
        >>> figure = gammamode("bmi ~ age", datasets.load_bmi()).fit().plot_density()
        """
        from ..plots import _modal

        model = self.model._on(self.model._shown_sample)
        curve, marks = average_density(model._likelihood, self._params, model._rows)
        data = "data (some censored)" if model._censored else "data"
        labels = (model._layout.response, data, f"fitted {model.family}")
        return _modal.density(model.endog, model.weights, curve, marks, labels, ax)

    def _facts(self) -> Facts:
        model, sources = self.model, self.model._layout.sources
        facts = [("Method", "Maximum likelihood"), ("Family", model.family)]
        facts.append(("Link", link_label(model._link)))
        facts.append(("Precision phi", number(self.phi) if self._constant_precision else "varies"))
        if "lower" in sources or "upper" in sources:
            ends = (sources.get(end, "none") for end in ("lower", "upper"))
            facts.append(
                ("Truncation", " to ".join("by row" if e is None else str(e) for e in ends))
            )
        if "censored" in sources:
            facts.append(("Censored Rows", str(model._censored)))
        return facts

    def _untested(self) -> set[str]:
        return {"log_phi"}


class RegularizedModeResults(Regularized, ParametricModeResults):
    """The results of `ParametricMode.fit_regularized`; see also `Regularized`.

    The log-likelihood is that of the penalised estimates. Marginal effects are the refit's.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> model = gammamode("bmi ~ age + sex + smoking", datasets.load_bmi())
    >>> figure = model.fit_regularized("bic").plot_path()
    """
