"""The designs of Aristodemou and Yu (sections 4.1 and 4.2), and selection in the second."""

import numpy as np
from scipy import stats

from modereg import BinaryQR

from ._tools import replications, report, simulate

ERRORS = {
    "normal": stats.norm(),
    "heteroscedastic": stats.norm(),
    "chi2(1)": stats.chi2(1, loc=-stats.chi2.median(1)),
}


def sample(rng, n, name):
    x = np.column_stack([np.ones(n), rng.standard_normal((n, 2))])
    scale = 2 + x[:, 1] if name == "heteroscedastic" else 1
    return (x @ [-0.1, -1, 1] + scale * ERRORS[name].rvs(n, random_state=rng) >= 0) * 1.0, x


def truth(name, tau):
    q = ERRORS[name].ppf(tau)
    return (-0.1 + 2 * q, -1 + q) if name == "heteroscedastic" else (-0.1 + q, -1)


def selection(rng):
    beta = np.array([0.5, 1.5, 0, 0, 2, 0, -1, 1])
    x = np.column_stack([np.ones(2000), rng.standard_normal((2000, 7))])
    model = BinaryQR(x @ beta + rng.standard_normal(2000) >= 0, x)
    fits = {rule: model.fit_regularized(rule=rule) for rule in ("1se", "min")}
    fits["bic"] = model.fit_regularized("bic")
    return {name: np.array_equal(fit.params != 0, beta != 0) for name, fit in fits.items()}


if __name__ == "__main__":
    reps = replications(100)
    found = simulate(selection, reps).mean()
    report("share of exact models with rule='1se'", found["1se"], at_least=0.85)
    print(f"with rule='min': {found['min']:.2f}; with alpha='bic': {found['bic']:.2f}")
