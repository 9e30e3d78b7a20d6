"""Read and check the labels of clusters."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .._typing import Array
from ..data._sample import Sample
from ..data._table import warn_if_rounded
from ..data._text import check_levels


def group_columns(groups: Any) -> list[Any]:
    """Split `groups` into one entry for each way of clustering."""
    if isinstance(groups, pd.DataFrame):
        ways = [column for _, column in groups.items()]
    elif isinstance(groups, list | tuple) and len(groups) <= 2:
        ways = list(groups)
    else:
        ways = list(np.asarray(groups).T) if np.ndim(groups) == 2 else [groups]
    if not 1 <= len(ways) <= 2:
        raise ValueError("groups must be one column, or two for two-way clustering.")
    return ways


def check_groups(missing: int, count: int, label: str) -> None:
    """Raise unless every row has a cluster and there are several clusters."""
    if missing:
        raise DataError(
            f"The cluster groups {label!r} are missing in {missing} rows that the model uses. "
            "Drop those rows from the data first, so that the change of sample is your choice."
        )
    if count < 2:
        raise DataError(f"The cluster groups {label!r} have one value; at least two are needed.")


def group_codes(groups: Any, sample: Sample) -> list[Array]:
    ways = []
    for way in group_columns(groups):
        label = way if isinstance(way, str) else "groups"
        column = sample.column(way, "groups")
        warn_if_rounded(label, column)
        codes, levels = pd.factorize(column)
        check_groups(int((codes < 0).sum()), len(levels), label)
        check_levels(label, levels.tolist(), declared=True)
        ways.append(codes)
    return ways


def has_cluster_effects(x: Array, codes: Array) -> bool:
    """Whether the design has an effect for each cluster: a column that is zero in all others."""
    members = (codes[column != 0] for column in x.T)
    with_effect = {int(own[0]) for own in members if len(own) and own.min() == own.max()}
    return len(with_effect) >= codes.max()  # The intercept stands for one of them.
