"""A quantile's standard errors over the true spread of its slope, in short panels."""

import itertools

import numpy as np
from scipy import special

import modereg as mr

from ._tools import replications, show, simulate

LENGTHS = (3, 4, 5, 7, "3 to 7", 20)
TWISTS = ("weights", "spread by level", "spread by row", "two factors", "10 levels", "30 levels")


def trial(rng, tau, length, twist=""):
    """Errors are t(5). For the clustered fit, they and the regressor follow an AR(1) by level."""
    levels = int(twist.split()[0]) if twist.endswith(" levels") else 200
    lengths = rng.integers(3, 8, levels) if length == "3 to 7" else np.full(levels, length)
    firm = np.repeat(np.arange(levels), lengths)
    year = np.arange(len(firm)) - (np.cumsum(lengths) - lengths)[firm]
    row = {}
    for cov_type, memory in (("HC0", 0.0), ("cluster", 0.5)):
        draws = rng.standard_normal((3, len(firm)))
        for now in (np.flatnonzero(year == t) for t in range(1, lengths.max())):
            draws[:, now] = memory * draws[:, now - 1] + np.sqrt(1 - memory**2) * draws[:, now]
        x, z, shock = draws
        if twist == "two factors":  # A treatment that starts in different years.
            x = (firm % 2) * (year > firm % 3)
        errors = special.stdtrit(5, special.ndtr(shock)) - special.stdtrit(5, tau)
        spreads = {"spread by level": np.exp(np.sin(firm)), "spread by row": np.exp(0.3 * z)}
        y = x + z + np.cos(firm) + errors * spreads.get(twist, 1)
        formula = "y ~ x + z | firm" + " + year" * (twist == "two factors")
        weights = rng.lognormal(0, 0.5, len(y)) if twist == "weights" else None
        model = mr.zqr(
            formula, {"y": y, "x": x, "z": z, "firm": firm, "year": year}, weights=weights
        )
        fit = model.fit(tau, cov_type=cov_type, cov_kwds={"groups": "firm"} if memory else None)
        row |= {(cov_type, "slope"): fit.params["x"], (cov_type, "error"): fit.bse["x"]}
    return row


def summarise(table):
    row = {}
    for cov_type in ("HC0", "cluster"):
        slopes, errors = table[cov_type, "slope"], table[cov_type, "error"]
        row[f"{cov_type} ratio"] = errors.median() / slopes.std()
        row[f"{cov_type} coverage"] = ((slopes - 1).abs() < 1.96 * errors).mean()
    return row


if __name__ == "__main__":
    reps = replications(400)
    designs = [(length,) for length in LENGTHS] + [("3 to 7", twist) for twist in TWISTS]
    cases = [(tau, *design) for design, tau in itertools.product(designs, (0.5, 0.25))]
    show({str(case): summarise(simulate(trial, reps, *case)) for case in cases})
