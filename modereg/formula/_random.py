"""The random intercept in ``"y ~ x + (1 | id)"``."""

import re

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, listing, warn
from .._typing import Array
from ..data._table import Table
from ._absorbed import Absorbed
from .terms._caller import Caller

Terms = list[tuple[str, ...]]

_INTERCEPT = re.compile(r"1\s*\|\s*(.+)")
_ELSEWHERE = (
    "Only gammamode and parametricmode fit a random intercept, and not with a Dask frame. Here, "
    "leave it out and pass cov_type='cluster' to fit, or give each group a fixed effect with C(g)."
)
_MISSPELT = 0.85  # This similarity matches "firm" with "Firms", but not "id" with "mid".


def _as_text(labels: pd.Series) -> pd.Series:
    """A missing label turns whole numbers into floats, so 7.0 is written as 7."""
    return labels.astype(str).str.removesuffix(".0")


def _warn_if_misplaced(name: str, table: Table) -> None:
    """New data may omit the groups on purpose. Warn if they seem to have them after all."""
    if name in table.index.names:
        advice = "It is in the index, so pass data.reset_index()."
    elif (close := table.closest(name, _MISSPELT)) is not None:
        advice = f"If {close!r} holds the groups, rename it to {name!r}."
    else:
        return
    warn(
        "These predictions use a random intercept of zero for every observation, because the data "
        f"have no column {name!r}. {advice}",
        DataWarning,
    )


class RandomIntercept(Absorbed, tag="random intercept"):
    """The groups that share a random intercept. They are read as those of a fixed effect are."""

    @property
    def name(self) -> str:
        return self.names[0]

    def codes_or_new(self, table: Table) -> Array:
        """The group codes of new data. A new or unknown group gets the code after the last."""
        (levels,) = self.levels
        if absent := [name for name in self.variables if name not in table]:
            _warn_if_misplaced(absent[0], table)
            return np.full((len(table), 1), len(levels))
        codes = self.new_codes(table, strict=False)
        unknown = table.labelled(self.variables[0])[codes[:, 0] < 0]
        if _as_text(unknown).isin(_as_text(levels.to_series())).any():
            warn(
                f"Labels of {self.name!r} are text in one data set and numbers in the other, so "
                "their groups are treated as new and get an intercept of zero. Convert the "
                "column to the type that it had in the fit.",
                DataWarning,
            )
        return np.where(codes < 0, len(levels), codes)


def split_random(
    terms: Terms, caller: Caller, is_allowed: bool
) -> tuple[Terms, RandomIntercept | None]:
    """The terms without any random intercept, and its groups."""
    random = [term for term in terms if any(map(_INTERCEPT.fullmatch, term))]
    if not random:
        return terms, None
    written = listing(f"({':'.join(term)})" for term in random)
    if not is_allowed:
        raise DataError(f"Cannot use the random intercept {written}. {_ELSEWHERE}")
    found = _INTERCEPT.fullmatch(random[0][0])
    if len(random) > 1 or len(random[0]) > 1 or found is None:
        raise DataError(
            f"Cannot use {written}: the model takes one random intercept, for one column of "
            "groups. For a second grouping, add its dummies with C(g) or, if it contains the "
            "first, pass it to fit as cov_type='cluster'."
        )
    return [term for term in terms if term not in random], RandomIntercept(found[1], caller)
