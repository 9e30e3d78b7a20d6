"""Marginal effects of the regressors on the mode, following statsmodels' conventions."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from .._errors import listing
from .._options import check_choice
from .._typing import Array
from ..base._model import specification_of
from ..base._results import Results, covariance_label
from ..base._solution import rows_of
from ..base._summary import build_summary, column_format, inference_header, number
from ..data._sample import Sample
from ..formula._input import Layout
from ..inference._intervals import Reference, t_ratios
from ..numerics._statistics import quantile
from ..storage._tagged import Tagged
from ._specification import Fitted

EFFECT_LABELS = {
    "dydx": "dy/dx",
    "eyex": "d(lny)/d(lnx)",
    "dyex": "dy/d(lnx)",
    "eydx": "d(lny)/dx",
}


class EffectRequest(NamedTuple):
    """The checked arguments of ``get_margeff``."""

    at: str
    method: str
    atexog: dict[Any, float]
    dummy: bool
    counts: bool

    @property
    def in_logs(self) -> bool:
        """Whether the marginal effect is on the log of the mode."""
        return self.method in ("eyex", "eydx")

    @property
    def relative(self) -> bool:
        """Whether the derivative is with respect to the log of the regressor."""
        return self.method in ("eyex", "dyex")


def check_effects(at: Any, method: Any, atexog: Any, dummy: bool, count: bool) -> EffectRequest:
    at = check_choice("at", at, ("overall", "mean", "median", "zero"))
    method = check_choice("method", method, EFFECT_LABELS)
    request = EffectRequest(at, method, atexog or {}, dummy, count)
    if (dummy or count) and request.relative:
        raise ValueError(
            f"dummy=True and count=True give discrete changes, which method={method!r} does not "
            "support. Use 'dydx' or 'eydx'."
        )
    return request


def _siblings(layout: Layout, j: int) -> tuple[slice, bool]:
    """The columns of the factor containing `j` (or `j` alone), and whether no level is omitted."""
    if layout.designs:
        design = layout.designs["exog"]
        for name, span in design.slices.items():
            factor = design.factors.get(name)
            if span.start <= j < span.stop and factor and factor.levels:
                return span, span.stop - span.start == len(factor.levels)
    elif layout.has_constant and layout.constant is None:
        raise ValueError(
            "The dummies add up to a constant, so one cannot change while the others are held "
            "fixed. Replace one of them with an intercept, or use a formula."
        )
    return slice(j, j + 1), False


def _points(x: Array, weights: Array, at: str, constant: int | None) -> tuple[Array, Array]:
    """The regressor values at which the marginal effects are evaluated, and their weights."""
    if at == "overall":
        return x.copy(), weights / len(x)
    if at == "mean":
        point = np.average(x, axis=0, weights=weights)
    elif at == "median":
        point = np.array([quantile(column, 0.5, weights) for column in x.T])
    else:
        point = x[0] * (np.arange(x.shape[1]) == constant)
    return point[None], np.ones(1)


def _column_kinds(sample: Sample) -> Array:
    """Two rows of flags: the regressors that are binary, and those that are integer-valued."""
    columns = sample.exog.T
    return np.array([[np.isin(x, (0, 1)).all(), (x % 1 == 0).all()] for x in columns]).T


def _effects(solution: Fitted, request: EffectRequest, kinds: Array) -> Array:
    """A row per slope: the marginal effect and its gradients in coefficients and fixed effects."""
    spec, params, _ = solution
    names = spec.coefficient_names
    predictor = solution.predictor
    beta = params[: spec.k_exog]
    rows = rows_of(spec)
    weights = np.ones(len(rows.x)) if spec.sample.weights is None else spec.sample.weights
    x, shares = _points(rows.x, weights, request.at, spec.layout.constant)
    for key, value in request.atexog.items():
        column = names.index(check_choice("atexog", key, names)) if isinstance(key, str) else key
        x[:, column] = value
    shift = predictor.linear(rows)[0] - rows.x @ beta  # The offset and any fixed effects.
    if request.at != "overall":
        shift = np.average(shift, weights=weights, keepdims=True)

    def outcome(points: Array) -> tuple[Array, Array, Array]:
        """The mode or its log, and its first two derivatives in the linear predictor."""
        linear = (points @ beta + shift)[None]
        mode = predictor.response(linear)[0]
        slope, (bend,), _ = predictor.response.rate(linear, np.ones_like(linear))
        if request.in_logs:
            return np.log(mode), slope / mode, bend / mode - (slope / mode) ** 2
        return mode, slope, bend

    def by_level(in_shift: Array) -> Array:
        each = in_shift if request.at == "overall" else in_shift * weights / weights.sum()
        return predictor.gradient(rows, each[None])[1] if predictor.fixef else np.zeros(0)

    def change(j: int, binary: bool) -> Array:
        """The change from the base category, or half the change from x - 1 to x + 1."""
        low = x.copy()
        high = x.copy()
        if binary:
            siblings, complete = _siblings(spec.layout, j)
            low[:, siblings] = high[:, siblings] = 0
            # Without an intercept, the base category has a dummy.
            low[:, siblings.start] = complete
            high[:, j] = 1
        else:
            low[:, j] -= 1
            high[:, j] += 1
        at_low, slope_low, _ = outcome(low)
        at_high, slope_high, _ = outcome(high)
        part = shares if binary else shares / 2
        gradient = (part * slope_high) @ high - (part * slope_low) @ low
        return np.r_[part @ (at_high - at_low), gradient, by_level(part * (slope_high - slope_low))]

    _, slope, bend = outcome(x)

    def derivative(j: int) -> Array:
        part = shares * x[:, j] if request.relative else shares
        gradient = (part * bend) @ x * beta[j]
        gradient[j] += part @ slope
        return np.r_[part @ slope * beta[j], gradient, by_level(part * bend * beta[j])]

    table = np.zeros((len(spec.slopes), 1 + len(beta) + sum(map(len, predictor.fixef))))
    for row, j in zip(table, spec.slopes):
        binary, whole = kinds[:, j]
        discrete = request.dummy if binary else request.counts and whole
        row[:] = change(j, binary) if discrete else derivative(j)
    return table


def marginal_effects(solution: Fitted, request: EffectRequest) -> tuple[Array, Array, Array]:
    """The marginal effect of each regressor, and its gradients as in `Averages`."""
    spec = solution.spec
    kinds = np.zeros((2, spec.k_exog), dtype=bool)
    if request.dummy or request.counts:
        kinds = spec.source.total(_column_kinds, np.logical_and.reduce)
    if request.at == "overall":  # The average is accumulated over the partitions of the data.
        table = (
            solution.total(
                lambda part: part.spec.nobs * _effects(part, request, kinds),
                lambda parts: sum(parts),
            )
            / spec.nobs
        )
    else:
        table = _effects(solution, request, kinds)
    gradient, by_level = np.hsplit(table[:, 1:], [spec.k_exog])
    return table[:, 0], gradient, by_level


class MarginalEffects(Tagged, tag="MarginalEffects"):
    """Marginal effects on the mode, from ``get_margeff``, laid out as in statsmodels.

    Attributes
    ----------
    names : list of str
        The names of the regressors, excluding the intercept.
    margeff, margeff_se, tvalues, pvalues : ndarray
        The marginal effects, their standard errors, test statistics and p-values.
    margeff_cov : ndarray
        The covariance matrix of the marginal effects.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> effects = gammamode("bmi ~ age + sex", datasets.load_bmi()).fit().get_margeff()
    >>> print(effects.summary_frame().loc["sex[T.male]", "dy/dx"].round(2))
    -0.86
    """

    _one_format = False  # Objects saved in storage format 1 keep their original summary layout.

    def __init__(
        self,
        results: Results,
        names: list[str],
        effects: Array,
        cov: Array,
        method: str,
        at: str,
    ) -> None:
        self.results = results
        self.names = names
        self.margeff = effects
        self.margeff_cov = cov
        self.margeff_se = np.sqrt(np.diag(cov))
        self.tvalues = t_ratios(effects, self.margeff_se)
        self.pvalues = self._reference.pvalues(self.tvalues)
        self._method = method
        self._at = at
        self._one_format = True

    @property
    def _reference(self) -> Reference:
        """The reference distribution, with the degrees of freedom of each effect's coefficient."""
        slopes = specification_of(self.results.model).slopes
        return Reference(self.results.use_t, np.asarray(self.results.df_effective)[slopes])

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The ``1 - alpha`` confidence interval of each marginal effect, as two columns."""
        return self._reference.intervals(self.margeff, self.margeff_se, alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A frame of the marginal effects, standard errors, tests and confidence intervals."""
        table = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, *self.conf_int(alpha).T]
        columns = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Conf. Int. Hi."]
        return pd.DataFrame(
            dict(zip([EFFECT_LABELS[self._method], *columns], table)), index=self.names
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """A statsmodels summary table of the marginal effects."""
        layout = specification_of(self.results.model).layout
        rows = [["", EFFECT_LABELS[self._method], *inference_header(self.results.use_t, alpha)]]
        shown = column_format(self.margeff, self.margeff_se) if self._one_format else number
        for name, (value, error, z, p, *ends) in self.summary_frame(alpha).iterrows():
            test = [f"{z:.3f}", f"{p:.3f}"] if error else ["", ""]
            rows.append([name, shown(value), shown(error), *test, *map(shown, ends)])
        facts = [("Dep. Variable", layout.response), ("Method", self._method), ("At", self._at)]
        facts.append(("Covariance Type", covariance_label(self.results)))
        notes = []
        if shared := _in_several_terms(layout):
            notes.append(
                f"{listing(shared)} is in several terms. Each row of the table changes one term "
                "and holds the others fixed, so no row is the full marginal effect of the "
                "variable. For that, use average_effects()."
            )
        return build_summary("Marginal Effects on the Mode", facts, [rows], notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _in_several_terms(layout: Layout) -> list[str]:
    if not layout.designs:
        return []
    design = layout.designs["exog"]
    uses = Counter(variable for term in design.terms for variable in design.variables(term))
    return [variable for variable, count in uses.items() if count > 1]
