"""The three samplers, with their defaults, in the designs of Aristodemou (2014, 2.4.2-3)."""

import sys

import numpy as np
from scipy import special

from modereg import BayesMode

from ._tools import judge, replications, show, simulate

REPLICATIONS = {"window": 100, "empirical": 50, "dirichlet": 40}
ERRORS = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "Fisher's Z": lambda rng, n: np.log(rng.f(2, 2, n)) / 2,
    "outliers": lambda rng, n: rng.normal(2.5 * (rng.uniform(size=n) < 0.2), 0.5),
    "chi2(4)": lambda rng, n: rng.chisquare(4, n) - 2,
}


def sample(rng, design, n):
    """The response, the design matrix and the true coefficients."""
    if design in ERRORS:
        x = np.column_stack([np.ones(n), rng.standard_normal(n)])
        return x @ [1, 2] + ERRORS[design](rng, n), x, (1, 2)
    shape, spread = design
    x, mean = rng.chisquare(3, n) / np.sqrt(6), 3 / np.sqrt(6)
    variance = (1 + 2 * mean * spread + (1 + mean**2) * spread**2) * special.polygamma(1, shape)
    errors = -np.log(rng.gamma(shape, 1 / shape, n)) / np.sqrt(variance)
    return x + (1 + spread * x) * errors, np.column_stack([np.ones(n), x]), (0, 1)


def trial(rng, method, design, n):
    y, x, truth = sample(rng, design, n)
    fit = BayesMode(y, x, method).fit(seed=rng, progress=False)
    return judge(fit, truth, ("b0", "b1")) | {"converged": fit.converged}


def figures(draws):
    """Bias, coverage, and the mean width over what the estimates' spread calls for."""
    row = {}
    for name in ("b0", "b1"):
        errors = draws[f"error {name}"]
        row[f"bias {name}"], row[f"cover {name}"] = errors.mean(), draws[f"cover {name}"].mean()
        row[f"width {name}"] = draws[f"width {name}"].mean() / (3.92 * errors.std())
    return row | {"converged": draws["converged"].mean()}


if __name__ == "__main__":
    cases = [(name, n) for n in (200, 2000) for name in list(ERRORS)[:3]] + [("chi2(4)", 2000)]
    cases += [((shape, spread), 250) for shape in (5, 0.05) for spread in (0, 2)]
    for method in [name for name in REPLICATIONS if name in sys.argv] or REPLICATIONS:
        reps = replications(REPLICATIONS[method])
        print(method)
        for design, n in cases:
            # The mixture's intercept is too noisy at n = 200 to judge its bias from few samples.
            more = 2 if (method, n) == ("dirichlet", 200) else 1
            show({str((design, n)): figures(simulate(trial, more * reps, method, design, n))})
