"""Coverage of a mode near the edge of the errors' range, and at a user's narrow bandwidth.

Unlike the coverage benchmark, this counts the fits that warn too.
"""

import warnings

import modereg as mr

from ._tools import replications, show, simulate
from .coverage.designs import linear

SKEWED = ("chi2(4)", "lognormal(0.8)", "lognormal(1)", "gamma(1.2)")


def trial(rng, method, errors, ratio=None):
    """`ratio` is that of the bandwidth to the default one."""
    y, x, truth, *_ = linear(rng, "mode", 1500, errors=errors)
    bandwidth = ratio and ratio * mr.KernelMode(y, x).fit().bandwidth
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "The uncorrected estimate")
        if method == "kernel":
            fit = mr.KernelMode(y, x).fit(bandwidth=bandwidth)
        else:
            fit = mr.BayesMode(y, x, method).fit(progress=False)
    low, high = fit.conf_int()[:2].T
    intercept, slope = (low <= truth) & (truth <= high)
    return {"intercept": intercept, "slope": slope, "warn": bool(caught)}


if __name__ == "__main__":
    reps = replications(400)
    cases = [("kernel", errors) for errors in SKEWED]
    cases += [("kernel", "normal", ratio) for ratio in (1, 0.75, 0.5, 0.3)]
    cases += [("kernel", "lognormal(0.8)", ratio) for ratio in (0.5, 0.3)]
    show({str(case): dict(simulate(trial, reps, *case).mean()) for case in cases})
    show({"window": dict(simulate(trial, reps // 2, "window", "lognormal(0.8)").mean())})
