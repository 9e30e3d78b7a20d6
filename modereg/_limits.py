"""Upper limits on the size of a request. docs/data.md lists them for users.

Each limit is far above realistic use. A larger request is almost certainly a mistake, and would run
for hours or exhaust the memory before failing.
"""

from typing import NamedTuple

from ._errors import DataError


class Limit(NamedTuple):
    """An upper limit on a count, with the advice to give when it is exceeded."""

    most: int
    alternative: str

    def check(self, count: int, what: str) -> int:
        """Return `count`, or raise DataError with a message that starts with `what`."""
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
SPLINE_COLUMNS = Limit(2_000, "A spline with df between 3 and 20 can approximate almost any curve.")
REPLICATIONS = Limit(1_000_000, "Between 1,000 and 10,000 replications are usually enough.")
DRAWS = Limit(10_000_000, "A few thousand are usually enough: see the summary's ESS column.")
CHAINS = Limit(1_000, "Four chains are usually enough. For more precision, raise draws.")
QUANTILES = Limit(10_000, "A grid of 99, np.arange(1, 100) / 100, is usually enough.")
SETTINGS = Limit(10_000, "Use fewer values, or fewer variables.")
DECOMPOSED = Limit(1_000, "The covariance of the gaps grows with its square; 17 to 99 are usual.")
DETAILED = Limit(2_500, "Use fewer taus; three to nine are usual for a detailed decomposition.")
# Smaller models get a message that names the variable.
LOCAL_COLUMNS = Limit(
    100, "localmode takes one or two continuous regressors. Pass a categorical variable as by=."
)
