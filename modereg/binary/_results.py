"""The results of binary quantile regression, at one quantile and over several."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._docs import documented
from .._errors import Remark
from .._options import check_choice, check_number
from .._typing import Array
from ..base._fit import CORRECTION_NOTE
from ..base._results import Results, from_fit
from ..base._solution import population_of, rows_of
from ..base._summary import Facts, number
from ..data._table import by_row
from ..effects._average import effect_table
from ..effects._prediction import Predictor
from ..inference._intervals import Fieller, Reference, Wald
from ..process._process import Process
from ..selection._selection import Regularized
from ._probability import ChoiceProbability
from ._specification import BinarySpecification


@documented()
class BinaryQRResults(Results, tag="BinaryQRResults"):
    """The results of `BinaryQR`; see also `Results`.

    ``fittedvalues`` is the latent quantile, and ``resid`` the outcome less the predicted
    choice. If the quantile is not identified, ``converged`` is false and the standard errors
    are NaN.

    Attributes
    ----------
    tau, bandwidth, method, debias
        The settings of the fit.
    params_corrected
        The bias-corrected estimates, to which errors, tests and intervals belong. ``bse`` and
        ``cov_params`` use the delta method, but tests and intervals use Fieller's.
    inference : str
        "robust", or "conventional" if `params_corrected` is just ``params``.
    normalize : str
        The regressor whose coefficient is fixed.
    sign : int
        That coefficient.
    objective : float
        The least loss found; with `debias`, at the smaller of its two bandwidths.
    local_minima : DataFrame
        The coefficients and ``objective`` of each minimum that the search met, the best first.

    Notes
    -----
    The corrected estimate maximises the smoothed score of Horowitz (1992) and Kordas (2006)::

        sum_i w_i (y_i - 1 + tau) Phi(x_i' b / h),

    and takes one Newton step with a fourth-order kernel. Only then is b divided by the
    normalised coefficient, so each interval is Fieller's (1954) for a ratio.

    References
    ----------
    {binary_paper}
    Section 2, for the uncorrected estimators.

    Examples
    --------
    >>> from modereg import binaryqr, datasets
    >>> fit = binaryqr("auto ~ cars + dcost", datasets.load_mode_choice()).fit()
    >>> fit.predict({"cars": [0, 2], "dcost": [0, 0]}, which="class").tolist()
    [0, 1]
    """

    _spec: BinarySpecification
    _title = "Binary Quantile Regression Results"

    tau: float = from_fit("options.tau")
    method: str = from_fit("options.method")
    debias: bool = from_fit("options.debias")
    inference: str = from_fit("inference")
    bandwidth: float | None = from_fit("bandwidth")
    normalize: str = from_fit("normalize")
    sign: int = from_fit("sign")
    objective: float = from_fit("objective")
    local_minima: pd.DataFrame = from_fit("local_minima")

    def _cautions(self) -> list[Remark]:
        corrected = [CORRECTION_NOTE, *self._bias_remarks()] if self.inference == "robust" else []
        return [*corrected, *map(Remark.note, self._scale_notes())]

    @property
    def _inference(self) -> Wald:
        if self._fit.scale_gradient is None:
            return super()._inference
        return Fieller(self._center, self._cov, self._reference, self._fit.scale_gradient)

    def _quantity(self) -> str:
        return f"latent quantile {self.tau:g}"

    def _meaning(self) -> str:
        return (
            f"A coefficient is the change in the {self.tau:.3g} quantile of the latent variable "
            f"behind {self._layout.response}, for a unit more of its column."
        )

    def _has_rival(self) -> bool:
        """Whether a minimum within half a row's loss of the best lies outside the intervals."""
        table = self.local_minima.to_numpy()
        minima = table[:, :-1]
        losses = table[:, -1]
        rivals = minima[1:][losses[1:] < losses[0] + 0.5]
        return bool((np.abs(rivals - minima[0]) > 2 * self._errors).any())

    def _scale_notes(self) -> Iterator[str]:
        if self._spec.unit_length:
            yield "The coefficients have length one, so they depend on the units of the columns."
        else:
            yield f"Coefficients are in units of the effect of {self.normalize}."
        if self.method == "score" or (self._spec.unit_length and self.inference == "robust"):
            return
        if self.inference == "robust":
            yield (
                "Each is a ratio to that effect, so its interval is Fieller's: not symmetric, and "
                f"unbounded if {self.normalize} may have no effect near the boundary. The test "
                "statistic is the critical value at which the interval reaches zero."
            )
            return
        if not self.debias and self._has_rival():
            yield (
                "Another local minimum fits almost as well and lies outside these intervals; see "
                "local_minima, and prefer cov_type='bootstrap'."
            )
        if self.converged and (self.method == "slaws" or not self.debias):
            extent = "correct only part of the" if self.debias else "ignore"
            yield (
                f"The intervals {extent} smoothing bias, and can cover less than they claim. For "
                "inference use the default, inference='robust'."
            )

    @property
    def resid(self) -> Any:
        """The outcome less the predicted choice; None after `remove_data`."""
        return None if self.model.endog is None else self.model.endog - self.predict(which="class")

    @documented()
    def predict(self, exog: Any = None, transform: bool = True, which: str = "quantile") -> Any:
        """Predict the latent quantile, or the 0/1 choice.

        Parameters
        ----------
        {new_exog, transform}
        which : {"quantile", "class"}
            The choice is 1 where the probability of a 1 is at least ``1 - tau``.
        """
        latent = super().predict(exog, transform)
        if check_choice("which", which, ("quantile", "latent", "linear", "class")) != "class":
            return latent
        choice = (latent >= 0).astype(int)
        return choice + np.where(np.isnan(latent), np.nan, 0) if np.isnan(latent).any() else choice

    def _facts(self) -> Facts:
        zero, one = self._layout.classes or (0, 1)
        return [
            ("Outcome 1 Is", f"{one} (against {zero})"),
            ("Method", self.method + ", debiased" * self.debias),
            ("Quantile (tau)", f"{self.tau:g}"),
            ("Bandwidth", "none" if self.bandwidth is None else number(self.bandwidth)),
            (
                "Normalised On",
                "length 1" if self._spec.unit_length else f"{self.normalize} = {self.sign:+d}",
            ),
            ("Objective", f"{self.objective:.4f}"),
            ("Other Local Minima Found", str(len(self.local_minima) - 1)),
        ]


@documented()
class RegularizedBinaryQRResults(Regularized, BinaryQRResults, tag="RegularizedBinaryQRResults"):
    """The results of `BinaryQR.fit_regularized`; see `Regularized` and `BinaryQRResults`.

    Notes
    -----
    ``params`` minimises::

        objective(b) / n + alpha sum_j |b_j| / |b_j unpenalised|.

    References
    ----------
    {binary_paper}
    Equation 15.

    Examples
    --------
    >>> from modereg import binaryqr, datasets
    >>> model = binaryqr("auto ~ cars + divtt + dcost", datasets.load_mode_choice())
    >>> figure = model.fit_regularized("bic").plot_path()
    """

    def _facts(self) -> Facts:
        return super()._facts()[:-1]  # The path keeps no list of minima.


@documented()
class BinaryQRProcess(Process, tag="BinaryQRProcess"):
    """Fits of `BinaryQR` at several quantiles; see also `Process`.

    Notes
    -----
    Together the quantiles give the probability of a 1 (Kordas 2006)::

        P(y = 1 | x) = 1 - tau,    at the tau for which x' b(tau) = 0.

    References
    ----------
    {binary_paper}

    Examples
    --------
    >>> from modereg import binaryqr, datasets
    >>> model = binaryqr("auto ~ cars + dcost", datasets.load_mode_choice())
    >>> figure = model.fit_process([0.1, 0.25, 0.5]).plot()
    """

    def _on_one_scale(self, params: pd.DataFrame) -> Array:
        """Quantiles compare only if one coefficient is the same in all of them."""
        values = params.to_numpy()
        return values / np.abs(values[:, [self._spec.fixed_position]])

    @documented(Results.average_effects)
    def average_effects(
        self,
        variables: Any = None,
        by: Any = None,
        alpha: float = 0.05,
        data: Any = None,
        weights: Any = None,
        offset: None = None,
    ) -> pd.DataFrame:
        """The average effect of each variable on the probability of a 1.

        The probability comes from the corrected estimates at the taus that are identified, and is
        interpolated between them on the logit scale. The errors are by the delta method, from the
        joint covariance.

        Parameters
        ----------
        {variables, by, alpha, data, weights}

        Examples
        --------
        >>> from modereg import binaryqr, datasets
        >>> model = binaryqr("auto ~ cars + dcost", datasets.load_mode_choice())
        >>> model.fit_process([0.1, 0.25, 0.5]).average_effects().index.tolist()
        ['cars', 'dcost']
        """
        check_number("alpha", alpha, 0, 1)
        if offset is not None:
            raise ValueError("A binary model takes no offset.")
        taus = [tau for tau in self.results if tau not in self._doubtful()]
        if len(taus) < 2:
            raise ValueError(
                f"Choice probabilities need at least two identified taus; there are {len(taus)}."
            )
        if self._spec.unit_length:
            raise ValueError(
                "Effects on the probability need a fixed coefficient, not normalize='norm'."
            )
        coefficients = self.params_corrected.loc[taus].to_numpy()
        predictor = Predictor(coefficients, ChoiceProbability(special.logit(taus)))
        averages = population_of(self._spec, data, by, weights).effects(predictor, variables)
        reference = Reference(self._first.use_t, self._first.df_resid_inference)
        inference = Wald(
            coefficients.ravel(), self.cov_params().loc[taus, taus].to_numpy(), reference
        )
        estimands = inference.delta_method(averages.estimates, averages.gradient)
        return effect_table(averages.labels, estimands, inference, alpha)

    @documented()
    def predict_proba(self, exog: Any = None, transform: bool = True, bounds: bool = False) -> Any:
        """The probability of a 1: one less the tau at which the latent quantile is zero.

        This is Kordas's (2006) estimate. Each row's quantiles are sorted first, so it is
        monotone even where they cross, and it is interpolated between the fitted taus. Beyond
        the first or last it is the middle of the range that is left, so fit a fine grid.

        Parameters
        ----------
        {new_exog, transform}
        bounds : bool
            Whether to add ``lower`` and ``upper``: what the grid of taus alone implies. They
            are not a confidence interval.

        Returns
        -------
        Series or ndarray, or a DataFrame with `bounds`

        Examples
        --------
        >>> from modereg import binaryqr, datasets
        >>> model = binaryqr("auto ~ cars + dcost", datasets.load_mode_choice())
        >>> model.fit_process([0.1, 0.25, 0.5]).predict_proba({"cars": [3], "dcost": [50]}).tolist()
        [0.95]
        """
        new = rows_of(self._spec, exog, transform)
        index = new.labels
        latent = np.sort(Predictor(self._on_one_scale(self.params)).linear(new).T, axis=1)
        rows = np.arange(len(latent))
        # The latent quantile crosses zero after this many of the taus.
        negative = (latent < 0).sum(axis=1)
        below = latent[rows, np.maximum(negative - 1, 0)]
        above = latent[rows, np.minimum(negative, len(self.taus) - 1)]
        share = np.divide(-below, above - below, out=np.full(len(rows), 0.5), where=above > below)
        edges = np.concatenate([[0], self.taus, [1]])
        upper = 1 - edges[negative]
        lower = 1 - edges[negative + 1]
        table = np.array([upper - share * (upper - lower), lower, upper])
        table[:, np.isnan(latent[:, 0])] = np.nan
        if bounds:
            return pd.DataFrame(table.T, index, ["probability", "lower", "upper"])
        return by_row(table[0], index)
