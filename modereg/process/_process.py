"""Fits of one model at several quantiles."""

import contextlib
import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from .._docs import documented
from .._errors import (
    FitError,
    NotAvailableError,
    Remark,
    UntestableError,
    each_warning_once,
    held_warnings,
    listing,
    warnings_first,
)
from .._options import check_choice, check_number, track
from .._typing import Array
from ..base._model import Model, specification_of, with_heading
from ..base._reported import Reported
from ..base._reporting import AverageRequest
from ..base._results import (
    Results,
    average_table,
    covariance_degrees,
    inference_of,
    intervals_at,
    report,
)
from ..base._specification import Specification
from ..base._summary import build_summary
from ..inference._diagnostic import wald_fields
from ..inference._hypotheses import warn_of_small_domain
from ..inference._intervals import Wald
from ..inference._nonlinear import DeltaMethod, Nonlinear
from ._joint import (
    JointCovariance,
    ProcessTest,
    equality_contrasts,
    pointwise_alpha,
    symmetry_contrasts,
    wald,
    with_common_shape,
)
from ._levels import ByTau, are_inexact, stacked_by_tau, tau_index
from ._remarks import merged_remarks

# The mean regression coefficients and a tau to mark, each followed by its confidence limits.
References = tuple[Array | None, tuple[float, float, float] | None]


_MOST_SAVED = 3000  # The most parameters whose joint covariance is computed just for saving: 72 MB.


@documented()
class Process(Reported, tag="Process"):
    """The quantile regression process: the coefficients at several quantiles.

    ``fit_process`` returns an object of this class.

    Attributes
    ----------
    taus : ndarray
        The quantile levels, in increasing order.
    results : dict
        The full results at each quantile, keyed by tau.

    Notes
    -----
    Let b be the stacked estimates and V their joint covariance matrix. The Wald statistic for
    ``R b = 0`` is::

        (R b)' (R V R')^-1 (R b)

    It is compared with the chi-squared distribution (Koenker and Bassett 1982), or with
    Hotelling's distribution if the covariance is clustered or bootstrapped.

    References
    ----------
    {zqr_paper}

    Examples
    --------
    >>> from modereg import datasets, zqr
    >>> process = zqr("bmi ~ sex", datasets.load_bmi()).fit_process([0.25, 0.5, 0.75])
    >>> process.params["sex[T.male]"].round(1).tolist()
    [0.5, -0.5, -1.8]
    """

    _joint: Array | None = None
    _linearisation: JointCovariance | None = None
    _was_rounded = False  # Whether `check_taus` changed the levels that the user gave.

    def __init__(
        self, results: Sequence[Any], linearisation: JointCovariance | None = None
    ) -> None:
        self.results = ByTau((result.tau, result) for result in results)
        self.taus = np.array(list(self.results))
        self._linearisation = linearisation

    @classmethod
    def _of_fits(
        cls,
        model: Model,
        kind: type[Results],
        fits: Sequence[Any],
        joint: JointCovariance | None,
        given: Any,
    ) -> Self:
        """Build a process with results of class `kind`, and issue their merged warnings.

        `given` holds the quantile levels as the user gave them.
        """
        with held_warnings():
            process = cls([kind(model, fit) for fit in fits], joint)
        process._was_rounded = are_inexact(given)
        for remark in process._remarks():
            remark.announce()
        return process

    def _keep_joint(self) -> None:
        """Compute the joint covariance while the data are available, unless it is too large."""
        if self._linearisation and self.params.size <= _MOST_SAVED:
            with contextlib.suppress(FitError):
                self.cov_params()

    def _saved_attributes(self) -> dict[str, Any]:
        self._keep_joint()
        return vars(self) | {"_linearisation": None, "results": dict(self.results)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.results = ByTau(self.results)

    @property
    def _index(self) -> pd.Index:
        return tau_index(self.taus, self._was_rounded)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._columns())

    def _columns(self) -> list[Any]:
        columns = [copy.copy(result) for result in self.results.values()]
        for column in columns:
            column.model = with_heading(column.model)
        return columns

    def to_list(self, nuisance: bool = False) -> list[Any]:
        """Return the `corrected` results, labelled by tau, for ``summary_col`` or maketables.

        With `nuisance`, maketables also shows ``sigma``.

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> from statsmodels.iolib.summary2 import summary_col
        >>> process = zqr("bmi ~ sex", datasets.load_bmi()).fit_process([0.25, 0.75])
        >>> summary_col(process.to_list()).tables[0].columns.tolist()
        ['bmi (tau=0.25)', 'bmi (tau=0.75)']
        """
        return [column.to_list(nuisance)[0] for column in self.corrected._columns()]

    @property
    def corrected(self) -> Self:
        """The process with each result replaced by its `Results.corrected`."""
        if self.params.equals(self.params_corrected):
            return self
        twin = copy.copy(self)
        twin.results = ByTau((tau, result.corrected) for tau, result in self.results.items())
        return twin

    @property
    def _first(self) -> Any:
        return next(iter(self.results.values()))

    @property
    def _spec(self) -> Specification:
        """The first result's specification. The others differ from it in tau at most."""
        return specification_of(self._first.model)

    def _table(self, name: str) -> pd.DataFrame:
        rows = np.array([getattr(result, name) for result in self.results.values()])
        return pd.DataFrame(rows, self._index, self._spec.names)

    @property
    def params(self) -> pd.DataFrame:
        """The parameter estimates, with one row for each tau."""
        return self._table("params")

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of the estimates, with one row for each tau."""
        return self._table("bse")

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-values of the estimates, with one row for each tau."""
        return self._table("pvalues")

    def cov_params(self) -> pd.DataFrame:
        """Return the joint covariance matrix of all the estimates, indexed by ``(tau, name)``.

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> process = zqr("bmi ~ sex", datasets.load_bmi()).fit_process([0.25, 0.75])
        >>> process.cov_params().loc[0.25, 0.75].shape
        (3, 3)
        """
        if self._joint is None:
            if self._linearisation is None:
                raise NotAvailableError(
                    "This process has no joint covariance: it was saved without one. Call "
                    "fit_process again for joint tests or uniform bands."
                )
            self._joint = self._linearisation()
            self._linearisation = None
        index = pd.MultiIndex.from_product([self.taus, self._spec.names], names=["tau", "name"])
        index = index.set_levels(self._index, level=0)
        return pd.DataFrame(self._joint, index, index, copy=True)

    def conf_int(self, alpha: float = 0.05, uniform: bool = False) -> pd.DataFrame:
        """Compute ``1 - alpha`` confidence intervals, with one row for each tau.

        The columns are ``(name, "lower")`` and ``(name, "upper")``. The intervals are pointwise by
        default. If `uniform` is True, they form a uniform confidence band: for each parameter, they
        hold simultaneously at all the quantiles.
        """
        names = self._spec.names
        k = len(names)
        levels: Any = check_number("alpha", alpha, 0, 1)
        if uniform:
            cov = self.cov_params().to_numpy()
            noise = self._error_noise()
            levels = np.array([pointwise_alpha(cov[j::k, j::k], alpha, noise) for j in range(k)])
        rows = [np.ravel(intervals_at(result, levels)) for result in self.results.values()]
        columns = pd.MultiIndex.from_product([names, ["lower", "upper"]])
        return pd.DataFrame(rows, self._index, columns)

    def _error_noise(self) -> Array:
        """Return the relative sampling error of the standard errors at each tau, if material."""
        return np.zeros(len(self.taus))

    def _has_noisy_densities(self, restrictions: int) -> bool:
        """Whether noisy density estimates make a test of this many restrictions over-reject."""
        return False

    def _check_joint(self, taus: list[float]) -> None:
        with each_warning_once():
            for tau in taus:
                inference_of(self.results[tau]).check_joint()

    def _test(
        self, hypothesis: str, contrasts: Array, names: Any, default: list[int], pools: bool = False
    ) -> ProcessTest:
        spec = self._spec
        free = [name for j, name in enumerate(spec.coefficient_names) if j != spec.normalized]
        if names is None:
            # A smooth term is tested in the components that some quantile uses.
            every = (specification_of(result.model) for result in self.results.values())
            tested = {j for own in every for j in own.leading()} - {spec.normalized}
            names = [spec.names[j] for j in default if j in tested]
        names = list(
            dict.fromkeys(check_choice("names", name, free) for name in np.ravel(names).tolist())
        )
        if not names:
            raise ValueError("There is no coefficient to test.")
        used = contrasts.any(axis=0)
        taus = self.taus[used].tolist()
        doubtful = [tau for tau in taus if tau in self._doubtful()]
        if doubtful:
            raise FitError(
                f"The fit is not identified at tau = {listing(doubtful)}, so the test cannot be "
                "computed. Leave those quantiles out of fit_process."
            )
        labels = pd.MultiIndex.from_product([taus, names])
        cov = self.cov_params().loc[labels, labels].to_numpy()
        estimates = self.params_corrected.loc[taus, names].to_numpy()
        restrictions = np.eye(len(spec.names))[[spec.names.index(name) for name in names]]
        degrees = covariance_degrees(self.results[taus[0]])
        try:
            reference = degrees.reference(restrictions, repeats=len(contrasts))
        except UntestableError as error:
            raise UntestableError(f"{error} Test fewer coefficients or quantiles.") from None
        warn_of_small_domain(degrees, restrictions)
        self._check_joint(taus)
        statistic = wald(contrasts[:, used], estimates, cov)  # Raises if cov is singular.
        method = "Wald"
        if pools and len(names) > 1 and self._has_noisy_densities(reference.df):
            statistic = wald(contrasts, estimates, with_common_shape(cov, len(taus)))
            method = "Wald, with densities pooled over the taus"
        hypothesis = hypothesis.format(listing(names), listing(taus, 9))
        return ProcessTest(hypothesis, method=method, **wald_fields(statistic, reference))

    def test_equal(self, names: Any = None) -> ProcessTest:
        """Test that coefficients are equal across quantiles, as R's ``anova.rq`` does.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients to test; by default, all the slopes.

        Returns
        -------
        ProcessTest

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> process = zqr("bmi ~ age + sex", datasets.load_bmi()).fit_process([0.25, 0.5, 0.75])
        >>> process.test_equal("sex[T.male]").pvalue < 0.001
        True
        """
        contrasts = equality_contrasts(self.taus)
        return self._test("{} the same at tau = {}", contrasts, names, self._spec.slopes, True)

    def test_symmetry(self, names: Any = None) -> ProcessTest:
        """Test that the conditional distribution of the response is symmetric.

        Under the null hypothesis, the average of the coefficients at tau and ``1 - tau`` is the
        same for every such pair of quantiles.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients to test; by default, all of them.

        Returns
        -------
        ProcessTest

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> process = zqr("bmi ~ sex", datasets.load_bmi()).fit_process([0.1, 0.5, 0.9])
        >>> process.test_symmetry().pvalue < 0.001
        True
        """
        contrasts = symmetry_contrasts(self.taus)
        if names is None and self._spec.layout.absorbed:
            raise NotAvailableError(
                "The symmetry test compares intercepts across quantiles, and absorbed fixed "
                "effects are too imprecise for that. Pass names= to test only slopes or, if the "
                "groups are large, include them as dummy variables with C(g)."
            )
        return self._test(
            "{} symmetric over tau = {}", contrasts, names, list(range(self._spec.k_exog))
        )

    def _average_table(self, request: AverageRequest, alpha: float) -> pd.DataFrame:
        with each_warning_once():
            fits = track(self.results.items(), "Quantiles", True)
            tables = {tau: average_table(fit, request, alpha) for tau, fit in fits}
        return stacked_by_tau(tables, self._was_rounded)

    @documented(Results.average_effects)
    def average_effects(
        self,
        variables: Any = None,
        by: Any = None,
        alpha: float = 0.05,
        data: Any = None,
        weights: Any = None,
        offset: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        scale: str = "response",
    ) -> pd.DataFrame:
        """Compute average marginal effects at each tau, which is the first level of the index.

        A `BinaryQRProcess` gives the effects on the probability that the outcome is 1 instead.

        Parameters
        ----------
        {variables, by, alpha, data, weights, offset, at, scale}
        """
        request = AverageRequest("effect", variables, by, at, scale, data, weights, offset)
        return self._average_table(request, alpha)

    @documented(Results.average_effects)
    def average_predictions(
        self,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        *,
        scale: str = "response",
        data: Any = None,
        weights: Any = None,
        offset: Any = None,
    ) -> pd.DataFrame:
        """Compute `Results.average_predictions` at each tau, the first level of the index.

        A `BinaryQRProcess` gives the average probability that the outcome is 1 instead.

        Parameters
        ----------
        {by, at, alpha, scale, data, weights, offset}

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> process = zqr("bmi ~ age + sex", datasets.load_bmi()).fit_process([0.1, 0.9])
        >>> process.average_predictions(by="sex").index.tolist()
        [(0.1, 'female'), (0.1, 'male'), (0.9, 'female'), (0.9, 'male')]
        """
        request = AverageRequest("predicted", None, by, at, scale, data, weights, offset)
        return self._average_table(request, alpha)

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Compute `Results.ratios` at each tau, which is the first level of the index.

        Examples
        --------
        >>> import numpy as np
        >>> from modereg import datasets, zqr
        >>> process = zqr("np.log(bmi) ~ sex", datasets.load_bmi()).fit_process([0.1, 0.9])
        >>> process.ratios().xs("sex[T.male]", level=1)["ratio"].round(2).tolist()
        [1.04, 0.92]
        """
        tables = {tau: result.ratios(alpha) for tau, result in self.results.items()}
        return stacked_by_tau(tables, self._was_rounded)

    def _inference_for(self, part: DeltaMethod) -> tuple[DeltaMethod, Wald]:
        """Return the inference for a function of the process, with its gradient at one tau.

        The tau that contributes most to the variance sets the degrees of freedom.
        """
        gradients = part.gradient.reshape(len(self.taus), -1)
        used = self.taus[gradients.any(axis=1)].tolist()
        if doubtful := [tau for tau in used if tau in self._doubtful()]:
            raise FitError(
                f"The fit is not identified at tau = {listing(doubtful)}, so the function has no "
                "standard error. Use other quantiles."
            )
        main = np.nansum((gradients * self.bse.to_numpy()) ** 2, axis=1).argmax()
        inference = inference_of(self.results[self.taus[main]])
        if len(used) > 1:
            self._check_joint(used)
            inference = Wald(inference.center, inference.cov, inference.reference)
        return part._replace(gradient=gradients[main]), inference

    @documented(Results.nlcom)
    def nlcom(self, function: Callable[[pd.DataFrame], Any], alpha: float = 0.05) -> pd.DataFrame:
        """Estimate a function of the coefficients at several quantiles, by the delta method.

        Parameters
        ----------
        function : callable
            A smooth function of ``params``, which has a row for each tau. It returns a number, or
            several as a list, dict or Series, whose keys label the rows.
        {alpha}

        {Returns}

        Examples
        --------
        >>> from modereg import datasets, zqr
        >>> process = zqr("bmi ~ sex", datasets.load_bmi()).fit_process([0.1, 0.9])
        >>> gap = process.nlcom(lambda b: b.loc[0.9, "sex[T.male]"] - b.loc[0.1, "sex[T.male]"])
        >>> gap[["estimate", "se"]].round(1).to_numpy()
        array([[-4.2,  0.6]])
        """
        check_number("alpha", alpha, 0, 1)
        table = self.params_corrected

        def labelled(params: Array) -> pd.DataFrame:
            return pd.DataFrame(params.reshape(table.shape), table.index, table.columns, copy=True)

        nonlinear = Nonlinear(function, labelled, table.to_numpy().ravel())
        parts = nonlinear.linearised(self.cov_params().to_numpy())
        parts, inferences = map(list, zip(*map(self._inference_for, parts)))
        return nonlinear.table(parts, inferences, alpha)

    def predict(self, exog: Any = None, *, rearrange: bool = False, **options: Any) -> pd.DataFrame:
        """Predict the conditional quantiles, with one column for each tau.

        The predicted quantiles may cross. ``rearrange=True`` removes the crossing by sorting the
        predictions of each observation (Chernozhukov, Fernandez-Val and Galichon 2010). Other
        options are passed to the ``predict`` method of each result.
        """
        columns = [result.predict(exog, **options) for result in self.results.values()]
        table = np.column_stack(columns)
        index = getattr(columns[0], "index", None)
        return pd.DataFrame(np.sort(table) if rearrange else table, index, self._index)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the process, with a table for each tau and ``1 - alpha`` intervals."""
        reports = [report(result, alpha) for result in self.results.values()]
        tables = [table for other in reports for table in other.tables]
        for tau, (coefficients, *smooths) in zip(self.taus, (other.tables for other in reports)):
            coefficients[0][0] = f"tau = {tau:.4g}"
            for table in smooths:
                table[0][0] += f" at tau = {tau:.4g}"
        first = reports[0]
        shared_facts = [
            fact for fact in first.facts if all(fact in other.facts for other in reports)
        ]
        if len({result.converged for result in self.results.values()}) > 1:
            shared_facts.append(("Converged", "not at every tau"))
        title = first.title.replace("Results", "Process")
        meaning = [line.replace(f"{self.taus[0]:.3g}", "tau", 1) for line in first.explanation]
        return build_summary(
            title, shared_facts, tables, warnings_first([*meaning, *self._remarks()])
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _remarks(self) -> list[Remark]:
        return merged_remarks({tau: result.notes for tau, result in self.results.items()})

    _kind = "conditional"  # Of the quantiles, for the plot.

    @property
    def _ylabel(self) -> str:
        return "coefficient"

    @property
    def _mean_label(self) -> str:
        return "least squares"

    def _references(self, alpha: float, with_tau: bool) -> References:
        """Return the mean regression coefficients and a tau to mark in the plot, with intervals."""
        return None, None

    @property
    def params_corrected(self) -> pd.DataFrame:
        """The estimates on which standard errors and intervals are based, with a row per tau."""
        return self._table("params_corrected")

    def _doubtful(self) -> list[float]:
        return [tau for tau, result in self.results.items() if not result.converged]

    def plot(
        self,
        names: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
        uniform: bool = False,
        most_probable: bool = True,
    ) -> Any:
        """Plot the coefficients against tau, with confidence bands.

        A quantile at which the model is not identified is marked, and is omitted from the curve.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients to plot; by default, all that are estimated.
        alpha : float
            The confidence bands have level ``1 - alpha``.
        ax : matplotlib Axes or a list of them, optional
            The axes to draw on, one for each coefficient.
        uniform : bool
            Whether to draw uniform bands, which hold simultaneously at all the quantiles, instead
            of pointwise bands.
        most_probable : bool
            Whether to estimate the most probable tau and mark it, where the model has one.

        Returns
        -------
        matplotlib Figure
        """
        from ..plots import _process

        every = self._spec.coefficient_names
        if names is None:
            shown = set(self._spec.ordinary) - {self._spec.normalized}
            names = [name for j, name in enumerate(every) if j in shown]
        names = [check_choice("names", name, every) for name in np.ravel(names).tolist()]
        mean, mark = self._references(alpha, most_probable)
        means = {} if mean is None else dict(zip(every, mean))
        bands = self.conf_int(alpha, uniform)
        corrected = None if self.params_corrected.equals(self.params) else self.params_corrected
        return _process.coefficients(
            self.params[names],
            bands,
            f"{100 * (1 - alpha):g}% {'uniform' if uniform else 'pointwise'} band",
            means,
            self._mean_label,
            mark,
            self._doubtful(),
            corrected,
            (f"tau ({self._kind} quantile)", self._ylabel),
            ax,
        )

    def remove_data(self) -> None:
        """Remove the estimation sample from the result at every quantile, to save memory."""
        self._keep_joint()
        self._linearisation = None
        self.results = ByTau((tau, copy.copy(result)) for tau, result in self.results.items())
        for result in self.results.values():
            result.remove_data()
