"""Coverage of the families, also truncated and censored."""

import numpy as np
from scipy import special

from modereg import ParametricMode
from modereg.parametric.families._catalogue import FAMILIES

from ._tools import judge, replications, show, simulate

PHI = {"gamma": 8, "lognormal": 8, "weibull": 2, "beta": 12, "gengamma": 8}


def family_trial(rng, family, design):
    x = np.column_stack([np.ones(1000), rng.uniform(-1, 1, 1000)])
    beta, shape = np.array([-0.3, 0.5]), [-0.5] * (family == "gengamma")
    inverse = special.expit if family == "beta" else np.exp
    law = FAMILIES[family].distribution(inverse(x @ beta), PHI[family], *shape)
    middle = FAMILIES[family].distribution(inverse(beta[0]), PHI[family], *shape)
    u, options = rng.uniform(size=1000), {}
    if design == "truncated":
        options["truncation"] = low, high = tuple(middle.ppf([0.1, 0.9]))
        u = law.cdf(low) + u * (law.cdf(high) - law.cdf(low))
    y = law.ppf(u)
    if design == "censored":
        limit = middle.ppf(rng.uniform(0.4, 1, 1000))
        y, options["censored"] = np.minimum(y, limit), y > limit
    fit = ParametricMode(y, x, family, **options).fit()
    return judge(fit, [*beta, np.log(PHI[family]), *shape], ["b0", "b1", "log_phi", "power"])


if __name__ == "__main__":
    reps, rows = replications(400), {}
    for family in PHI:
        for design in ("complete", "truncated", "censored"):
            draws = simulate(family_trial, reps, family, design)
            rows[family, design] = dict(draws.filter(regex="cover|error b").mean())
    show(rows)
