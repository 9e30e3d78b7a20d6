"""Coverage of 95% intervals in stratified two-stage samples of a finite population.

Each sample has two primary sampling units in each of 15 strata, and 100 people in each unit. The
people are drawn with unequal probabilities that depend on the disturbance, so the weights matter.
The target is the estimate in the whole population.
"""

import functools

import numpy as np
import pandas as pd
from scipy import linalg, stats

import modereg as mr

from ._tools import replications, show, simulate

STRATA, UNITS, PEOPLE, SAMPLED = 15, 40, 500, 100
DESIGN = {"strata": "stratum", "groups": "psu"}
FORMULA = "y ~ x + female + urban"
MODELS = {
    "Gamma mode": (mr.gammamode, FORMULA, {}),
    **{f"quantile {tau}": (mr.zqr, FORMULA, {"tau": tau}) for tau in (0.1, 0.5, 0.9)},
    "kernel mode": (mr.kernelmode, FORMULA, {}),
    "binary median": (mr.binaryqr, "choice ~ female + urban + x", {}),
}


@functools.cache
def population():
    """The disturbances are skewed and heteroskedastic, with a tenth of their variance by unit."""
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(STRATA * UNITS), PEOPLE)

    def normal(between):
        shared = rng.normal(size=STRATA * UNITS)[unit]
        return between**0.5 * shared + (1 - between) ** 0.5 * rng.normal(size=len(unit))

    people = pd.DataFrame({"stratum": unit // UNITS, "psu": unit % UNITS, "x": normal(0.2)})
    people["female"] = (normal(0) > 0) * 1
    people["urban"] = (normal(0.6) > 0) * 1
    u = normal(0.1)
    index = 0.3 * people["x"] - 0.2 * people["female"] + 0.2 * people["urban"]
    skewed = stats.gamma.ppf(stats.norm.cdf(u), 6) - 5
    people["y"] = 10 + 4 * index + np.exp(0.1 * people["x"]) * skewed
    people["choice"] = (3 * index + 0.5 * skewed > 0) * 1
    people["size"] = np.where(u + normal(0) > 0.5, 2.0, 1.0)  # Twice as likely to be drawn.
    return people


@functools.cache
def census(name):
    function, formula, options = MODELS[name]
    return function(formula, population()).fit(**options).params_corrected


def sample(rng):
    """Units by simple random sampling, and people by Poisson sampling within them."""
    chosen = [h * UNITS + rng.choice(UNITS, 2, replace=False) for h in range(STRATA)]
    rows = (np.ravel(chosen)[:, None] * PEOPLE + np.arange(PEOPLE)).ravel()
    people = population().iloc[rows].assign(second=np.repeat([0, 1] * STRATA, PEOPLE))
    # Later strata are sampled less densely.
    chance = SAMPLED / PEOPLE * people["size"] / 1.36 * (1.4 - 0.8 * people["stratum"] / STRATA)
    return people.assign(w=UNITS / 2 / chance)[rng.random(len(people)) < chance]


def covariances(data):
    signs = linalg.hadamard(16)[1:][data["stratum"]] * (2 * data[["second"]].to_numpy() - 1)
    fay = {"weights": data[["w"]].to_numpy() * (1 + signs / 2), "scale": 4 / 16}
    return {"survey": DESIGN, "replicate": fay, "HC0": None}


def trial(rng, name, target):
    function, formula, options = MODELS[name]
    data = sample(rng)
    model = function(formula, data, weights="w")
    found = {}
    for cov_type, cov_kwds in covariances(data).items():
        fit = model.fit(**options, cov_type=cov_type, cov_kwds=cov_kwds)
        ends = fit.conf_int().loc[target.index]
        covers = (ends[0] <= target) & (target <= ends[1])
        found |= {(cov_type, term): hit for term, hit in covers.items()}
    return found


if __name__ == "__main__":
    reps = replications(1000)
    rows = {}
    for name in MODELS:
        target = census(name).drop(
            ["sigma", "log_phi"] + ["x"] * ("binary" in name), errors="ignore"
        )
        coverage = simulate(trial, reps, name, target).mean()
        coverage.index = pd.MultiIndex.from_tuples(coverage.index)
        by_type = coverage.groupby(level=0, sort=False).agg(["mean", "min"]).stack()
        rows[name] = {" ".join(label): value for label, value in by_type.items()}
    show(rows)
