"""The posterior of a Bayesian quantile regression, at one quantile and at several."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..._docs import documented
from ..._errors import NotAvailableError, UntestableError
from ..._options import check_choice
from ...base._solution import rows_of
from ...base._summary import Cells
from ...data._table import by_row
from ...effects._prediction import Prediction
from ...inference._diagnostic import pvalue_text, statistic_text
from ...process._process import Process
from .._posterior import PosteriorResults, arviz_names
from ._boundary import BoundaryTest
from ._choice import Choices
from ._specification import BayesQRSpecification


@documented()
class BayesQRResults(PosteriorResults, tag="BayesQRResults"):
    """The results of `BayesQR`; see also `PosteriorResults`.

    For a continuous response, ``params`` holds the coefficients, ``tau`` if it was estimated, and
    ``sigma``. For a binary one, it holds the coefficients of the latent quantile. Predictions,
    marginal effects and their plots then refer to the probability of a 1.

    Notes
    -----
    The draws are from::

        p(beta | y) proportional to prior(beta) likelihood(beta),

    where a calibrated likelihood is first shifted and rescaled to match a frequentist estimate and
    its sandwich covariance.

    References
    ----------
    {binary_paper}
    Table 3 has the binary model.

    Examples
    --------
    >>> from modereg import bayesqr, datasets
    >>> fit = bayesqr("auto ~ cars + dcost", datasets.load_mode_choice(), binary=True).fit(0.5)
    >>> fit.get_prediction({"cars": [1], "dcost": [0]}).summary_frame().round(1)
       predicted   se  ci_lower  ci_upper
    0        0.9  0.0       0.9       0.9
    """

    _spec: BayesQRSpecification
    _title = "Bayesian Quantile Regression Results"
    _untested = ("tau", "sigma")

    @property
    def tau(self) -> float:
        """The quantile: the given one, or its posterior mean."""
        return self._spec.tau or float(self._params[self._spec.k_exog])

    @property
    def sigma(self) -> float:
        """The posterior mean of the scale, which is one in the binary model."""
        return 1.0 if self._spec.is_binary else float(self._params[-1])

    @documented()
    def predict(
        self, exog: Any = None, transform: bool = True, offset: Any = None, which: Any = None
    ) -> Any:
        """Predict the quantile, or the probability of a 1, at the posterior mean.

        Parameters
        ----------
        {new_exog, transform, new_offset}
        which : {"probability", "latent", "class"}, optional
            For a binary response: the probability of a 1 (the default), the latent quantile, or 1
            where that quantile is at least zero and 0 elsewhere.
        """
        if which is not None and not self._spec.is_binary:
            raise ValueError("which= is only for a model with binary=True.")
        which = check_choice("which", which or "probability", ("probability", "latent", "class"))
        if which == "probability":
            return self._fit.solution.predict(exog, transform, offset=offset)
        rows = rows_of(self._spec, exog, transform, offset=offset)
        (latent,) = self._fit.solution.predictor.linear(rows)
        return by_row(latent if which == "latent" else np.heaviside(latent, 1), rows.labels)

    @documented()
    def get_prediction(
        self, exog: Any = None, transform: bool = True, offset: Any = None
    ) -> Prediction:
        """Predict the quantile, or the probability of a 1, with credible intervals.

        Parameters
        ----------
        {new_exog, transform, new_offset}
        """
        return self._prediction(rows_of(self._spec, exog, transform, offset=offset))

    def test_boundary(self) -> BoundaryTest:
        """Test that the probability of a 1 is ``1 - tau`` where the fitted latent quantile is zero.

        That holds at the true coefficients whatever the disturbances are. A rejection means that
        the asymmetric Laplace model biases the coefficients, and `binaryqr` should be used.

        Examples
        --------
        >>> from modereg import bayesqr, datasets
        >>> model = bayesqr("auto ~ cars + dcost", datasets.load_mode_choice(), binary=True)
        >>> model.fit(0.5).test_boundary().pvalue > 0.05
        True
        """
        test = self._fit.boundary_test
        if test is None:
            raise NotAvailableError("test_boundary is only for a model with binary=True.")
        if isinstance(test, str):
            raise UntestableError(test)
        return test

    def to_arviz(self, log_likelihood: bool = True) -> Any:
        """The draws in ArviZ's form; see `BayesModeResults.to_arviz`.

        Parameters
        ----------
        log_likelihood : bool
            For a binary model that is not calibrated: whether to add the log-likelihood of each
            observation at each draw, which ``arviz.loo`` needs.

        Examples
        --------
        >>> from modereg import bayesqr, datasets
        >>> bayesqr("bmi ~ sex", datasets.load_bmi()).fit(0.5).to_arviz().posterior["sigma"].shape
        (4, 1000)
        """
        spec = self._spec
        is_likelihood = spec.is_binary and not spec.options["calibrate"] and spec.source.in_memory
        if not (log_likelihood and is_likelihood):
            return self._to_arviz({})
        y, (name,) = spec.sample.endog, arviz_names([spec.layout.response])
        logs = {name: Choices.of(spec.sample.exog, y, self.tau).logs(self._table)}
        return self._to_arviz({"log_likelihood": logs, "observed_data": {name: y.copy()}})

    def _quantity(self) -> str:
        if self._spec.is_binary:
            return f"probability (tau = {self.tau:.3g})"
        return "median" if self.tau == 0.5 else f"quantile {self.tau:.3g}"

    def _meaning(self) -> str:
        layout = self._layout
        if layout.classes is None:
            return (
                f"A coefficient is the change in the conditional {self.tau:.3g} quantile of "
                f"{layout.response} for a one-unit increase in its regressor."
            )
        return (
            f"A coefficient is an effect on the {self.tau:.3g} quantile of a latent variable, "
            f"which is positive where {layout.response} is {layout.classes[1]!r}. Its scale is "
            "arbitrary, so compare only signs and ratios across quantiles or with binaryqr. "
            "For effects on the probability, use average_effects()."
        )

    def _more_tables(self) -> list[Cells]:
        test = self._fit.boundary_test
        if not isinstance(test, BoundaryTest):
            return super()._more_tables()
        rows = [
            ["Boundary test (H0: the latent quantile is zero where the model says)", ""],
            ["Test statistic", statistic_text(test, 1)],
            ["p-value", pvalue_text(test)],
        ]
        return [*super()._more_tables(), rows]


def _separate(name: str) -> NoReturn:
    raise NotAvailableError(
        f"{name} is not available for bayesqr, because each quantile has a separate posterior and "
        "there is no joint one. To compare quantiles, use fit_process of zqr or binaryqr."
    )


@documented(BayesQRResults)
class BayesQRProcess(Process, tag="BayesQRProcess"):
    """Separate posteriors of `BayesQR` at several quantiles; see also `Process`.

    Notes
    -----
    There is no joint posterior::

        p(beta(s), beta(t) | y) is not defined.

    So tests across quantiles, uniform bands, ``cov_params`` and ``nlcom`` raise an error.

    {References}

    Examples
    --------
    >>> from modereg import bayesqr, datasets
    >>> figure = bayesqr("bmi ~ sex", datasets.load_bmi()).fit_process([0.25, 0.75]).plot()
    """

    @property
    def _ylabel(self) -> str:
        return (
            "coefficient\n(its scale changes with tau)"
            if self._first._spec.is_binary
            else "coefficient"
        )

    def cov_params(self) -> pd.DataFrame:
        """Not available: the posteriors are separate."""
        _separate("A joint covariance, or a uniform band,")

    def test_equal(self, names: Any = None) -> NoReturn:
        """Not available: the posteriors are separate."""
        _separate("test_equal")

    def test_symmetry(self, names: Any = None) -> NoReturn:
        """Not available: the posteriors are separate."""
        _separate("test_symmetry")

    def nlcom(self, function: Any, alpha: float = 0.05) -> NoReturn:
        """Not available across quantiles. Use the ``nlcom`` of ``results[tau]``."""
        _separate("nlcom across quantiles")
