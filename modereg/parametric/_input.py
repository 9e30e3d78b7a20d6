"""Read a parametric model's arguments, and check its data against the family."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import DataError, listing
from .._options import check_choice, check_number
from .._typing import Array
from ..dask._sources import read_source
from ..formula._events import check_events
from ..formula._further import check_intercepts, lead_with_intercept, varying
from ..formula._input import FormulaInput, Layout
from ..numerics._statistics import off_grid
from ._specification import ParametricSpecification
from .families._catalogue import FAMILIES
from .families._family import Family
from .likelihood._likelihood import Block, censored_rows, known_intervals, link_key
from .random._specification import RandomInterceptSpecification

_ARGUMENTS = {"until": "upper"}  # Among the arrays, "upper" is the upper truncation limit.


class SupportError(DataError):
    """The response has values outside the support of the family."""


def _truncation_options(truncation: Any) -> dict[str, Any]:
    """The lower and upper limits in `truncation`, as per-observation options."""
    if truncation is None:
        return {}
    if not isinstance(truncation, tuple | list) or len(truncation) != 2:
        raise ValueError("truncation must be a pair (lower, upper); use None for no limit.")
    for end in truncation:
        if isinstance(end, float) and np.isnan(end):
            raise ValueError("A truncation limit is NaN; use None for no limit.")
    return dict(zip(("lower", "upper"), truncation))


def _exclusive(options: Mapping[str, Any]) -> None:
    given = [name for name in ("censored", "event", "until") if options.get(name) is not None]
    if options.get("rounding") is not None and "until" in given:
        raise ValueError(
            "Pass only one of rounding= and upper=. With upper=, include the rounding in the "
            "interval of each observation."
        )
    if len(given) > 1:
        raise ValueError(
            "Pass only one of censored=, event= and upper=; got "
            f"{listing([_ARGUMENTS.get(n, n) for n in given])}. event is 1 where the response is "
            "observed, and censored is 1 where it is not."
        )


def count_faults(y: Array, arrays: Mapping[str, Array], family: Family) -> Counter[str]:
    """Count the observations with each data problem. The counts add up over partitions."""
    intervals = known_intervals(y, arrays)
    since, until = intervals or (y, y)
    censored = censored_rows(y, arrays)
    masks: dict[str, Any] = {"support": (until <= family.lower_end) | (since >= family.upper_end)}
    masks["zeros"] = masks["support"] & (y == 0)
    masks["exposure"] = arrays.get("exposure", 1) <= 0
    masks["offset"] = np.isinf(arrays.get("offset", 0) + arrays.get("exposure", 0))
    upper = arrays.get("upper", np.inf)
    if "lower" in arrays or "upper" in arrays:
        lower = arrays.get("lower", -np.inf)
        masks["reversed"] = lower >= upper
        masks["outside"] = (y > upper) | (
            (until <= lower) & (y < lower) if "until" in arrays else y < lower
        )
    if "rounding" in arrays and len(y):
        masks["off grid"] = off_grid(y[np.isfinite(until)], arrays["rounding"][0])
        low, high = np.clip([since, until], family.lower_end, family.upper_end)
        slack = 1e-6 * arrays["rounding"]  # For a limit of 0.15 with a unit of 0.1, say.
        beyond = np.isfinite(until) & (high > upper + slack)
        masks["cut"] = (low < arrays.get("lower", -np.inf) - slack) | beyond
        if "outside" in masks:  # The unrounded response may be inside the limits.
            overlaps = np.isfinite(until) & (until > arrays.get("lower", -np.inf)) & (since < upper)
            masks["outside"] &= ~(masks["cut"] & overlaps)
    if censored is not None:
        masks["censored"] = censored
        masks["flags"] = ~np.isin(arrays.get("censored", arrays.get("event", 0)), (0, 1))
        masks["no room"] = censored & (y >= upper)
        masks["open"] = censored if intervals is None else until >= family.upper_end
    if intervals is not None:
        masks["no end"] = until == -np.inf  # A missing upper bound is read as -inf.
        masks["backwards"] = until < since
        masks["left"] = (until > since) & (since <= family.lower_end)
        masks["unknown"] = masks["left"] & masks["open"]
    return Counter({name: int(np.sum(mask)) for name, mask in masks.items()} | {"rows": len(y)})


def check_faults(counts: Counter[str], layout: Layout, family: Family) -> None:
    """Raise DataError for the first kind of data problem found in `counts`."""
    response = layout.response
    rows = counts["rows"]
    option = next((name for name in ("event", "until") if name in layout.sources), "censored")
    flags = layout.sources.get(option) or _ARGUMENTS.get(option, option)
    free = ", or use quantilemode" * (layout.sources.keys() <= {"weights", "offset"})
    ways = f"Drop or recode those observations{free}."
    if family.upper_end == np.inf:
        ways = f"To allow any real value, use family='twopiece_t' or 'gumbel_mixture'{free}."
    if counts["zeros"] and family.upper_end == np.inf:
        ways += (
            f" {counts['zeros']} of them are zeros. If they are values below a limit of "
            "detection, pass upper=np.where(y == 0, limit, y). If they are true zeros, such as "
            "no spending, use a two-part model: fit the positive values (subset=), and model the "
            "probability of a zero separately."
        )
    denial = "are not" if family.support.startswith("be ") else "do not"
    meaning = "observed" if option == "event" else "censored"
    messages = {
        "no end": f"The upper bound {flags!r} is missing in {counts['no end']} rows. Set it to "
        "inf for a right-censored observation, and to the response for an uncensored one.",
        "backwards": f"The upper bound {flags!r} is below the response {response!r} in "
        f"{counts['backwards']} rows. Set it to the response for an uncensored observation, and "
        "to inf for a right-censored one.",
        "support": f"The response {response!r} must {family.support} for the {family.name} "
        f"family, but {counts['support']} of {rows} values {denial}. {ways}",
        "unknown": f"{counts['unknown']} observations of {response!r} have neither a lower nor an "
        "upper bound, so they carry no information. Drop them.",
        "exposure": f"The exposure must be positive, but is not in {counts['exposure']} rows.",
        "offset": f"The offset or exposure is infinite in {counts['offset']} rows.",
        "reversed": "The lower truncation limit is not below the upper limit in "
        f"{counts['reversed']} rows.",
        "outside": f"The response {response!r} is outside the truncation limits in "
        f"{counts['outside']} rows. A truncated sample cannot contain such observations. "
        "Drop them, or correct the limits.",
        "off grid": f"With rounding={layout.sources.get('rounding')}, the values of {response!r} "
        f"must differ by multiples of that unit, but {counts['off grid']} do not. Check the unit. "
        "If the precision varies between observations, pass their intervals with upper=.",
        "cut": f"A truncation limit lies inside the rounding interval of {counts['cut']} "
        "observations. With rounding=, the limits refer to the unrounded response: for recorded "
        "values of 1 or more with rounding=1, use truncation=(0.5, None).",
        "flags": f"{flags!r} must be 0/1 or boolean (1 means {meaning}), but {counts['flags']} "
        "values are neither.",
        "no room": f"{counts['no room']} observations of {response!r} are censored at the upper "
        "truncation limit, beyond which no value can lie. Check the censoring and the limit.",
    }
    for kind, message in messages.items():
        if counts[kind]:
            raise (SupportError if kind == "support" else DataError)(message)
    if rows in (counts["open"], counts["left"]):
        raise DataError(
            f"Every observation is censored ({flags!r}), so the mode is not identified."
        )


def specify(
    endog: Any,
    exog: Any,
    family: str,
    link: Any,
    precision: Any,
    missing: str,
    options: dict[str, Any],
    shape: Any = "1",
    smooths: bool = True,
) -> ParametricSpecification:
    """Read and check the arguments of `ParametricMode`; `options` are the per-observation ones."""
    family = check_choice("family", family, FAMILIES)
    distribution = FAMILIES[family]
    link = link_key(distribution.link if link is None else link)
    _exclusive(options)
    if options.get("exposure") is not None and link != "log":
        raise ValueError("exposure needs the log link. With another link, pass offset=.")
    matrices = varying({"precision": precision, "shape": shape})
    if "shape" in matrices and not distribution.shapes:
        shaped = listing((name for name, other in FAMILIES.items() if other.shapes), 20)
        raise ValueError(
            f"The {family} family has no shape parameter besides its precision. Use precision=, or "
            f"use shape= with one of the families {shaped}."
        )
    layout, source, faults = read_source(
        endog,
        exog,
        missing,
        options,
        matrices,
        lambda part: count_faults(part.endog, part.arrays, distribution),
        smooths=smooths,
    )
    for name in () if isinstance(endog, FormulaInput) else matrices:
        lead_with_intercept(layout, source.sample, name)
    check_faults(faults, layout, distribution)
    if source.in_memory and faults["open"]:
        sample = source.sample
        rows = Block.of(sample.endog, sample.arrays, distribution)
        check_events(
            layout,
            sample,
            np.asarray(rows.censored) == 0
            if rows.until is None
            else rows.until < distribution.upper_end,
        )
    check_intercepts(layout, matrices)
    bounded = (faults["left"], faults["censored"] - faults["left"] - faults["open"])
    kind = RandomInterceptSpecification if layout.random else ParametricSpecification
    return kind(layout, source, family, link, faults["censored"], bounded=bounded)


def row_options(
    truncation: Any,
    censored: Any,
    weights: Any,
    event: Any = None,
    upper: Any = None,
    offset: Any = None,
    exposure: Any = None,
    rounding: float | None = None,
) -> dict[str, Any]:
    """The per-observation arguments of `ParametricMode`, keyed by the names of their arrays."""
    options = {"weights": weights, "censored": censored, "event": event, "until": upper}
    options["rounding"] = None if rounding is None else check_number("rounding", rounding)
    return options | {"offset": offset, "exposure": exposure} | _truncation_options(truncation)
