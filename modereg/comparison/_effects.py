"""Compare average marginal effects on the conditional mean, median and mode."""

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
    """The DataFrame that `compare_effects` returns. Call `summary` for a publication table.

    Examples
    --------
    >>> from modereg import compare_effects, datasets, gammamode, zqr
    >>> bmi = datasets.load_bmi()
    >>> fits = {"median": zqr("bmi ~ sex", bmi).fit(0.5), "mode": gammamode("bmi ~ sex", bmi).fit()}
    >>> latex = compare_effects(fits).summary().as_latex()
    """

    def summary(self, title: str = "Average Effects") -> Summary:
        """Tabulate the marginal effects, with one column for each fit.

        The table has significance stars, and standard errors in parentheses. Print it, or call
        ``as_latex()`` (booktabs), ``as_html()`` or ``as_csv()``.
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
            "Entries are average marginal effects, in the units of the response. Standard errors "
            "are in parentheses. * p < 0.1, ** p < 0.05, *** p < 0.01."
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
        "response": "different responses ({}), so their marginal effects are in different units",
        "N": "different numbers of observations ({}), so their marginal effects refer to different "
        "samples",
    }
    for name, reason in reasons.items():
        values = dict.fromkeys(own[name] for own in facts.values())
        if len(values) > 1:
            warn(f"The fits have {reason.format(', '.join(values))}.", DataWarning)


def _own_variables(results: Mapping[str, Results], variables: Any) -> dict[str, Any]:
    """Return, for each fit, the members of `variables` that appear in its model."""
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
    """Compare the average marginal effects of several fits, in the units of the response.

    Parameters
    ----------
    fits : dict
        Maps a label to a fitted model: a modereg result, or the result of statsmodels' OLS, WLS,
        QuantReg or GLM fitted with a formula. Each fit keeps its own standard errors, and is
        averaged over its own estimation sample with its own weights.
    variables : str or list of str, optional
        The names of variables in the data; by default, all regressors.
    alpha : float
        The confidence intervals have level ``1 - alpha``.
    data : DataFrame, optional
        The observations over which to average every fit. Required for a result that was loaded from
        a file.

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
    """Plot average marginal effects with confidence intervals, in one panel for each variable.

    Parameters
    ----------
    table : DataFrame
        The output of `compare_effects` or ``average_effects``.
    ax : matplotlib Axes or a list of them, optional
        The axes to draw on: one for each variable, or a single one for all.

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
            "table must have the columns 'effect', 'lower' and 'upper', and at least one row. "
            "Pass the output of compare_effects or average_effects."
        )
    # In the index, `by` groups precede the variable, and fit labels follow it.
    level = 0 if table.index.names == ["variable", "fit"] else table.index.nlevels - 1
    return _effects.points(table, level, ax)
