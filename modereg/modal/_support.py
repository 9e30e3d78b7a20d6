"""Check a response against its family's support, its truncation and its censoring."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base._errors import DataError
from ..base._sample import Layout
from ..base._typing import Array
from ._families import Family


def truncation_options(truncation: Any) -> dict[str, Any]:
    """The ends of `truncation` as per-row options."""
    if truncation is None:
        return {}
    if not isinstance(truncation, tuple | list) or len(truncation) != 2:
        raise ValueError("truncation must be a pair (lower, upper); use None for an open end.")
    for end in truncation:
        if isinstance(end, float) and np.isnan(end):
            raise ValueError("An end of truncation is NaN; use None for an open end.")
    return dict(zip(("lower", "upper"), truncation))


def count_faults(y: Array, arrays: Mapping[str, Array], family: Family) -> Counter[str]:
    """Counts of rows, which add up over partitions."""
    masks: dict[str, Any] = {"support": (y <= 0) | (y >= family.upper_end)}
    upper = arrays.get("upper", np.inf)
    if "lower" in arrays or "upper" in arrays:
        lower = arrays.get("lower", -np.inf)
        masks["reversed"] = lower >= upper
        masks["outside"] = (y < lower) | (y > upper)
    if "censored" in arrays:
        masks["censored"] = arrays["censored"] == 1
        masks["flags"] = ~masks["censored"] & (arrays["censored"] != 0)
        masks["no room"] = masks["censored"] & (y >= upper)
    return Counter({name: int(np.sum(mask)) for name, mask in masks.items()} | {"rows": len(y)})


def check_faults(counts: Counter[str], layout: Layout, family: Family) -> None:
    """Raise for the first kind of fault in `counts`."""
    response, rows = layout.response, counts["rows"]
    flags = layout.sources.get("censored") or "censored"
    messages = {
        "support": f"The response {response!r} must {family.support} for the {family.name} "
        f"family, but {counts['support']} of {rows} values do not. Drop or recode those rows, or "
        "use kernelmode.",
        "reversed": "The lower end of truncation is not below the upper end in "
        f"{counts['reversed']} rows.",
        "outside": f"The response {response!r} is outside the truncation limits in "
        f"{counts['outside']} rows. Such rows cannot be in a truncated sample; drop them.",
        "flags": f"{flags!r} must be 0/1 or boolean (1 means censored), but {counts['flags']} "
        "values are neither.",
        "no room": f"{counts['no room']} rows of {response!r} are censored at the upper "
        "truncation limit, beyond which no value can lie.",
    }
    for kind, message in messages.items():
        if counts[kind]:
            raise DataError(message)
    if counts["censored"] == rows:
        raise DataError(f"Every row is censored ({flags!r}), so the mode is not identified.")
