"""The results of a decomposition: its parts, their bands and their tests."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib.summary import Summary

from .._docs import documented
from .._errors import Remark, listing, warnings_first
from .._options import check_choice, check_number
from .._typing import Array
from ..base._reported import Reported, covariance_facts, sample_facts
from ..base._summary import (
    Cells,
    Facts,
    build_summary,
    coefficient_rows,
    column_format,
    inference_header,
)
from ..formula._input import Layout
from ..inference._covariance import Covariance
from ..inference._intervals import Reference, Wald, estimate_table, t_ratios
from ..process._joint import largest_ratios, pointwise_alpha
from ..process._levels import tau_index
from ..storage._tagged import tagged_tuple

# Each part as a contrast of the reference group's, the counterfactual and the other's quantiles.
PARTS = {"total": (-1, 0, 1), "composition": (-1, 1, 0), "structure": (0, -1, 1)}


@tagged_tuple("decomposition curves")
class Curves(NamedTuple):
    taus: Array
    quantiles: Array  # A row for each of the three distributions.
    observed: Array  # The sample quantiles, with a row for each group.
    covariance: Covariance  # Of the flattened `quantiles`.
    df: float
    grid: int
    in_heaps: Any = False  # Flags like `quantiles`, for those that lie in a mass point.
    was_rounded: bool = False  # Whether `check_taus` changed the levels that the user gave.


@dataclass(frozen=True, repr=False)
class SupremumTest:
    """A test at all quantiles at once, from `DecompositionResults.test_zero` or `test_constant`.

    Attributes
    ----------
    hypothesis : str
        A description of the null hypothesis.
    statistic : float
        The largest absolute t statistic over the quantiles (Kolmogorov-Smirnov type).
    pvalue : float
        Its p-value, simulated from the joint distribution of the t statistics.

    Examples
    --------
    >>> from modereg import datasets, decompose
    >>> decompose("bmi ~ age", datasets.load_bmi(), "sex").test_constant("total").pvalue < 0.001
    True
    """

    hypothesis: str
    statistic: float
    pvalue: float

    def __repr__(self) -> str:
        return f"H0: {self.hypothesis}\nlargest |t| = {self.statistic:.3f}, p = {self.pvalue:.4f}"


@documented()
class DecompositionResults(Reported, tag="DecompositionResults"):
    """The gap between two groups' quantiles and its two parts, from `decompose`.

    Attributes
    ----------
    taus : ndarray
        The quantile levels.
    reference, other
        The labels of the groups. Every gap is the other group minus the reference group.
    nobs : int
        The number of observations in both groups.
    cov_type : str
        The name of the covariance estimator.
    notes : list of str
        The notes and warnings that the summary prints.

    Notes
    -----
    A uniform band for a part d, with standard errors s, is::

        d(tau) +- c s(tau),

    where c is the simulated ``1 - alpha`` quantile of the largest absolute t statistic over `taus`.

    References
    ----------
    {counterfactual_paper}

    Examples
    --------
    >>> from modereg import datasets, decompose
    >>> gap = decompose("bmi ~ age", datasets.load_bmi(), "sex", taus=[0.5])
    >>> gap.total.columns.tolist()
    ['estimate', 'se', 'pvalue', 'lower', 'upper']
    """

    def __init__(
        self,
        layout: Layout,
        name: str,
        sizes: dict[Any, int],
        curves: Curves,
        remarks: Sequence[Remark],
    ) -> None:
        self.taus = curves.taus.copy()
        self.reference, self.other = sizes
        self.nobs = sum(sizes.values())
        self.cov_type = curves.covariance.kind
        self.notes = list(remarks)
        self._layout, self._name, self._sizes, self._curves = layout, name, sizes, curves
        for remark in remarks:
            remark.announce()

    @property
    def _index(self) -> pd.Index:
        return tau_index(self._curves.taus, self._curves.was_rounded)

    def _inference(self, part: str, centred: bool = False) -> Wald:
        """Inference on a part or, if `centred`, on its deviations from its mean over the taus."""
        curves = self._curves
        count = len(curves.taus)
        weights = np.array(PARTS[check_choice("part", part, PARTS)])
        is_heaped = np.broadcast_to(curves.in_heaps, (3, count))[weights != 0].any(axis=0)
        mean = centred * ~is_heaped / max(np.sum(~is_heaped), 1)
        contrasts = np.kron(weights, np.eye(count) - mean)
        cov = contrasts @ curves.covariance.matrix @ contrasts.T
        # If both groups have the same regressors, the composition is zero up to rounding error.
        is_fixed = np.diag(cov) <= 1e-12 * np.diag(curves.covariance.matrix)[:count]
        factors = np.where(is_heaped, np.nan, ~is_fixed)
        reference = Reference(bool(np.isfinite(curves.df)), curves.df)
        return Wald(
            contrasts @ curves.quantiles.ravel(), cov * np.outer(factors, factors), reference
        )

    def _frame(self, part: str) -> pd.DataFrame:
        inference = self._inference(part)
        return estimate_table("estimate", self._index, inference.parameters(), inference, 0.05)

    @property
    def total(self) -> pd.DataFrame:
        """The gap between the groups' quantiles, with pointwise 95% intervals; a row per tau."""
        return self._frame("total")

    @property
    def composition(self) -> pd.DataFrame:
        """The part of the gap that is due to the groups' different regressors."""
        return self._frame("composition")

    @property
    def structure(self) -> pd.DataFrame:
        """The part of the gap that remains when both have the other group's regressors."""
        return self._frame("structure")

    @property
    def quantiles(self) -> pd.DataFrame:
        """The quantiles of each group, fitted and observed, and of the counterfactual distribution.

        The fitted quantiles come from the regressions, and the observed ones are the sample
        quantiles. If they differ much, the formula fits badly.
        """
        names = ["reference", "counterfactual", "other", "reference observed", "other observed"]
        values = np.vstack([self._curves.quantiles, self._curves.observed])
        return pd.DataFrame(values.T, self._index, names)

    def _band(self, part: str, alpha: float, uniform: bool) -> Array:
        inference = self._inference(part)
        check_number("alpha", alpha, 0, 1)
        level = (
            pointwise_alpha(inference.cov, alpha, np.zeros(len(self.taus))) if uniform else alpha
        )
        return inference.intervals(inference.parameters(), level)

    def conf_int(self, alpha: float = 0.05, uniform: bool = False) -> pd.DataFrame:
        """Compute ``1 - alpha`` confidence bands of the three parts, with a row for each tau.

        The columns are ``(part, "lower")`` and ``(part, "upper")``. The bands are pointwise by
        default. If `uniform` is True, each holds at all the quantiles simultaneously.

        Examples
        --------
        >>> from modereg import datasets, decompose
        >>> gap = decompose("bmi ~ age", datasets.load_bmi(), "sex")
        >>> gap.conf_int(uniform=True)["structure"].columns.tolist()
        ['lower', 'upper']
        """
        bands = np.hstack([self._band(part, alpha, uniform) for part in PARTS])
        columns = pd.MultiIndex.from_product([list(PARTS), ["lower", "upper"]])
        return pd.DataFrame(bands, self._index, columns)

    def _test(self, hypothesis: str, inference: Wald) -> SupremumTest:
        ratios = t_ratios(inference.center, np.sqrt(np.diag(inference.cov)))
        is_left_out = np.isnan(np.diag(inference.cov))
        if is_left_out.any():
            hypothesis += f" except {listing(self.taus[is_left_out].tolist(), 20)}"
        if np.isnan(ratios).all():
            # The part is zero by construction, or else nothing is left to test.
            figures = (np.nan, np.nan) if is_left_out.any() else (0.0, 1.0)
            return SupremumTest(hypothesis, *figures)
        statistic = float(np.nanmax(np.abs(ratios)))
        pointwise = inference.reference.pvalues(np.array(statistic))
        simulated = largest_ratios(inference.cov, np.zeros(len(ratios)))
        pvalue = max(np.mean(simulated > -special.ndtri(pointwise / 2)), pointwise)
        return SupremumTest(hypothesis, statistic, float(pvalue))

    def test_zero(self, part: str = "structure") -> SupremumTest:
        """Test that a part is zero at every tau. It rejects if the uniform band excludes zero.

        Parameters
        ----------
        part : {"structure", "composition", "total"}
            The part to test.

        Returns
        -------
        SupremumTest

        Examples
        --------
        >>> from modereg import datasets, decompose
        >>> decompose("bmi ~ age", datasets.load_bmi(), "sex").test_zero().pvalue < 0.001
        True
        """
        return self._test(f"the {part} part is zero at every tau", self._inference(part))

    @documented(test_zero)
    def test_constant(self, part: str = "structure") -> SupremumTest:
        """Test that a part is the same at every tau, so that it only shifts the distribution.

        Parameters
        ----------
        {part}

        {Returns}

        Examples
        --------
        >>> from modereg import datasets, decompose
        >>> decompose("bmi ~ age", datasets.load_bmi(), "sex").test_constant().pvalue < 0.001
        True
        """
        if len(self.taus) < 2:
            raise ValueError("A test that a part is constant needs at least two taus.")
        inference = self._inference(part, centred=True)
        return self._test(f"the {part} part is the same at every tau", inference)

    def _facts(self) -> Facts:
        layout, covariance = self._layout, self._curves.covariance
        facts = [("Dep. Variable", layout.response), ("Group Variable", self._name)]
        for role, (label, size) in zip(("Reference Group", "Other Group"), self._sizes.items()):
            facts.append((role, f"{label} ({size} obs.)"))
        facts.append(("Quantile Regressions", f"{self._curves.grid} per group"))
        facts += [*sample_facts(layout, self.nobs), *covariance_facts(covariance)]
        df = self._curves.df
        has_own_df = np.isfinite(df) and df != covariance.design_df
        return facts + [("Df of t Tests", f"{df:.3g}")] * bool(has_own_df)

    def _cells(self, part: str, alpha: float) -> Cells:
        inference = self._inference(part)
        estimands = inference.parameters()
        errors = estimands.errors
        tests = np.column_stack([inference.statistics(estimands), inference.pvalues(estimands)])
        shown = column_format(np.append(inference.center, errors), errors)
        names = [f"tau = {tau:.4g}" for tau in self.taus]
        intervals = inference.intervals(estimands, alpha)
        # A part has no variance if it is zero by construction, as without regressors.
        labels = {int(j): "fixed" for j in np.flatnonzero(errors == 0)}
        labels |= {int(j): "in a heap" for j in np.flatnonzero(np.isnan(errors))}
        estimates = inference.center[:, None]
        body = coefficient_rows(names, estimates, errors, tests, intervals, labels, shown)
        return [[part, "estimate", *inference_header(inference.reference.use_t, alpha)], *body]

    def _test_cells(self) -> Cells:
        rows = [["Test over all taus", "largest |t|", "p-value"]]
        tests = {"zero": self.test_zero} | (
            {"constant": self.test_constant} if len(self.taus) > 1 else {}
        )
        for part in PARTS:
            for null, test in tests.items():
                result = test(part)
                figures = (result.statistic, result.pvalue)
                cells = ("none" if np.isnan(own) else f"{own:.3f}" for own in figures)
                rows.append([f"H0: {part} is {null}", *cells])
        return rows

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the three parts, with pointwise ``1 - alpha`` intervals, and their tests."""
        check_number("alpha", alpha, 0, 1)
        reference, other = (f"{self._name} = {label}" for label in self._sizes)
        meaning = (
            f"The total is the quantile of {self._layout.response} for {other} minus that for "
            f"{reference}. The composition part is how the quantile for {reference} would change "
            f"if that group had the regressors of the group {other} and kept its own coefficients. "
            "The structure part is the rest, which is due to different coefficients, including "
            "the intercept."
        )
        tables = [*(self._cells(part, alpha) for part in PARTS), self._test_cells()]
        notes = warnings_first([meaning, *self.notes])
        return build_summary("Quantile Decomposition Results", self._facts(), tables, notes)

    def plot(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot each part against tau, with its pointwise and its uniform ``1 - alpha`` band.

        The panel of the total also shows the gap between the sample quantiles, as a check of the
        fit. `ax` can give the three matplotlib Axes to draw on. The figure is returned.

        Examples
        --------
        >>> from modereg import datasets, decompose
        >>> figure = decompose("bmi ~ age", datasets.load_bmi(), "sex").plot()
        """
        from ..plots import _process

        estimates = pd.DataFrame({part: self._frame(part)["estimate"] for part in PARTS})
        bands = self.conf_int(alpha), self.conf_int(alpha, uniform=True)
        observed = np.diff(self._curves.observed, axis=0)[0]
        label = f"{self._layout.response}: {self.other} minus {self.reference}"
        return _process.decomposition(estimates, *bands, observed, label, alpha, ax)

    def remove_data(self) -> None:
        """Do nothing: a decomposition keeps no observations."""
