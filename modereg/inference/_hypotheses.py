"""Tests of linear hypotheses, as statsmodels' results objects."""

import html
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from .._errors import NotAvailableError
from .._options import check_choice
from .._typing import Array
from ..formula._input import Layout
from ._intervals import Estimands, Fieller, Wald


def normal_results(model: Any, inference: Wald) -> LikelihoodModelResults:
    """Statsmodels' results with the same estimates and covariance, to do the arithmetic."""
    reference = inference.reference
    plain = LikelihoodModelResults(model, inference.center, inference.cov, use_t=reference.use_t)
    plain.df_resid = reference.df
    return plain


def _parse(model: Any, inference: Wald, r_matrix: Any, cov_p: Any) -> tuple[Estimands, Array]:
    """The left and the right sides of a hypothesis."""
    try:
        parsed = patsy.DesignInfo(model.exog_names).linear_constraint(r_matrix)
    except patsy.PatsyError as error:
        raise ValueError(
            f"Cannot read the hypothesis: {error}\nThe parameters are {model.exog_names}."
        ) from None
    matrix = parsed.coefs
    cov = inference.cov if cov_p is None else np.asarray(cov_p)
    variances = np.einsum("ij,jk,ik->i", matrix, cov, matrix)
    if not (variances > 0).all():
        raise ValueError("The hypothesis is on a parameter that is fixed or not identified.")
    return Estimands(matrix @ inference.center, matrix, np.sqrt(variances)), parsed.constants[:, 0]


class _Contrasts(ContrastResults):
    """Statsmodels' table of tests, with the statistics, p-values and intervals of `inference`."""

    def __init__(
        self, plain: ContrastResults, inference: Wald, estimands: Estimands, nulls: Array
    ) -> None:
        self.__dict__.update(vars(plain))
        # Statsmodels makes a matrix of a single statistic. Fieller's were released as a vector.
        shape = -1 if isinstance(inference, Fieller) else np.shape(plain.tvalue)
        self.tvalue = self.statistic = inference.statistics(estimands, nulls).reshape(shape)
        self.sd = estimands.errors.reshape(shape)
        self.pvalue = inference.pvalues(estimands, nulls).squeeze()
        self._inference = inference
        self._estimands = estimands

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The ``1 - alpha`` intervals, as two columns."""
        return self._inference.intervals(self._estimands, alpha)


def t_test(model: Any, inference: Wald, r_matrix: Any, cov_p: Any) -> ContrastResults:
    estimands, nulls = _parse(model, inference, r_matrix, cov_p)
    plain = normal_results(model, inference).t_test((estimands.gradient, nulls), cov_p=cov_p)
    if cov_p is not None or type(inference) is Wald:
        return plain
    return _Contrasts(plain, inference, estimands, nulls)


def wald_test(
    model: Any, inference: Wald, r_matrix: Any, cov_p: Any, invcov: Any, *options: Any, scalar: bool
) -> ContrastResults:
    estimands, nulls = _parse(model, inference, r_matrix, cov_p)
    plain = normal_results(model, inference)
    if invcov is not None:
        return plain.wald_test((estimands.gradient, nulls), cov_p, invcov, *options, scalar=scalar)

    # Statsmodels takes a pseudo-inverse, which would drop a row in much smaller units.
    hypothesis = (estimands.gradient / estimands.errors[:, None], nulls / estimands.errors)
    cov = inference.null_covariance(*hypothesis) if cov_p is None else cov_p
    test = plain.wald_test(hypothesis, cov, None, *options, scalar=scalar)
    if len(nulls) == 1 and cov_p is None and type(inference) is not Wald:
        # One restriction has the test that inverts its interval.
        square = inference.statistics(estimands, nulls).item() ** 2
        test.statistic = square if scalar else np.full((1, 1), square)
        if test.distribution == "F":
            test.fvalue = test.statistic
        uses_t = inference.reference._replace(use_t=test.distribution == "F")
        test.pvalue = replace(inference, reference=uses_t).pvalues(estimands, nulls).squeeze()
    return test


def wald_test_terms(
    test: Callable[[Any], ContrastResults],
    layout: Layout,
    inference: Wald,
    skip_single: bool,
    extra_constraints: list[tuple[str, Any]],
    combine_terms: list[str],
) -> WaldTestResults:
    slices = {name: slice(j, j + 1) for j, name in enumerate(layout.names["exog"])}
    slices = layout.designs["exog"].slices if layout.designs else slices
    identity = np.eye(len(inference.center))
    free = np.diag(inference.cov) > 0
    terms = {name: identity[span][free[span]] for name, span in slices.items()}
    tests = [(name, rows) for name, rows in terms.items() if len(rows) > skip_single]
    for part in combine_terms:
        tests.append((part, np.vstack([rows for name, rows in terms.items() if part in name])))

    use_t = inference.reference.use_t
    table = {}
    for name, rows in tests + extra_constraints:
        found = test(rows)
        degrees = (found.df_num, found.df_denom) if use_t else (found.df_denom,)
        table[name] = (found.statistic, float(found.pvalue), *map(int, degrees))
    columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + use_t]
    frame = pd.DataFrame.from_dict(table, orient="index", columns=columns)
    return WaldTestResults(None, "F" if use_t else "chi2", None, table=frame)


def t_test_pairwise(
    result: Any, layout: Layout, term_name: str, method: str, alpha: float, factor_labels: Any
) -> MultiCompResult:
    design = layout.designs.get("exog")
    if design is None:
        raise NotAvailableError("Pairwise tests need a model built from a formula.")
    main_effects = [block[0] for block in design.blocks if len(block) == 1]
    codings = {code: coding for code, coding in main_effects if coding is not None}
    term_name = check_choice("term_name", term_name, codings)
    coding: Any = codings[term_name]
    labels: Any = design.factors[term_name].levels if factor_labels is None else factor_labels
    pairs = list(itertools.combinations(range(len(coding)), 2))
    contrasts = np.zeros((len(pairs), len(result.params)))
    contrasts[:, design.slices[term_name]] = [coding[j] - coding[i] for i, j in pairs]
    names = [f"{labels[j]}-{labels[i]}" for i, j in pairs]
    with np.errstate(divide="ignore"):  # From draws, a p-value can be exactly one.
        frame = t_test_multi(result, contrasts, method=method, alpha=alpha, contrast_names=names)
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term_name,
        contrast_labels=names,
        term_encoding_matrix=coding,
    )


@dataclass(frozen=True, repr=False)
class ChiSquaredTest:
    """A test of our own, which prints as a small table."""

    hypothesis: str
    statistic: float
    pvalue: float
    df: int
    method: str = "Wald"

    def _heading(self) -> str:
        return f"H0: {self.hypothesis} ({self.method})"

    def _cells(self) -> dict[str, str]:
        return {"chi2": f"{self.statistic:.3f}", "df": str(self.df), "P>chi2": f"{self.pvalue:.4f}"}

    def __repr__(self) -> str:
        return f"{self._heading()}\n" + pd.DataFrame([self._cells()]).to_string(index=False)

    def _repr_html_(self) -> str:
        table = pd.DataFrame([self._cells()]).to_html(index=False)
        return f"<p>{html.escape(self._heading())}</p>\n{table}"
