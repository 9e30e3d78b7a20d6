"""The largest requests that the package accepts. docs/data.md lists them for users.

Each limit lies far above real use. A larger request is almost surely a mistake, and would run for
hours or exhaust the memory before it failed.
"""

from typing import NamedTuple

from ._errors import DataError


class Limit(NamedTuple):
    """The most of something, and what to do instead of asking for more."""

    most: int
    alternative: str

    def check(self, count: int, what: str) -> int:
        """Return `count`, or raise an error. `what` begins a sentence that the count ends."""
        if count > self.most:
            raise DataError(
                f"{what} {count:,}, above the limit of {self.most:,}. {self.alternative}"
            )
        return count


TERMS = Limit(
    20_000,
    "Note that a*b*c expands to every interaction, whereas (a + b + c)**2 stops at pairs. If you "
    "need so many regressors, pass arrays in place of a formula, as in ZQR(y, X).",
)
COLUMNS = Limit(
    20_000,
    "Absorb a variable with many categories as fixed effects, as in 'y ~ x | id' (with zqr, "
    "ivzqr, gammamode or parametricmode), or use fewer interactions.",
)
CELLS = Limit(
    5_000_000_000,  # 40 GB.
    "Absorb a variable with many categories as fixed effects, as in 'y ~ x | id', or pass a Dask "
    "DataFrame, which is read in parts.",
)
SPLINE_COLUMNS = Limit(2_000, "A spline with df between 3 and 20 can follow almost any curve.")
REPLICATIONS = Limit(1_000_000, "Between 1,000 and 10,000 replications are enough to publish.")
DRAWS = Limit(10_000_000, "A few thousand are usually enough: see the summary's ESS column.")
CHAINS = Limit(1_000, "Four chains are usually enough. For more precision, raise draws.")
QUANTILES = Limit(10_000, "A grid of 99, np.arange(1, 100) / 100, traces the whole process.")
