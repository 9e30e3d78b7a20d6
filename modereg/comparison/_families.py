"""Compare the families with each other and with the estimators that need no family."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._docs import documented
from .._errors import (
    ConvergenceWarning,
    FitError,
    NotAvailableError,
    each_warning_once,
    held_warnings,
    listing,
    warn,
)
from .._typing import Array
from ..base._model import from_specification, specification_of
from ..base._results import Results, fit_of
from ..base._solution import Solution
from ..base._specification import Specification
from ..data._sample import Sample
from ..effects._prediction import SHIFTS, InverseLink
from ..kernel._model import KernelMode
from ..modal_quantile._model import QuantileMode
from ..modal_quantile._results import QuantileModeResults
from ..modal_quantile._specification import QuantileModeSpecification
from ..parametric._input import SupportError
from ..parametric._model import ParametricMode, parametricmode
from ..parametric._results import ParametricModeResults
from ..parametric.families._catalogue import FAMILIES
from ..parametric.likelihood._likelihood import known_intervals
from ._linked import linked_kernel


def _mean_mode(result: Results) -> float:
    """The weighted mean of the fitted modes."""

    def weighted_sum(part: Solution[Any]) -> float:
        modes, weights = np.asarray(part.predict()), part.spec.sample.weights
        return float(modes.sum() if weights is None else modes @ weights)

    return fit_of(result).solution.total(weighted_sum, math.fsum) / result.nobs


def _suitable(formula: str, data: Any, options: dict[str, Any]) -> list[str]:
    """Return the families with the narrowest support that contains the response."""
    general = {name: value for name, value in options.items() if name not in ("link", "exposure")}
    spec: Any = specification_of(
        ParametricMode.from_formula(formula, data, family="twopiece_t", **general)
    )
    positive, fractional = spec.source.total(_support, np.logical_and.reduce)
    shaped = options.get("shape", "1") not in ("1", None)
    families = [family for family in FAMILIES.values() if family.shapes or not shaped]
    if not positive:
        return [family.name for family in families if family.lower_end < 0]
    names = [
        family.name
        for family in families
        if family.lower_end == 0 and (fractional or family.upper_end > 1)
    ]
    # An offset is on the scale of the link, which is another by default on the real line.
    has_scale = options.get("link") is None and any(options.get(s) is not None for s in SHIFTS)
    if not has_scale and _is_left_skewed(spec):
        names += [family.name for family in families if family.lower_end < 0]
    return names


def _is_left_skewed(spec: Specification) -> bool:
    """Whether the response's skewness is more than two of its normal standard errors below zero."""
    centre = spec.source.pilot.endog[0]  # It keeps the raw moments accurate.

    def power_sums(sample: Sample) -> Array:
        return np.vander(sample.endog - centre, 4, increasing=True).sum(axis=0)

    _, first, second, third = spec.source.total(power_sums, np.add.reduce) / spec.nobs
    skewness = (third - 3 * first * second + 2 * first**3) / (second - first**2) ** 1.5
    return bool(skewness < -2 * np.sqrt(6 / spec.nobs))


def _support(sample: Sample) -> Array:
    """Whether all the responses are positive, and whether all are below one."""
    _, highest = known_intervals(sample.endog, sample.arrays) or (None, sample.endog)
    return np.array([(highest > 0).all() and (sample.endog >= 0).all(), (sample.endog < 1).all()])


def _row(result: Results, mean_mode: float) -> dict[str, Any]:
    row = {name: getattr(result, name, np.nan) for name in ("llf", "aic", "bic", "converged")}
    row["mode"] = mean_mode
    row["mode_pvalue"] = row["mode_distance"] = np.nan
    if isinstance(result, ParametricModeResults) and result.converged:
        with contextlib.suppress(NotAvailableError):
            test = result.test_mode()
            row |= {"mode_pvalue": test.pvalue, "mode_distance": test.distance}
    elif isinstance(result, QuantileModeResults):
        with contextlib.suppress(NotAvailableError):
            row["mode_pvalue"] = result.test_mode().pvalue
    spec = specification_of(result.model)
    if not spec.layout.regressors():
        return row
    for name, effect in result.average_effects().iterrows():
        # Name a level of a categorical variable as it is named in the coefficient table.
        wrapped = "C({})[T.{}".format(*name.split("[T.", 1)) if "[T." in name else name
        name = wrapped if wrapped in spec.names else name
        row |= {name: effect["effect"], f"se({name})": effect["se"]}
    return row


@documented(parametricmode)
def compare_families(
    formula: str,
    data: Any,
    families: Sequence[str] | None = None,
    *,
    bandwidth: float | str | None = None,
    cov_type: str = "HC0",
    cov_kwds: Mapping[str, Any] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Compare parametric families, `quantilemode` and `kernelmode` on the same sample.

    Parameters
    ----------
    {formula, data}
    families : list of str, optional
        The families to fit. For a positive response, the default is the families for positive
        responses, and also the Beta if all values are below one. If it is skewed to the left, or
        not positive, the default includes the families defined on the whole real line.
    bandwidth : float or "plugin", optional
        The bandwidth of the kernel estimator, in the units of the response.
    {cov_type, cov_kwds, link}
    {precision, truncation, censored, subset, weights, event, upper, offset, exposure, shape}
    {rounding}

    Returns
    -------
    DataFrame
        One row for each family, sorted by increasing AIC, and then the rows "quantile" and "kernel"
        for `quantilemode` and `kernelmode`. These two use the link of the best family, and have no
        ``llf``, ``aic`` or ``bic``. They are omitted with truncation, censoring, rounding or Dask.
        The first is also omitted in a short panel, and the second with an offset, fixed effects or
        smooth terms.

        ``mode`` is the average fitted mode. ``mode_pvalue`` and ``mode_distance`` come from the
        specification test ``test_mode``. Each variable has a column with its average marginal
        effect on the conditional mode, and a column ``se(name)`` with the standard error. These
        are in the units of the response, so they are comparable across rows. A family that cannot
        be estimated is omitted with a warning.

    Examples
    --------
    >>> from modereg import compare_families, datasets
    >>> compare_families("bmi ~ age + sex", datasets.load_bmi()).index[[0, -1]].tolist()
    ['gengamma', 'kernel']
    """
    depth = options.pop("eval_env", 0)
    if not isinstance(depth, int) or depth >= 0:
        depth = patsy.EvalEnvironment.capture(depth, reference=1)
    options["eval_env"] = depth
    with each_warning_once():
        return _compare(
            formula,
            data,
            families,
            bandwidth,
            {"cov_type": cov_type, "cov_kwds": cov_kwds},
            options,
        )


def _warn_by_family(held: dict[str, list[Any]]) -> None:
    """Issue each distinct warning once, naming the families that it applies to."""
    families: dict[Any, list[str]] = {}
    for family, found in held.items():
        for warning in found:
            families.setdefault(warning, []).append(family)
    for (message, category), names in families.items():
        subject = "every family" if 1 < len(names) == len(held) else listing(names, 20)
        warn(f"For {subject}: {message}", category)


def _quantile_mode(spec: Specification, link: Any) -> QuantileMode:
    name = "log" if InverseLink(link).is_log else "identity"
    free = QuantileModeSpecification.of(spec.layout, spec.sample, link=name)
    return from_specification(QuantileMode, free)


def _compare(
    formula: str,
    data: Any,
    families: Sequence[str] | None,
    bandwidth: Any,
    cov_options: dict[str, Any],
    options: dict[str, Any],
) -> pd.DataFrame:
    chosen = (
        _suitable(formula, data, options) if families is None else np.atleast_1d(families).tolist()
    )
    if not chosen:
        raise ValueError("families must name at least one family.")
    rows: dict[str, dict[str, Any]] = {}
    links = {}
    held: dict[str, list[Any]] = {}
    for family in chosen:
        try:
            model = ParametricMode.from_formula(formula, data, family=family, **options)
        except SupportError as error:
            if family == chosen[-1] and not rows:
                raise
            warn(f"The {family} family is left out. {error}", ConvergenceWarning)
            continue
        spec: Any = specification_of(model)
        try:
            with held_warnings() as held[family]:
                result = model.fit(**cov_options)
        except FitError as error:
            warn(f"The {family} family is left out. {error}", ConvergenceWarning)
            continue
        links[model.family] = spec.inverse_link.link
        rows[model.family] = _row(result, _mean_mode(result))
    rows = dict(sorted(rows.items(), key=lambda item: item[1]["aic"]))
    kernel_applies = spec.layout.sources.keys() <= {"weights"} and not spec.layout.absorbed
    kernel_applies = kernel_applies and not (spec.layout.curves("exog") or spec.layout.random)
    link = links[next(iter(rows))] if rows else spec.inverse_link.link
    if spec.allows_quantile_mode:
        try:
            with held_warnings() as held["quantile"]:
                free = _quantile_mode(spec, link).fit(**cov_options)
            rows["quantile"] = _row(free, _mean_mode(free))
        except ValueError as error:  # Such as cov_type="nonrobust", which needs a likelihood.
            warn(f"quantilemode is left out. {error}", ConvergenceWarning)
    if spec.source.in_memory and kernel_applies:
        with held_warnings() as held["kernel"]:
            if link is None:
                kernel = from_specification(KernelMode, Specification.of(spec.layout, spec.sample))
                fit: Results = kernel.fit(bandwidth, **cov_options)
            else:
                fit = linked_kernel(spec.layout, spec.sample, link, bandwidth, **cov_options)
        rows["kernel"] = _row(fit, _mean_mode(fit.corrected))
    _warn_by_family({name: held[name] for name in held if name in rows})
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("family")
