"""Marginal effects on the mode."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from ..base._errors import check_choice, listing
from ..base._linalg import quantile
from ..base._summary import build_summary, number
from ..base._typing import Array

if TYPE_CHECKING:
    from ._parametric_results import ParametricModeResults

_LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


class MarginalEffects:
    """Effects on the mode, from ``get_margeff``, laid out as in statsmodels.

    Attributes
    ----------
    names : list of str
        The columns of the design, but for the intercept.
    margeff, margeff_se, tvalues, pvalues : ndarray
        The effects, their standard errors and tests.
    margeff_cov : ndarray
        Their covariance.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> effects = gammamode("bmi ~ age + sex", datasets.load_bmi()).fit().get_margeff()
    >>> print(effects.summary_frame().loc["sex[T.male]", "dy/dx"].round(2))
    -0.86
    """

    def __init__(
        self,
        results: "ParametricModeResults",
        names: list[str],
        effects: Array,
        cov: Array,
        method: str,
        at: str,
    ) -> None:
        self.results, self.names = results, names
        self.margeff, self.margeff_cov = effects, cov
        self.margeff_se = np.sqrt(np.diag(cov))
        self.tvalues = effects / np.where(self.margeff_se > 0, self.margeff_se, np.nan)
        self.pvalues = 2 * results._reference.sf(np.abs(self.tvalues))
        self._method, self._at = method, at

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The ``1 - alpha`` interval of each effect, as two columns."""
        return self.results._around(self.margeff, self.margeff_se, alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects, errors, tests and intervals as a frame."""
        table = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, *self.conf_int(alpha).T]
        columns = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Conf. Int. Hi."]
        return pd.DataFrame(dict(zip([_LABELS[self._method], *columns], table)), index=self.names)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The same as a statsmodels summary."""
        layout = self.results.model._layout
        rows = [["", _LABELS[self._method], *self.results._coefficient_rows(alpha)[0][2:]]]
        for name, (value, error, z, p, *ends) in self.summary_frame(alpha).iterrows():
            test = [f"{z:.3f}", f"{p:.3f}"] if error else ["", ""]
            rows.append([name, number(value), number(error), *test, *map(number, ends)])
        facts = [("Dep. Variable", layout.response), ("Method", self._method), ("At", self._at)]
        facts.append(("Covariance Type", self.results._cov_description))
        notes = []
        if layout.designs:
            design = layout.designs["exog"]
            terms = ({c for code in t for c in design.factors[code].columns} for t in design.terms)
            shared = [name for name, n in Counter(c for t in terms for c in t).items() if n > 1]
            if shared:
                notes.append(
                    f"{listing(shared)} is in several terms. Each row moves one column and holds "
                    "the others, so none is the whole effect; compare predictions for that."
                )
        return build_summary("Marginal Effects on the Mode", facts, [rows], notes)


def _siblings(results: "ParametricModeResults", j: int) -> slice:
    """The columns of the category that column `j` belongs to, or `j` alone."""
    design = results.model._layout.designs.get("exog")
    for name, span in design.slices.items() if design else ():
        factor = design.factors.get(name) if design else None
        if span.start <= j < span.stop and factor and factor.levels:
            return span
    return slice(j, j + 1)


def _points(x: Array, weights: Array | None, at: str, constant: int | None) -> tuple[Array, Array]:
    """The rows at which effects are taken, and their shares."""
    if at == "overall":
        return x.copy(), (np.ones(len(x)) if weights is None else weights) / len(x)
    if at == "mean":
        point = np.average(x, axis=0, weights=weights)
    elif at == "median":
        point = np.array([quantile(column, 0.5, weights) for column in x.T])
    else:
        point = x[0] * (np.arange(x.shape[1]) == constant)
    return point[None], np.ones(1)


def _effects(
    results: "ParametricModeResults",
    at: str,
    method: str,
    atexog: dict[Any, float],
    dummy: bool,
    count: bool,
) -> Array:
    """A row for each column but the intercept: its effect, and then the effect's gradient."""
    model, k = results.model, results.model._k_exog
    beta, names, data = results._center[:k], model._layout.names["exog"], model._sample.exog
    x, shares = _points(data, model.weights, at, model._layout.constant)
    for key, value in atexog.items():
        x[:, names.index(check_choice("atexog", key, names)) if isinstance(key, str) else key] = (
            value
        )

    def outcome(rows: Array) -> tuple[Array, Array, Array]:
        """The mode or its log, and two derivatives in the linear predictor."""
        link, linear = model.link, rows @ beta
        mode, slope, bend = (
            link.inverse(linear),
            link.inverse_deriv(linear),
            link.inverse_deriv2(linear),
        )
        if method.startswith("dy"):
            return mode, slope, bend
        return np.log(mode), slope / mode, bend / mode - (slope / mode) ** 2

    def change(j: int, binary: bool) -> tuple[float, Array]:
        low, high = x.copy(), x.copy()
        if binary:
            low[:, _siblings(results, j)] = high[:, _siblings(results, j)] = 0
            high[:, j] = 1
        else:
            low[:, j] -= 1
            high[:, j] += 1
        (a, a1, _), (b, b1, _) = outcome(low), outcome(high)
        part = shares if binary else shares / 2
        return part @ (b - a), (part * b1) @ high - (part * a1) @ low

    _, slope, bend = outcome(x)
    columns = [j for j in range(k) if j != model._layout.constant]
    effects, jacobian = np.zeros(len(columns)), np.zeros((len(columns), k))
    for row, j in enumerate(columns):
        binary = bool(np.isin(data[:, j], (0, 1)).all())
        if dummy if binary else count and (data[:, j] % 1 == 0).all():
            effects[row], jacobian[row] = change(j, binary)
            continue
        part = shares * x[:, j] if method.endswith("ex") else shares
        effects[row], jacobian[row] = part @ slope * beta[j], (part * bend) @ x * beta[j]
        jacobian[row, j] += part @ slope
    return np.column_stack([effects, jacobian])


def marginal_effects(
    results: "ParametricModeResults",
    at: str,
    method: str,
    atexog: dict[Any, float],
    dummy: bool,
    count: bool,
) -> MarginalEffects:
    """Compute the effects and their Jacobian; see `get_margeff` for the arguments."""
    at = check_choice("at", at, ("overall", "mean", "median", "zero"))
    method = check_choice("method", method, _LABELS)
    if (dummy or count) and method.endswith("ex"):
        raise ValueError(f"dummy and count give discrete changes, which {method!r} cannot use.")
    model, k, options = results.model, results.model._k_exog, (at, method, atexog, dummy, count)
    if model._partitions is not None and at == "overall" and not (dummy or count):
        light = results._light()
        total = model._partitions.total(
            lambda s: len(s.endog) * _effects(light._on(s), *options),
            lambda parts: np.sum(parts, axis=0),
        )
        table = total / model.nobs
    else:
        table = _effects(results, *options)
    names = [name for j, name in enumerate(results._names[:k]) if j != model._layout.constant]
    cov = table[:, 1:] @ results._cov[:k, :k] @ table[:, 1:].T
    return MarginalEffects(results, names, table[:, 0], cov, method, at)
