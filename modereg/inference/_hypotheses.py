"""Tests of linear hypotheses, as statsmodels' results objects."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import linalg
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from .._errors import FitError, InferenceWarning, NotAvailableError, UntestableError, listing, warn
from .._options import check_choice
from .._typing import Array
from ..formula._input import Layout
from ..numerics._linalg import invert
from ._degrees import Degrees, JointReference
from ._intervals import Estimands, Fieller, Wald


def _is_statsmodels_own(inference: Wald) -> bool:
    """Whether `inference` tests a single restriction exactly as statsmodels does."""
    reference = inference.reference
    return type(inference) is Wald and reference.degrees is None and reference.negligible is None


def normal_results(model: Any, inference: Wald) -> LikelihoodModelResults:
    """A statsmodels results object with the same estimates and covariance, to compute tests."""
    reference = inference.reference
    standard = LikelihoodModelResults(model, inference.center, inference.cov, use_t=reference.use_t)
    standard.df_resid = reference.df
    return standard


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
        raise ValueError(
            "The hypothesis cannot be tested, because it is on a parameter that is fixed or not "
            "identified. Remove that restriction."
        )
    errors = np.sqrt(variances)
    errors = inference.reference.usable(errors, matrix) if cov_p is None else errors
    estimands = Estimands(matrix @ inference.center, matrix, errors, matrix)
    return estimands, parsed.constants[:, 0]


class _Contrasts(ContrastResults):
    """Statsmodels' table of tests, with the statistics, p-values and intervals of `inference`."""

    def __init__(
        self, standard: ContrastResults, inference: Wald, estimands: Estimands, nulls: Array
    ) -> None:
        self.__dict__.update(vars(standard))
        # Statsmodels returns a single statistic as a matrix. Fieller statistics stay a vector, as
        # in earlier releases.
        shape = -1 if isinstance(inference, Fieller) else np.shape(standard.tvalue)
        self.tvalue = self.statistic = inference.statistics(estimands, nulls).reshape(shape)
        self.sd = estimands.errors.reshape(shape)
        self.pvalue = inference.pvalues(estimands, nulls).squeeze()
        if inference.reference.degrees and inference.reference.use_t:
            self.df_denom = inference.reference.of(estimands.contrasts).df.squeeze()
            self.dist_args = (self.df_denom,)
        self._inference = inference
        self._estimands = estimands

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The ``1 - alpha`` intervals, as two columns."""
        return self._inference.intervals(self._estimands, alpha)


def t_test(model: Any, inference: Wald, r_matrix: Any, cov_p: Any) -> ContrastResults:
    estimands, nulls = _parse(model, inference, r_matrix, cov_p)
    standard = normal_results(model, inference).t_test((estimands.gradient, nulls), cov_p=cov_p)
    if cov_p is not None or _is_statsmodels_own(inference):
        return standard
    return _Contrasts(standard, inference, estimands, nulls)


def warn_of_nuisance(names: list[str], is_nuisance: Array, r_matrix: Any, is_joint: bool) -> None:
    """Warn if a hypothesis sets a scale or a quantile level to zero.

    The usual test of all slopes, ``np.eye(len(params))[1:]``, does so by accident. A parameter on
    the log scale can be zero, so it gets a warning only among other restrictions.
    """
    parsed = patsy.DesignInfo(names).linear_constraint(r_matrix)
    is_zeroed = (np.count_nonzero(parsed.coefs, axis=1) == 1) & (parsed.constants[:, 0] == 0)
    zeroed = [names[j] for j in np.flatnonzero(parsed.coefs[is_zeroed].any(axis=0) & is_nuisance)]
    if outside := [name for name in zeroed if name in ("sigma", "tau")]:
        finding = f"{listing(outside)} to zero, which lies outside the parameter space"
    elif zeroed and is_joint and len(zeroed) < len(parsed.coefs):
        finding = f"{listing(zeroed)} to zero, though it is no regression coefficient"
    else:
        return
    warn(
        f"The hypothesis sets {finding}, so the test rejects whatever the coefficients are. The "
        "parameters end with those of the distribution. To test all the slopes, leave those out.",
        InferenceWarning,
    )


def wald_statistic(distances: Array, cov: Array) -> float:
    """The Wald statistic of `distances` from the null, whose covariance must have full rank."""
    try:
        inverse = invert(cov, "The covariance")
    except FitError:
        raise UntestableError(
            f"The covariance of the {len(cov)} restrictions is singular, so they cannot be tested "
            "jointly."
        ) from None
    return float(distances @ inverse @ distances)


def _independent(matrix: Array, nulls: Array, errors: Array) -> Array:
    """The positions of the restrictions that the others do not imply."""
    scaled = matrix * errors  # Scaling makes the rank independent of the parameters' units.
    lengths = np.linalg.norm(scaled, axis=1)
    triangle, order = linalg.qr(scaled.T / lengths, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(triangle.diagonal()) > 1e-10))
    kept, implied = order[:rank], order[rank:]
    values = nulls / lengths
    loadings = np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:])
    if not np.allclose(values[kept] @ loadings, values[implied]):
        raise ValueError("The restrictions of the hypothesis contradict each other.")
    return np.sort(kept)


def independent_restrictions(model: Any, inference: Wald, r_matrix: Any) -> tuple[Array, Array]:
    """The two sides of a hypothesis, in standard errors, without its redundant restrictions."""
    estimands, nulls = _parse(model, inference, r_matrix, None)
    kept = _independent(estimands.gradient, nulls, np.sqrt(np.diag(inference.cov)))
    errors = estimands.errors[kept]
    return estimands.gradient[kept] / errors[:, None], nulls[kept] / errors


def _warn_if_oversized(reference: JointReference) -> None:
    """Warn if a chi-squared test at the 5% level has an actual size above 8%."""
    size = reference.pvalue(JointReference(reference.df).critical(0.05))
    if size > 0.08:
        warn(
            f"With so few clusters or bootstrap replications, this chi-squared test rejects a true "
            f"hypothesis about {size:.0%} of the time at the 5% level. Pass use_f=True to "
            "wald_test for an F test that has the right size.",
            InferenceWarning,
        )


def warn_of_small_domain(degrees: Degrees, restrictions: Array) -> None:
    """Warn if a joint test has more degrees of freedom than one of its restrictions by itself."""
    if degrees.has_small_domain(restrictions):
        warn(
            "This joint test uses the design's degrees of freedom, but one of its restrictions "
            "concerns a group that lies in few sampling units. The p-value is then too small. Test "
            "the restrictions one at a time with t_test, which allows for that.",
            InferenceWarning,
        )


def wald_test(
    model: Any,
    inference: Wald,
    degrees: Callable[[], Degrees],
    r_matrix: Any,
    cov_p: Any,
    invcov: Any,
    *options: Any,
    scalar: bool,
) -> ContrastResults:
    """Joint Wald test. A covariance that the user supplies is treated as known."""
    estimands, nulls = _parse(model, inference, r_matrix, cov_p)
    if np.isnan(estimands.errors).any():
        raise UntestableError(
            "The hypothesis cannot be tested, because the estimated variance of one of its "
            "restrictions is zero, as it is for a group that lies in a single cluster."
        )
    standard = normal_results(model, inference)
    if invcov is not None:
        return standard.wald_test(
            (estimands.gradient, nulls), cov_p, invcov, *options, scalar=scalar
        )
    own_cov = inference.cov if cov_p is None else np.asarray(cov_p)
    kept = _independent(estimands.gradient, nulls, np.sqrt(np.diag(own_cov)))
    estimands, nulls = _parse(model, inference, (estimands.gradient[kept], nulls[kept]), cov_p)
    # Statsmodels uses a pseudo-inverse, which would drop a restriction on a much smaller scale.
    matrix = estimands.gradient / estimands.errors[:, None]
    hypothesis = (matrix, nulls / estimands.errors)
    cov = inference.null_covariance(*hypothesis) if cov_p is None else own_cov
    reference = JointReference(len(nulls))
    if len(nulls) > 1:
        inference.check_joint()
        try:
            reference = degrees().reference(matrix) if cov_p is None else reference
            wald_statistic(nulls, matrix @ cov @ matrix.T)  # Raises if the covariance is singular.
        except UntestableError as error:
            raise UntestableError(f"{error} Test fewer coefficients at once.") from None
        if cov_p is None and inference.reference.degrees:
            warn_of_small_domain(degrees(), matrix)
    test = standard.wald_test(hypothesis, cov, None, *options, scalar=scalar)
    if np.isfinite(reference.df_denom) and test.distribution == "F":
        fvalue = test.fvalue * reference.factor
        return ContrastResults(F=fvalue, df_num=test.df_num, df_denom=reference.df_denom)
    if np.isfinite(reference.df_denom):
        _warn_if_oversized(reference)
    if len(nulls) == 1 and cov_p is None and not _is_statsmodels_own(inference):
        # A single restriction is tested by inverting its confidence interval.
        square = inference.statistics(estimands, nulls).item() ** 2
        test.statistic = square if scalar else np.full((1, 1), square)
        if test.distribution == "F":
            test.fvalue = test.statistic
            test.df_denom = np.ravel(inference.reference.of(estimands.contrasts).df)[0]
            test.dist_args = (1, test.df_denom)
        uses_t = inference.reference._replace(use_t=test.distribution == "F")
        test.pvalue = replace(inference, reference=uses_t).pvalues(estimands, nulls).squeeze()
    return test


def wald_test_terms(
    test: Callable[[Any], ContrastResults],
    layout: Layout,
    tested: list[int],
    inference: Wald,
    skip_single: bool,
    extra_constraints: list[tuple[str, Any]],
    combine_terms: list[str],
) -> WaldTestResults:
    slices = {name: slice(j, j + 1) for j, name in enumerate(layout.names["exog"])}
    slices = layout.designs["exog"].slices if layout.designs else slices
    identity = np.eye(len(inference.center))
    free = (np.diag(inference.cov) > 0) & identity[tested].any(axis=0)
    terms = {name: identity[span][free[span]] for name, span in slices.items()}
    tests = [(name, rows) for name, rows in terms.items() if len(rows) > skip_single]
    for part in combine_terms:
        tests.append((part, np.vstack([rows for name, rows in terms.items() if part in name])))

    use_t = inference.reference.use_t
    table = {}
    for name, rows in tests + extra_constraints:
        try:
            found = test(rows)
        except UntestableError as error:
            warn(f"The term {name!r} is not tested. {error}", InferenceWarning)
            table[name] = (np.nan, np.nan, len(np.atleast_2d(rows)), np.nan)[: 3 + use_t]
            continue
        degrees = (int(found.df_num), found.df_denom) if use_t else (int(found.df_denom),)
        table[name] = (found.statistic, float(found.pvalue), *degrees)
    columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + use_t]
    frame = pd.DataFrame.from_dict(table, orient="index", columns=columns)
    return WaldTestResults(None, "F" if use_t else "chi2", None, table=frame)


def t_test_pairwise(
    result: Any, layout: Layout, term_name: str, method: str, alpha: float, factor_labels: Any
) -> MultiCompResult:
    design = layout.designs.get("exog")
    if design is None:
        raise NotAvailableError(
            "Pairwise tests need a model built from a formula. For a model built from arrays, "
            "pass the contrasts to t_test."
        )
    main_effects = [block[0] for block in design.blocks if len(block) == 1]
    codings = {code: coding for code, coding in main_effects if coding is not None}
    term_name = check_choice("term_name", term_name, codings)
    coding: Any = codings[term_name]
    labels: Any = design.factors[term_name].levels if factor_labels is None else factor_labels
    pairs = list(itertools.combinations(range(len(coding)), 2))
    contrasts = np.zeros((len(pairs), len(result.params)))
    contrasts[:, design.slices[term_name]] = [coding[j] - coding[i] for i, j in pairs]
    names = [f"{labels[j]}-{labels[i]}" for i, j in pairs]
    with np.errstate(divide="ignore"):  # A posterior p-value can be exactly one.
        frame = t_test_multi(result, contrasts, method=method, alpha=alpha, contrast_names=names)
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term_name,
        contrast_labels=names,
        term_encoding_matrix=coding,
    )
