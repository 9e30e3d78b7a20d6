"""The effects on the mean, the median and the mode, side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.iolib.summary import Summary

from .._docs import documented
from .._errors import DataWarning, each_warning_once, listing, warn
from .._options import check_number
from ..base._model import specification_of
from ..base._results import Results, covariance_label
from ..base._summary import build_summary, column_format
from ._statsmodels import as_results

_STARS = (0.1, 0.05, 0.01)  # As in statsmodels' summary_col.


class EffectComparison(pd.DataFrame):
    """The frame that `compare_effects` returns. Its `summary` is the table for a paper.

    Examples
    --------
    >>> from modereg import compare_effects, datasets, gammamode, zqr
    >>> bmi = datasets.load_bmi()
    >>> fits = {"median": zqr("bmi ~ sex", bmi).fit(0.5), "mode": gammamode("bmi ~ sex", bmi).fit()}
    >>> latex = compare_effects(fits).summary().as_latex()
    """

    def summary(self, title: str = "Average Effects") -> Summary:
        """A column for each fit, with stars, and with standard errors in parentheses.

        Print it, or call ``as_latex()`` (booktabs), ``as_html()`` or ``as_csv()``.
        """
        facts = self.attrs["fits"]
        rows = [["", *facts]]
        for variable, part in self.groupby(level=0, sort=False):
            shown = column_format(part["effect"], part["se"])
            effects, errors = dict.fromkeys(facts, ""), dict.fromkeys(facts, "")
            for (_, fit), row in part.iterrows():
                effects[fit] = shown(row["effect"]) + "*" * sum(row["pvalue"] < p for p in _STARS)
                errors[fit] = "" if np.isnan(row["se"]) else f"({shown(row['se'])})"
            rows += [[str(variable), *effects.values()], ["", *errors.values()]]
        rows += [[name, *(own[name] for own in facts.values())] for name in ("N", "Covariance")]
        responses = ", ".join(dict.fromkeys(own["response"] for own in facts.values()))
        note = (
            "Effects are averages over the rows, in the response's units. Standard errors are in "
            "parentheses. * p < 0.1, ** p < 0.05, *** p < 0.01."
        )
        return build_summary(title, [("Dep. Variable", responses)], [rows], [note])


def _facts(result: Results) -> dict[str, str]:
    return {
        "response": specification_of(result.model).layout.response,
        "N": str(result.nobs),
        "Covariance": covariance_label(result).removesuffix(" (sandwich)"),
    }


def _warn_if_unlike(facts: Mapping[str, dict[str, str]]) -> None:
    reasons = {
        "response": "different responses ({}), so their effects are in different units",
        "N": "different numbers of rows ({}), so their effects are for different samples",
    }
    for name, reason in reasons.items():
        values = dict.fromkeys(own[name] for own in facts.values())
        if len(values) > 1:
            warn(f"The fits have {reason.format(', '.join(values))}.", DataWarning)


def _own_variables(results: Mapping[str, Results], variables: Any) -> dict[str, Any]:
    """Those of `variables` that each fit has."""
    if variables is None:
        return dict.fromkeys(results)
    wanted = np.ravel(variables).tolist()
    known = {
        label: specification_of(fit.model).layout.variables() for label, fit in results.items()
    }
    unknown = [name for name in wanted if not any(name in own for own in known.values())]
    if unknown or not wanted:
        raise ValueError(f"variables must name variables of the fits; none has {listing(unknown)}.")
    return {label: [name for name in wanted if name in own] for label, own in known.items()}


def compare_effects(
    fits: Mapping[str, Any], variables: Any = None, alpha: float = 0.05, data: Any = None
) -> EffectComparison:
    """Set the average effects of several fits side by side, in the response's units.

    Parameters
    ----------
    fits : dict
        From a label to a fit: one of ours, or a formula fit of statsmodels' OLS, WLS, QuantReg or
        GLM. Each keeps its own standard errors, and is averaged over its own rows and weights.
    variables : str or list of str, optional
        Columns of the data; by default the regressors.
    alpha : float
        The intervals have level ``1 - alpha``.
    data : DataFrame, optional
        The rows over which to average every fit. A saved result needs them.

    Returns
    -------
    EffectComparison
        A DataFrame indexed by (variable, fit), with the columns of ``average_effects``. Its
        ``summary()`` has a column for each fit, and exports to LaTeX.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> from modereg import compare_effects, datasets, kernelmode
    >>> formula, bmi = "bmi ~ age + sex", datasets.load_bmi()
    >>> fits = {"mean": smf.ols(formula, bmi).fit(), "mode": kernelmode(formula, bmi).fit()}
    >>> compare_effects(fits, "age")["effect"].round(2).to_dict()
    {('age', 'mean'): -0.0, ('age', 'mode'): 0.04}
    """
    check_number("alpha", alpha, 0, 1)
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError(
            "fits must be a dict from labels to fits, such as {'mean': ols, 'mode': g}."
        )
    namespace = patsy.EvalEnvironment.capture(1).namespace
    with each_warning_once():
        results = {str(label): as_results(fit, label, namespace) for label, fit in fits.items()}
        tables = {
            label: results[label].average_effects(own, alpha=alpha, data=data)
            for label, own in _own_variables(results, variables).items()
            if own != []
        }
    facts = {label: _facts(results[label]) for label in tables}
    _warn_if_unlike(facts)
    stacked = pd.concat(tables, names=["fit", "variable"]).swaplevel()
    order = np.argsort(pd.factorize(stacked.index.get_level_values(0))[0], kind="stable")
    table = EffectComparison(stacked.iloc[order])
    table.attrs["fits"] = facts
    return table


@documented()
def plot_effects(table: pd.DataFrame, ax: Any = None) -> Any:
    """Plot effects as points with their intervals, with a panel for each variable.

    Parameters
    ----------
    table : DataFrame
        From `compare_effects` or ``average_effects``.
    ax : matplotlib Axes or a list of them, optional
        One for each variable, or a single one for all.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> from modereg import datasets, gammamode, plot_effects
    >>> fit = gammamode("bmi ~ age + sex", datasets.load_bmi()).fit()
    >>> figure = plot_effects(fit.average_effects("age", by="sex"))
    """
    from ..plots import _effects

    if not {"effect", "lower", "upper"} <= set(getattr(table, "columns", ())) or not len(table):
        raise ValueError(
            "table must have the columns 'effect', 'lower' and 'upper', and some rows, as those of "
            "compare_effects and average_effects do."
        )
    # Groups come before the variable, and fits after it.
    level = 0 if table.index.names == ["variable", "fit"] else table.index.nlevels - 1
    return _effects.points(table, level, ax)
