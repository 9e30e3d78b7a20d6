"""Choose the adaptive lasso penalty, and report its estimates with post-lasso standard errors."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._docs import documented
from .._errors import DataError, Remark
from .._options import check_choice, check_count, check_number
from .._typing import Array, Seed
from ..base._fit import AnyFit, Selection
from ..base._results import Results, from_fit
from ..base._solution import Solution, Spec
from ..base._specification import Specification, is_short_panel
from ..base._summary import Facts, number
from ..inference._cov_types import CovarianceRule
from ..inference._equations import EffectEquations
from ..optimize._lasso import Lasso, assign_folds, cross_validate


class LassoOptions(NamedTuple):
    """The checked options of ``fit_regularized``."""

    alpha: float | str
    rule: str
    folds: int
    seed: Seed
    progress: bool


def check_selection(alpha: Any, rule: Any, folds: Any, seed: Seed, progress: bool) -> LassoOptions:
    """Check the options of `fit_regularized`."""
    if isinstance(alpha, str):
        alpha = check_choice("alpha", alpha, ("cv", "bic", "aic"))
    else:
        alpha = 0.0 if alpha == 0 else check_number("alpha", alpha)
    rule = check_choice("rule", rule, ("min", "1se"))
    return LassoOptions(alpha, rule, check_count("folds", folds, 2), seed, progress)


def penalty_masks(spec: Specification) -> tuple[Array, Array]:
    """Return masks of the estimated parameters and, among those, of the penalised slopes."""
    positions = np.arange(len(spec.names))
    free = positions != spec.normalized
    slopes = (positions < spec.k_exog) & (positions != spec.layout.constant)
    if not slopes[free].any():
        raise DataError("There is no regressor to select: no coefficient would be penalised.")
    return free, slopes[free]


def _choose(request: LassoOptions, criteria: pd.DataFrame) -> tuple[int, str]:
    """Return the chosen row of `criteria`, whose penalties decrease, and a label for the method."""
    if request.alpha in ("bic", "aic"):
        return int(criteria[request.alpha].argmin()), str(request.alpha).upper()
    if request.alpha != "cv":
        return int((criteria.index == request.alpha).argmax()), "given"
    loss = criteria["cv_error"].to_numpy()
    slack = criteria["cv_se"].iloc[loss.argmin()] if request.rule == "1se" else 0.0
    return int((loss <= loss.min() + slack).argmax()), f"{request.folds}-fold CV, {request.rule}"


def _short_levels(spec: Specification, folds: int) -> Array | None:
    """Return the groups of the largest fixed effect, if too small to split across folds."""
    effects = spec.sample.effects()
    if effects is None or effects.groups < folds or not is_short_panel(effects.groups, spec.nobs):
        return None
    return effects.main


def select(
    problem: Lasso,
    spec: Specification,
    request: LassoOptions,
    rule: CovarianceRule,
    strata: Array | None = None,
) -> Selection:
    """Compute the lasso path and choose the penalty. Folds never split a cluster of `rule`."""
    n = spec.nobs
    given = None if isinstance(request.alpha, str) else request.alpha
    alphas, table, counts, deviances, converged = problem.path(n, given)
    index = pd.Index(alphas, name="alpha")
    criteria = pd.DataFrame({"df": counts}, index)
    criteria["bic"] = deviances + criteria["df"] * np.log(n)
    if request.alpha == "cv":
        groups = (
            ways[0].codes if (ways := rule.sampling.ways) else _short_levels(spec, request.folds)
        )
        strata = np.zeros(n) if strata is None else strata
        assigned = assign_folds(strata, groups, request.folds, request.seed)
        weights = np.ones(n) if spec.sample.weights is None else spec.sample.weights
        held_out = cross_validate(problem, alphas, assigned, weights, request.progress)
        criteria["cv_error"], criteria["cv_se"] = held_out

    criteria["aic"] = deviances + 2 * criteria["df"]
    best, how = _choose(request, criteria)
    return Selection(
        params=table[best],
        kept=[j for j in range(spec.k_exog) if table[best, j] != 0],
        alpha=float(alphas[best]),
        how=how,
        converged=converged[best],
        path=pd.DataFrame(table, index, spec.names),
        criteria=criteria,
    )


def after_selection(spec: Specification, selection: Selection, refit: AnyFit) -> AnyFit:
    """Combine the penalised estimates with the standard errors and notes of the refit."""
    count = len(spec.names)
    # The positions of the refit's parameters.
    places = [*selection.kept, *range(spec.k_exog, count)]
    center = np.zeros(count)
    center[places] = refit.params if refit.center is None else refit.center
    fixed = {j: "dropped" for j in range(spec.k_exog) if j not in selection.kept}
    fixed |= {places[j]: label for j, label in refit.fixed.items()}
    conditional = Remark.note(
        "The lasso column holds the penalised estimates. The other columns are from an "
        "unpenalised refit on the selected variables, and are conditional on the selection."
    )
    return replace(
        refit,
        spec=spec,
        params=selection.params,
        fixef=Solution.at(spec, selection.params).fixef,
        selection=selection,
        center=center,
        center_fixef=refit.fixef,
        center_llf=refit.llf,
        covariance=refit.covariance.mapped(np.eye(count)[:, places]),
        converged=selection.converged and refit.converged,
        fixed=fixed,
        remarks=[*refit.remarks, conditional],
    )


def refit_effects(
    spec: Spec, fixed: dict[int, str], equations: Callable[[Spec, list[int]], EffectEquations]
) -> EffectEquations:
    """Linearise the fixed effects of the refit, with zeros for the dropped regressors.

    `equations` computes them from a specification and the positions of its parameters.
    """
    kept = [j for j in range(len(spec.names)) if fixed.get(j) != "dropped"]
    found = equations(spec.restricted([j for j in kept if j < spec.k_exog]), kept)
    embedding = np.eye(len(spec.names))[kept]
    under_model = found.model_based and (found.model_based[0], found.model_based[1] @ embedding)
    return found._replace(
        influence=found.influence @ embedding,
        rates=embedding.T @ found.rates,
        model_based=under_model,
    )


@documented()
class Regularized(Results):
    """Base class of the adaptive lasso results from ``fit_regularized``; see also `Results`.

    ``params`` holds the penalised estimates, with exact zeros for the dropped regressors, and
    predictions use them. Because they are shrunk towards zero, standard errors, tests and
    confidence intervals come from an unpenalised refit on the selected variables (post-lasso). This
    inference is conditional on the selected model, and ignores model selection uncertainty.

    Attributes
    ----------
    alpha : float
        The penalty parameter.
    selected : list of str
        The names of the selected regressors, including those that are never penalised.
    path : DataFrame
        The regularisation path: the estimates, with one row for each value of the penalty.
    criteria : DataFrame
        For each penalty: ``df``, ``bic`` and ``aic``, and after cross-validation ``cv_error`` and
        ``cv_se``.

    Notes
    -----
    The adaptive lasso (Zou 2006) adds this penalty to the model's average loss::

        alpha sum_j |b_j| / |b_j unpenalised|,

    so the selection does not depend on the units of the regressors.

    References
    ----------
    {binary_paper}
    Section 3.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> fit = gammamode("bmi ~ age + sex", datasets.load_bmi()).fit_regularized("bic")
    >>> fit.selected
    ['Intercept', 'sex[T.male]']
    >>> print(fit.params["age"])
    0.0
    """

    alpha: float = from_fit("selection.alpha")
    path: pd.DataFrame = from_fit("selection.path")
    criteria: pd.DataFrame = from_fit("selection.criteria")
    _selection: Selection = from_fit("selection")
    _how: str = from_fit("selection.how")

    @functools.cached_property
    def selected(self) -> list[str]:
        """The names of the selected regressors, including those that are never penalised."""
        return [self._names[j] for j in self._selection.kept]

    @property
    def refit_params(self) -> Any:
        """The unpenalised (post-lasso) estimates, on which confidence intervals are centred.

        With robust inference in a binary model, they are bias-corrected.
        """
        return self._by_name(self._center)

    def _fit_facts(self) -> Facts:
        penalty = [("Adaptive Lasso alpha", number(self.alpha)), ("Penalty Chosen By", self._how)]
        return [*penalty, *super()._fit_facts()]

    def _estimate_columns(self) -> dict[str, Array]:
        return {"lasso": self._plain_params, "refit": self._center}

    def _bias_remarks(self) -> list[Remark]:
        return []  # The shrinkage is intended, and the summary explains it.

    def plot_path(self, ax: Any = None) -> Any:
        """Plot the coefficients, and the criterion that chose the penalty, against the penalty.

        Parameters
        ----------
        ax : matplotlib Axes or a pair of them, optional
            The axes to draw on. With a single Axes, only the coefficients are drawn.

        Returns
        -------
        matplotlib Figure
        """
        from ..plots import _lasso

        shown = [j for j in self._spec.slopes if j != self._spec.normalized]
        criterion = "AIC" if self._how == "AIC" else "BIC"
        return _lasso.path(self.path.iloc[:, shown], self.criteria, criterion, self.alpha, ax)
