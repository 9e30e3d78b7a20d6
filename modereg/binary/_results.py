"""The results of binary quantile regression, at one quantile and over several."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._docs import documented
from .._errors import Kind, Remark, listing
from .._options import check_choice, check_number
from .._typing import Array
from ..base._fit import CORRECTION_NOTE
from ..base._maketables import Column, with_intervals
from ..base._reporting import AverageRequest
from ..base._results import Results, from_fit
from ..base._solution import rows_of
from ..base._summary import Facts, number
from ..data._table import by_row
from ..effects._prediction import Predictor
from ..effects._scales import on_scale
from ..inference._intervals import Fieller, Reference, Wald, estimate_table
from ..process._process import Process
from ..selection._selection import Regularized
from ._estimation import BinaryFit
from ._inversion import ScoreInversion
from ._probability import ChoiceProbability
from ._specification import BinarySpecification


@documented()
class BinaryQRResults(Results, tag="BinaryQRResults"):
    """The results of `BinaryQR`; see also `Results`.

    ``fittedvalues`` is the conditional quantile of the latent variable, and ``resid`` is the
    outcome minus the predicted choice. If the quantile is not identified, ``converged`` is false
    and the standard errors are NaN.

    Attributes
    ----------
    tau, bandwidth, method, debias
        The settings of the fit.
    params_corrected
        The bias-corrected estimates, on which standard errors, tests and confidence intervals are
        based. ``bse`` and ``cov_params`` use the delta method, but the tests and confidence
        intervals of single coefficients do not use them.
    inference : str
        The method that was used: "inversion", "robust", or "conventional" if `params_corrected`
        equals ``params``.
    normalize : str
        The regressor whose coefficient is fixed.
    sign : int
        The value of the normalised coefficient, +1 or -1.
    objective : float
        The smallest loss found. With `debias`, it is the loss at the smaller of the two bandwidths.
    local_minima : DataFrame
        The coefficients and ``objective`` of each local minimum found, best first.

    Notes
    -----
    The corrected estimate maximises the smoothed score of Horowitz (1992) and Kordas (2006)::

        sum_i w_i (y_i - 1 + tau) Phi(x_i' b / h),

    and then takes one Newton step with a fourth-order kernel. Only afterwards is b divided by the
    normalised coefficient. By default, a coefficient's confidence interval spans the values that a
    restricted score test does not reject. Intervals for combinations of several coefficients, such
    as predictions, are Fieller's (1954) intervals for a ratio.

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
    _fit: BinaryFit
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
        scale_notes = list(map(Remark.note, self._scale_notes()))
        if self.inference == "conventional":
            return scale_notes
        # With weak regressors most samples have this bias, and it leaves the intervals valid.
        bias_notes = [Remark.note(remark.text) for remark in self._bias_remarks()]
        return [CORRECTION_NOTE, *bias_notes, *scale_notes, *self._set_remarks()]

    def _set_remarks(self) -> Iterator[Remark]:
        """Remarks on 95% confidence sets that are unbounded or in pieces."""
        fit = self._fit
        if np.isinf(self._intervals(0.05)).any():
            text = (
                "The 95% confidence intervals are unbounded, because the normalised regressor "
                f"{self.normalize!r} has no statistically significant effect near the decision "
                "boundary. The other effects are measured relative to it, so their large p-values "
                "do not mean that they are zero."
            )
            if fit.stronger is None:
                yield Remark.note(f"{text} A logit or probit model can test them.")
            else:
                kind = Kind.DOUBT if self._spec.is_default else Kind.NOTE
                yield Remark(kind, f"{text} Use normalize={fit.stronger!r}, which is significant.")
        criticals = self._reference.of(np.eye(len(self._names))).critical(0.05)
        criticals = np.broadcast_to(criticals, len(self._names))
        split = [j for j, own in (fit.profiles or {}).items() if own.is_in_pieces(criticals[j])]
        if split:
            yield Remark.note(
                f"The 95% confidence set of {listing(self._names[j] for j in split)} is in several "
                "pieces. The interval and the p-value refer to the shortest interval that contains "
                "them all, which is conservative."
            )

    @property
    def _inference(self) -> Wald:
        fit = self._fit
        if fit.scale_gradient is None:
            return super()._inference
        fieller = (self._center, self._cov, self._reference, fit.scale_gradient)
        if not fit.profiles:
            return Fieller(*fieller)
        return ScoreInversion(*fieller, fit.profiles, self._layout.constant)

    def _table_column(self) -> Column:
        column = super()._table_column()
        return column if self._fit.scale_gradient is None else with_intervals(column)

    def _quantity(self) -> str:
        return f"latent quantile {self.tau:g}"

    def _meaning(self) -> str:
        return (
            f"A coefficient is the change in the conditional {self.tau:.3g} quantile of the latent "
            f"variable behind {self._layout.response} for a one-unit increase in the regressor."
        )

    def _has_rival(self) -> bool:
        """Whether a local minimum within 0.5 of the best loss is over two standard errors away."""
        table = self.local_minima.to_numpy()
        minima = table[:, :-1]
        losses = table[:, -1]
        rivals = minima[1:][losses[1:] < losses[0] + 0.5]
        return bool((np.abs(rivals - minima[0]) > 2 * self._errors).any())

    def _scale_notes(self) -> Iterator[str]:
        if self._spec.unit_length:
            yield (
                "The coefficient vector is normalised to length one, so it depends on the units "
                "of the regressors."
            )
        else:
            yield f"Coefficients are measured relative to the effect of {self.normalize}."
        if self.method == "score" or (self._spec.unit_length and self.inference == "robust"):
            return
        if self.inference == "inversion":
            yield (
                "Each test is a score test, and each confidence interval spans the values that it "
                "does not reject. Neither uses the standard error, so the test statistic is not "
                "coef / std err. Report the intervals."
            )
            return
        if self.inference == "robust":
            yield (
                "Because each coefficient is a ratio, its confidence interval uses Fieller's "
                "method. The interval is asymmetric, and is unbounded if the effect of "
                f"{self.normalize} near the decision boundary is not statistically significant. "
                "The test statistic is not coef / std err; it is significant exactly when the "
                "interval excludes zero."
            )
            return
        if not self.debias and self._has_rival():
            advice = ", and use cov_type='bootstrap'" * (self.cov_type != "bootstrap")
            yield (
                "Another local minimum fits almost as well and lies outside these confidence "
                f"intervals, so they understate the uncertainty. See fit.local_minima{advice}."
            )
        if self.converged and (self.method == "slaws" or not self.debias):
            extent = "correct only part of the" if self.debias else "ignore the"
            yield (
                f"The confidence intervals {extent} smoothing bias, and may have less than nominal "
                "coverage. For inference, use the default, inference='inversion'."
            )

    @property
    def resid(self) -> Any:
        """The outcome minus the predicted choice; None after `remove_data`."""
        return None if self.model.endog is None else self.model.endog - self.predict(which="class")

    @documented()
    def predict(self, exog: Any = None, transform: bool = True, which: str = "quantile") -> Any:
        """Predict the conditional quantile of the latent variable, or the 0/1 choice.

        Parameters
        ----------
        {new_exog, transform}
        which : {"quantile", "class"}
            The quantity to predict. The predicted choice ("class") is 1 where the probability of a
            1 is at least ``1 - tau``.
        """
        latent = super().predict(exog, transform)
        if check_choice("which", which, ("quantile", "latent", "linear", "class")) != "class":
            return latent
        choice = (latent >= 0).astype(int)
        return choice + np.where(np.isnan(latent), np.nan, 0) if np.isnan(latent).any() else choice

    def _facts(self) -> Facts:
        zero, one = self._layout.classes or (0, 1)
        return [
            ("Outcome Coded 1", f"{one} (versus {zero})"),
            ("Method", self.method + ", debiased" * self.debias),
            ("Quantile (tau)", f"{self.tau:g}"),
            ("Bandwidth", "none" if self.bandwidth is None else number(self.bandwidth)),
            (
                "Normalisation",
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
        return super()._facts()[:-1]  # The lasso path does not record local minima.


@documented()
class BinaryQRProcess(Process, tag="BinaryQRProcess"):
    """Fits of `BinaryQR` at several quantiles; see also `Process`.

    Notes
    -----
    Together the quantiles give the probability of a 1 (Kordas 2006)::

        P(y = 1 | x) = 1 - tau,    at the tau for which x' b(tau) = 0.

    ``average_effects`` and ``average_predictions`` refer to this probability. They use the
    bias-corrected estimates at the identified quantiles, and interpolate between them on the logit
    scale. Their standard errors use the delta method and the joint covariance across quantiles.

    References
    ----------
    {binary_paper}

    Examples
    --------
    >>> from modereg import binaryqr, datasets
    >>> model = binaryqr("auto ~ cars + dcost", datasets.load_mode_choice())
    >>> process = model.fit_process([0.1, 0.25, 0.5])
    >>> figure = process.plot()
    >>> process.average_effects().index.tolist()
    ['cars', 'dcost']
    """

    _spec: BinarySpecification

    def _on_one_scale(self, params: pd.DataFrame) -> Array:
        """Rescale so that the normalised coefficient is the same at every quantile."""
        values = params.to_numpy()
        return values / np.abs(values[:, [self._spec.fixed_position]])

    def _average_table(self, request: AverageRequest, alpha: float) -> pd.DataFrame:
        check_number("alpha", alpha, 0, 1)
        if request.offset is not None:
            raise ValueError("A binary model takes no offset.")
        taus = [tau for tau in self.results if tau not in self._doubtful()]
        if len(taus) < 2:
            raise ValueError(
                f"Choice probabilities need at least two identified taus; there are {len(taus)}. "
                "Refit with more taus near the share of zeros in the outcome."
            )
        if self._spec.unit_length:
            raise ValueError(
                "Marginal effects on the probability need a fixed coefficient, not "
                "normalize='norm'. Refit with normalize set to a continuous regressor."
            )
        coefficients = self.params_corrected.loc[taus].to_numpy()
        probability = ChoiceProbability(special.logit(taus))
        predictor = Predictor(coefficients, on_scale(probability, self._spec.layout, request.scale))
        averages = request.averages(request.population(self._spec), predictor)
        reference = Reference(self._first.use_t, self._first.df_resid_inference)
        inference = Wald(
            coefficients.ravel(), self.cov_params().loc[taus, taus].to_numpy(), reference
        )
        estimands = inference.delta_method(averages.estimates, averages.gradient)
        return estimate_table(request.quantity, averages.labels, estimands, inference, alpha)

    @documented()
    def predict_proba(self, exog: Any = None, transform: bool = True, bounds: bool = False) -> Any:
        """Predict the probability that the outcome is 1.

        The probability is one minus the tau at which the latent quantile is zero (Kordas 2006).
        Each observation's fitted quantiles are sorted first, so the estimate is monotone even where
        they cross, and tau is interpolated between the fitted values. Beyond the first or last
        fitted tau, the estimate is the midpoint of the remaining range, so fit a fine grid of
        quantiles.

        Parameters
        ----------
        {new_exog, transform}
        bounds : bool
            Whether to add the columns ``lower`` and ``upper``: the bounds on the probability
            implied by the grid of taus, without interpolation. They are not a confidence interval.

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
