"""The results of a decomposition: its parts, their bands and their tests."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib.summary import Summary

from .._docs import documented
from .._errors import NotAvailableError, Remark, listing, warnings_first
from .._options import check_choice, check_number
from .._typing import Array
from ..base._maketables import Column, estimand_frame, register_extractor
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
from ..inference._intervals import Estimands, Reference, Wald, estimate_table, t_ratios
from ..inference._nonlinear import Nonlinear
from ..process._joint import largest_ratios, pointwise_alpha
from ..process._levels import tau_index
from ..storage._tagged import tagged_tuple

# Each part as a contrast of the reference group's, the counterfactual and the other's quantiles.
PARTS = {"total": (-1, 0, 1), "composition": (-1, 1, 0), "structure": (0, -1, 1)}


@tagged_tuple("decomposition detail")
class Detail(NamedTuple):
    """Each term's share in the composition and the structure, ordered by part, tau and term."""

    terms: list[str]
    estimates: Array
    variances: Array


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
    detail: Detail | None = None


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

    def _detailed(self) -> tuple[pd.MultiIndex, Estimands, Wald]:
        """The labels and estimates of `detail`, and the inference on them."""
        curves = self._curves
        if curves.detail is None:
            raise NotAvailableError("To split the parts by term, pass method='rif' to decompose.")
        terms, estimates, variances = curves.detail
        levels = [["composition", "structure"], self._index, terms]
        labels = pd.MultiIndex.from_product(levels, names=["part", "tau", "term"])
        is_heaped = np.repeat([curves.in_heaps[0], curves.in_heaps.any(axis=0)], len(terms))
        errors = np.where(is_heaped, np.nan, np.sqrt(np.maximum(variances, 0)))
        # The intercept is one in both groups, so it has no share in the composition.
        kept = np.array([(part, term) != ("composition", "Intercept") for part, _, term in labels])
        estimands = Estimands(estimates[kept], np.zeros((kept.sum(), 0)), errors[kept])
        return labels[kept], estimands, self._inference("total")

    @property
    def detail(self) -> pd.DataFrame:
        """Each term's contribution to the two parts, for ``method="rif"``; by part, tau and term.

        The contributions add up to their part, and a categorical term has one row. Those to the
        structure depend on the reference categories and on the origins of the regressors.
        """
        return estimate_table("estimate", *self._detailed(), 0.05)

    def _joint(self) -> tuple[pd.DataFrame, Wald]:
        """The parts with a row for each tau, and the inference on those, flattened by row."""
        curves, count = self._curves, len(self.taus)
        contrasts = np.einsum("pd,st->spdt", list(PARTS.values()), np.eye(count))
        contrasts = contrasts.reshape(3 * count, -1)
        center = contrasts @ curves.quantiles.ravel()
        cov = contrasts @ curves.covariance.matrix @ contrasts.T
        table = pd.DataFrame(center.reshape(count, -1), self._index, list(PARTS))
        return table, Wald(center, cov, self._inference("total").reference)

    @property
    def _is_heaped(self) -> Array:
        """Flag the flattened parts that have no standard error."""
        return np.isnan([np.diag(self._inference(part).cov) for part in PARTS]).T.ravel()

    def cov_params(self) -> pd.DataFrame:
        """The joint covariance matrix of the parts, indexed by tau and part.

        It is singular, because the total is the sum of the other two.

        Examples
        --------
        >>> from modereg import datasets, decompose
        >>> decompose("bmi ~ age", datasets.load_bmi(), "sex", [0.1, 0.9]).cov_params().shape
        (6, 6)
        """
        labels = pd.MultiIndex.from_product([self._index, list(PARTS)], names=["tau", "part"])
        factors = np.where(self._is_heaped, np.nan, 1)
        return pd.DataFrame(self._joint()[1].cov * np.outer(factors, factors), labels, labels)

    def nlcom(self, function: Callable[[pd.DataFrame], Any], alpha: float = 0.05) -> pd.DataFrame:
        """Estimate a smooth function of the parts, with standard errors by the delta method.

        Parameters
        ----------
        function : callable
            It takes a frame with a row for each tau and the columns ``total``, ``composition`` and
            ``structure``. It returns a number, or a list, dict or Series of numbers.
        alpha : float
            The confidence intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            With the columns ``estimate``, ``se``, ``pvalue``, ``lower`` and ``upper``. A value that
            involves a quantile in a mass point has no standard error.

        Examples
        --------
        >>> from modereg import datasets, decompose
        >>> gap = decompose("bmi ~ age", datasets.load_bmi(), "sex", [0.1, 0.9])
        >>> spread = gap.nlcom(lambda b: b.loc[0.9, "total"] - b.loc[0.1, "total"])
        >>> round(spread["estimate"].item())
        -4
        """
        check_number("alpha", alpha, 0, 1)
        table, inference = self._joint()

        def labelled(values: Array) -> pd.DataFrame:
            return pd.DataFrame(values.reshape(table.shape), table.index, table.columns, copy=True)

        nonlinear = Nonlinear(function, labelled, inference.center)
        # A placeholder variance for the heaped parts shows which values depend on them.
        is_heaped = self._is_heaped
        parts = nonlinear.linearised(inference.cov + np.diag(is_heaped * 1.0))
        withheld = replace(inference, cov=inference.cov * np.nan)
        parts = [
            own._replace(error=np.nan, denominator_t=np.inf)
            if own.gradient[is_heaped].any()
            else own
            for own in parts
        ]
        inferences = [withheld if np.isnan(own.error) else inference for own in parts]
        return nonlinear.table(parts, inferences, alpha)

    def to_list(self) -> list[Any]:
        """Return a column for each tau, with the parts and any detail, for maketables' ``ETable``.

        Examples
        --------
        >>> from modereg import datasets, decompose
        >>> len(decompose("bmi ~ age", datasets.load_bmi(), "sex", [0.1, 0.9]).to_list())
        2
        """
        register_extractor()
        blocks = [(self._inference(part).parameters(), [part] * len(self.taus)) for part in PARTS]
        taus = list(self._index) * len(PARTS)
        if self._curves.detail:
            labels, estimands, _ = self._detailed()
            descriptions = self._layout.labels or {}
            names = [f"{part} ({descriptions.get(term, term)})" for part, _, term in labels]
            blocks.append((estimands, names))
            taus += list(labels.get_level_values("tau"))
        inference = self._inference("total")
        frame = pd.concat(estimand_frame(own, inference, names) for own, names in blocks)
        facts = {"N": self.nobs, "Gap": f"{self.other} minus {self.reference}"}
        response, labelled = self._layout.response, self._layout.labels
        return [
            Column(frame[np.equal(taus, tau)], response, f"tau={tau:.3g}", [], facts, {}, labelled)
            for tau in self._index
        ]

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
        method = ("Quantile Regressions", f"{self._curves.grid} per group")
        facts.append(("Method", "RIF regressions") if self._curves.detail else method)
        facts += [*sample_facts(layout, self.nobs), *covariance_facts(covariance)]
        df = self._curves.df
        has_own_df = np.isfinite(df) and df != covariance.design_df
        return facts + [("Df of t Tests", f"{df:.3g}")] * bool(has_own_df)

    def _cells(self, part: str, alpha: float) -> Cells:
        inference = self._inference(part)
        names = [f"tau = {tau:.4g}" for tau in self.taus]
        return self._table(part, names, inference.parameters(), inference, alpha)

    def _detail_cells(self, alpha: float) -> Cells:
        labels, estimands, inference = self._detailed()
        names = [f"{part}, tau = {tau:.4g}: {term}" for part, tau, term in labels]
        return self._table("contribution of each term", names, estimands, inference, alpha)

    @staticmethod
    def _table(
        title: str, names: list[str], estimands: Estimands, inference: Wald, alpha: float
    ) -> Cells:
        errors = estimands.errors
        tests = np.column_stack([inference.statistics(estimands), inference.pvalues(estimands)])
        shown = column_format(np.append(estimands.estimates, errors), errors)
        intervals = inference.intervals(estimands, alpha)
        # A part has no variance if it is zero by construction, as without regressors.
        labels = {int(j): "fixed" for j in np.flatnonzero(errors == 0)}
        labels |= {int(j): "in a heap" for j in np.flatnonzero(np.isnan(errors))}
        estimates = estimands.estimates[:, None]
        body = coefficient_rows(names, estimates, errors, tests, intervals, labels, shown)
        return [[title, "estimate", *inference_header(inference.reference.use_t, alpha)], *body]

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
        if self._curves.detail:
            tables.insert(-1, self._detail_cells(alpha))
            meaning += (
                " A term's contribution to the structure depends on its reference category or "
                "origin."
            )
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
