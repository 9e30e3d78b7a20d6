"""The designs of Bera et al. (2010, section 4), and the weak-instrument set's coverage."""

import functools

import numpy as np
from scipy import optimize, stats

from modereg import IVZQR, alpd

from ._tools import replications, show, simulate

ERRORS = {
    "normal": stats.norm(),
    "t3": stats.t(3),
    "chi2(3)": stats.chi2(3, loc=-3),
    "ALPD(0.5)": alpd(0.5),
    "ALPD(0.25)": alpd(0.25),
}


@functools.cache
def true_tau(name):
    """The most probable quantile of the population."""
    law = ERRORS[name]

    def criterion(tau):
        q = law.ppf(tau)
        below = law.expect(lambda u: q - u, ub=q)
        return (law.mean() - q + below) / (1 - tau) + below / tau

    return optimize.minimize_scalar(criterion, bounds=(0.01, 0.99)).x


def sample(rng, n, name, scale_shift):
    x = rng.chisquare(3, n) if scale_shift else rng.standard_normal(n)
    errors = ERRORS[name].rvs(n, random_state=rng)
    return 1 + x + (1 + 0.5 * x * scale_shift) * errors, np.column_stack([x, np.ones(n)])


def iv_trial(rng, name, strength, tau):
    n = 2000
    z, x, v, e = rng.standard_normal((4, n))
    d = strength * z + 0.5 * x + v
    y = 1 + d + x + ERRORS[name].ppf(stats.norm.cdf(0.6 * v + 0.8 * e))
    fit = IVZQR(y, np.column_stack([x, np.ones(n)]), d, z).fit(tau)
    low, high = fit.conf_int()[2]
    row = {"Wald": low <= 1 <= high, "tau": fit.tau}
    return row | {"weak-IV set": any(a <= 1 <= b for a, b in fit.weak_iv_conf_set())}


if __name__ == "__main__":
    reps = replications(500)
    cases = [
        ("normal", 1, None),
        ("ALPD(0.25)", 1, None),
        ("normal", 1, 0.5),
        ("normal", 0.03, 0.5),
    ]
    show({str(case): dict(simulate(iv_trial, reps, *case).mean()) for case in cases})
