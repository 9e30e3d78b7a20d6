"""Coverage of 95% intervals in stratified two-stage samples of a finite population.

Each sample has two primary sampling units in each of 15 strata, and about 100 people in each unit.
The people are drawn with probabilities that depend on the disturbance, so the weights matter. The
target is the estimate in the whole population.
"""

import pandas as pd
from scipy import linalg

import modereg as mr

from ._survey_population import population, sample
from ._tools import replications, show, simulate

DESIGN = {"strata": "stratum", "groups": "psu"}
FORMULA = "y ~ x + female + urban"
MODELS = {
    "Gamma mode": (mr.gammamode, FORMULA, {}),
    **{f"quantile {tau}": (mr.zqr, FORMULA, {"tau": tau}) for tau in (0.1, 0.5, 0.9)},
    "kernel mode": (mr.kernelmode, FORMULA, {}),
    "binary median": (mr.binaryqr, "choice ~ female + urban + x", {}),
}


def census(name):
    function, formula, options = MODELS[name]
    return function(formula, population()).fit(**options).params_corrected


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
    reps = replications(500)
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
