"""Compare average marginal effects on the conditional mean, median and mode."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.iolib.summary import Summary

from .._docs import documented
from .._errors import DataError, DataWarning, each_warning_once, listing, warn
from .._options import check_count, check_number
from ..base._model import specification_of
from ..base._results import Results, covariance_label
from ..base._summary import build_summary, column_format
from ..binary._results import BinaryQRProcess
from ..effects._prediction import SHIFTS
from ..effects._scales import check_scale, logged_response
from ..formula._input import Layout
from ..process._process import Process
from ._statsmodels import as_results

_STARS = (0.1, 0.05, 0.01)  # As in statsmodels' summary_col.
_SHOWN = ("effect", "se", "pvalue")


class EffectComparison(pd.DataFrame):
    """The DataFrame that `compare_effects` returns. Call `summary` for a publication table.

    Examples
    --------
    >>> from modereg import compare_effects, datasets, gammamode, zqr
    >>> bmi = datasets.load_bmi()
    >>> fits = {"median": zqr("bmi ~ sex", bmi).fit(0.5), "mode": gammamode("bmi ~ sex", bmi).fit()}
    >>> latex = compare_effects(fits).summary().as_latex()
    """

    @property
    def _constructor(self) -> type["EffectComparison"]:
        """Pandas builds selections of rows with this class, so they have a summary too."""
        return EffectComparison

    def summary(
        self,
        title: str = "Average Effects",
        digits: int | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Summary:
        """Tabulate the marginal effects, with one column for each fit.

        The table has significance stars, and standard errors in parentheses.

        Parameters
        ----------
        title : str
        digits : int, optional
            The number of decimals. By default, each variable gets at least four, and enough for
            three digits of its smallest standard error.
        labels : dict, optional
            The names to print for variables and fits, such as ``{"sex[T.male]": "Male"}``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_latex()`` (booktabs), ``as_html()`` or ``as_csv()``.
        """
        if self.index.names[-2:] != ["variable", "fit"] or not {*_SHOWN} <= {*self.columns}:
            raise ValueError(
                f"A summary needs the index levels 'variable' and 'fit', and the columns "
                f"{listing(_SHOWN)}. Select rows with a list, as in table.loc[['age']]."
            )
        if digits is not None:
            check_count("digits", digits, 0)
        present = set(self.index.get_level_values("fit"))
        facts = {fit: own for fit, own in self.attrs["fits"].items() if fit in present}

        def named(name: str) -> str:
            return str((labels or {}).get(name, name))

        rows = [["", *map(named, facts)]]
        for key, part in self.groupby(self.index.names[:-1], sort=False):
            *values, variable = key
            at = ", ".join(f"{named(name)} = {v}" for name, v in zip(self.index.names, values))
            effects, errors = _cells(part, list(facts), digits)
            rows += [[named(variable) + f" at {at}" * bool(at), *effects], ["", *errors]]
        rows += [[name, *(own[name] for own in facts.values())] for name in ("N", "Covariance")]
        responses = ", ".join(dict.fromkeys(named(own["response"]) for own in facts.values()))
        units = "in the units" if self.attrs.get("scale") != "log" else "on the natural log"
        note = (
            f"Entries are average marginal effects, {units} of the response. Standard errors are "
            "in parentheses. * p < 0.1, ** p < 0.05, *** p < 0.01."
        )
        return build_summary(title, [("Dep. Variable", responses)], [rows], [note])


def _cells(part: pd.DataFrame, fits: list[str], digits: int | None) -> tuple[list[str], list[str]]:
    """One variable's starred effect and standard error in each of the fits."""
    shown = (
        column_format(part["effect"], part["se"]) if digits is None else f"{{:.{digits}f}}".format
    )
    effects, errors = dict.fromkeys(fits, ""), dict.fromkeys(fits, "")
    for fit, row in zip(part.index.get_level_values("fit"), part.itertuples()):
        effects[fit] = shown(row.effect) + "*" * sum(row.pvalue < level for level in _STARS)
        errors[fit] = "" if np.isnan(row.se) else f"({shown(row.se)})"
    return list(effects.values()), list(errors.values())


def _columns(fits: Mapping[str, Any], namespace: Mapping[str, Any]) -> dict[str, Any]:
    """The fits by label. A process has a column for each tau, unless it gives probabilities."""
    columns: dict[str, Any] = {}
    for label, fit in fits.items():
        if isinstance(fit, Results | BinaryQRProcess):
            columns[str(label)] = fit
        elif isinstance(fit, Process):
            columns |= {f"{label} {tau:g}": result for tau, result in fit.results.items()}
        else:
            columns[str(label)] = as_results(fit, label, namespace)
    return columns


def _single(fit: Results | Process) -> Results:
    """The fit itself, or a result of a process, for what all its quantiles share."""
    return fit if isinstance(fit, Results) else next(iter(fit.results.values()))


def _layout(fit: Results | Process) -> Layout:
    return specification_of(_single(fit).model).layout


def _facts(fit: Results | Process, scale: str) -> dict[str, str]:
    layout = _layout(fit)
    response = layout.response
    if scale == "log" and (logged := logged_response(layout)):
        response = logged.argument
    if layout.classes and isinstance(fit, Results):
        response = f"the latent variable behind {response}"
    return {
        "response": response,
        "N": str(_single(fit).nobs),
        "Covariance": covariance_label(_single(fit)).removesuffix(" (sandwich)"),
    }


def _warn_if_unlike(facts: Mapping[str, dict[str, str]]) -> None:
    responses = ", ".join(values := dict.fromkeys(own["response"] for own in facts.values()))
    if len(values) > 1:
        advice = "To compare y with its log, write np.log(y) in the formula and pass scale='log'."
        if "latent" in responses:
            advice = "For effects on the probability, pass the result of binaryqr's fit_process."
        warn(
            f"The fits have different responses ({responses}), so their marginal effects may be "
            f"in different units and on different scales. {advice}",
            DataWarning,
        )
    if len(sizes := dict.fromkeys(own["N"] for own in facts.values())) > 1:
        warn(
            f"The fits have different numbers of observations ({', '.join(sizes)}), so their "
            "marginal effects refer to different samples.",
            DataWarning,
        )


def _own_variables(columns: Mapping[str, Any], variables: Any) -> dict[str, Any]:
    """Return, for each fit, the members of `variables` that appear in its model."""
    if variables is None:
        return dict.fromkeys(columns)
    wanted = np.ravel(variables).tolist()
    known = {label: _layout(fit).variables() for label, fit in columns.items()}
    unknown = [name for name in wanted if not any(name in own for own in known.values())]
    if unknown or not wanted:
        raise ValueError(f"variables must name variables of the fits; none has {listing(unknown)}.")
    return {label: [name for name in wanted if name in own] for label, own in known.items()}


def _effects_of(label: str, fit: Results | Process, variables: Any, **options: Any) -> pd.DataFrame:
    """One fit's marginal effects. An error names the fit."""
    sources = _layout(fit).sources
    if options["data"] is not None and None in (sources.get(shift, 0) for shift in SHIFTS):
        raise DataError(
            f"The fit {label!r} has an offset or exposure that was passed as an array, so its "
            "values in data= are unknown. Leave out data=."
        )
    try:
        return fit.average_effects(variables, **options)
    except DataError as error:
        raise DataError(f"In the fit {label!r}: {error}") from None


def compare_effects(
    fits: Mapping[str, Any],
    variables: Any = None,
    alpha: float = 0.05,
    data: Any = None,
    *,
    at: Mapping[str, Any] | None = None,
    scale: str = "response",
    weights: Any = None,
) -> EffectComparison:
    """Compare the average marginal effects of several fits.

    Parameters
    ----------
    fits : dict
        Maps a label to a fitted model: a modereg result or process, or the result of statsmodels'
        OLS, WLS, QuantReg, GLM, GEE, Logit, Probit, Poisson or NegativeBinomial fitted with a
        formula. Each fit keeps its own standard errors, and is averaged over its own estimation
        sample with its own weights. A process has a column for each quantile, except that a binary
        process has one column of effects on the probability.
    variables : str or list of str, optional
        The names of variables in the data; by default, all regressors.
    alpha : float
        The confidence intervals have level ``1 - alpha``.
    data : DataFrame, optional
        The observations over which to average every fit. Required for a result that was loaded from
        a file.
    at : dict, optional
        Values to which variables are set for all observations, such as ``{"age": [30, 70]}``. Each
        list becomes a level of the index. Every fit must have these variables.
    scale : {"response", "log"}
        Whether the effects are in the units of the response, or on its natural log. The log scale
        makes a regression of ``np.log(y)`` comparable with a regression of ``y``.
    weights : str or array_like, optional
        The weights of the observations in every average; by default, each fit's own.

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
    scale = check_scale(scale)
    namespace = patsy.EvalEnvironment.capture(1).namespace
    options = {"alpha": alpha, "data": data, "weights": weights, "at": at, "scale": scale}
    with each_warning_once():
        columns = _columns(fits, namespace)
        tables = {
            label: _effects_of(label, columns[label], own, **options)
            for label, own in _own_variables(columns, variables).items()
            if own != []
        }
    facts = {label: _facts(columns[label], scale) for label in tables}
    _warn_if_unlike(facts)
    stacked = pd.concat(tables)
    levels = list(range(1, stacked.index.nlevels))
    stacked = stacked.reorder_levels([*levels, 0])
    stacked.index.names = [*stacked.index.names[:-2], "variable", "fit"]
    order = np.argsort(pd.factorize(stacked.index.droplevel(-1))[0], kind="stable")
    table = EffectComparison(stacked.iloc[order])
    table.attrs.update(fits=facts, scale=scale)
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
    level = table.index.nlevels - 1 - (table.index.names[-2:] == ["variable", "fit"])
    return _effects.points(table, level, ax)
