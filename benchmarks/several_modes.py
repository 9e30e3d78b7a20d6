"""How often the dip test and the kernel's test of a rival maximum warn, rightly and wrongly."""

import numpy as np
import pandas as pd
from scipy import stats

import modereg as mr

from ._tools import replications, show, simulate


def _favoured(rng, y):
    """Whole numbers, of which a third are rounded to five and a sixth to ten."""
    unit = rng.choice([1, 5, 10], len(y), p=[1 / 2, 1 / 3, 1 / 6])
    return np.maximum(np.round(y / unit) * unit, 1)


def _two(separation, share):
    return lambda rng, n: 1 + 0.1 * (rng.normal(size=n) + separation * (rng.random(n) < share))


ERRORS = {
    "Gamma": lambda rng, n: rng.gamma(8, 1 / 7, n),
    "uniform": lambda rng, n: rng.uniform(0.5, 1.5, n),
    "log t(3)": lambda rng, n: np.exp(0.1 * rng.standard_t(3, n)),
    "two modes 3 sd apart": _two(3, 0.5),
    "two modes 4 sd apart": _two(4, 0.5),
    "a fifth 6 sd away": _two(6, 0.2),
}
CHANGES = {
    "as drawn": lambda rng, y: y,
    "rounded to 1": lambda rng, y: np.ceil(y),
    "rounded to 6": lambda rng, y: 6 * np.ceil(y / 6),
    "favoured digits": _favoured,
    "censored": lambda rng, y: y,
    "weighted": lambda rng, y: y,
    "15 clusters": lambda rng, y: y,
}


def dip_trial(rng, errors, change, n):
    x = rng.integers(0, 2, n)
    noise = ERRORS[errors](rng, n)
    if change == "15 clusters":  # They share a quarter of the variance of the normal scores.
        scores = 0.5 * rng.normal(size=15)[np.arange(n) % 15] + 0.75**0.5 * rng.normal(size=n)
        noise = np.quantile(ERRORS[errors](rng, 100_000), stats.norm.cdf(scores))
    y = CHANGES[change](rng, 60 * np.exp(0.1 * x) * noise)
    options = {"weights": rng.lognormal(0, 0.7, n)} if change == "weighted" else {}
    if change == "censored":
        end = rng.uniform(30, 150, n)
        y, options = np.minimum(y, end), {"event": y <= end}
    fit = mr.parametricmode("y ~ x", pd.DataFrame({"x": x, "y": y}), **options).fit()
    return {"warns": any("more than one mode" in note for note in fit.notes)}


def rival_trial(rng, errors, columns, n):
    x = np.column_stack([np.ones(n), rng.normal(size=(n, columns - 1))])
    fit = mr.KernelMode(x.sum(axis=1) + ERRORS[errors](rng, n), x).fit()
    return {"warns": any("another local maximum" in note for note in fit.notes)}


def main(reps):
    for n in (300, 3000):
        print(f"The dip test, n = {n}")
        show(
            {
                errors: {
                    change: simulate(dip_trial, reps, errors, change, n)["warns"].mean()
                    for change in CHANGES
                }
                for errors in ERRORS
            }
        )
    print("A rival maximum, by the numbers of columns and observations")
    show(
        {
            errors: {
                size: simulate(rival_trial, reps, errors, *size)["warns"].mean()
                for size in ((2, 300), (6, 300), (2, 2000), (6, 2000))
            }
            for errors in ERRORS
        }
    )


if __name__ == "__main__":
    main(replications(400))
