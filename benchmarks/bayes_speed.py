"""Convergence, speed and memory of the samplers on ``bmi ~ age + sex + smoking``."""

import time

import numpy as np
from arviz_stats.base import array_stats

from modereg import BayesMode, bayesmode, datasets

from ._tools import large_design, peak_memory, report


def one_at_a_time(fit, sweeps=20_000):
    """The thesis's sampler on the same posterior: a tuned random walk in each coordinate."""
    y, x, rng = fit.model.endog, np.asfortranarray(fit.model.exog), np.random.default_rng(0)
    chains = np.empty((2, sweeps, x.shape[1]))
    for chain in chains:
        beta, steps = fit.params.to_numpy().copy(), fit.bse.to_numpy() / 2
        resid = y - x @ beta
        count = np.count_nonzero(np.abs(resid) <= fit.bandwidth)
        for sweep in range(sweeps):
            for j, move in enumerate(steps * rng.standard_normal(len(beta))):
                trial = resid - move * x[:, j]
                new = np.count_nonzero(np.abs(trial) <= fit.bandwidth)
                if accepted := fit.learning_rate * (new - count) > -rng.standard_exponential():
                    beta[j], resid, count = beta[j] + move, trial, new
                if sweep < sweeps // 5:
                    steps[j] *= np.exp((accepted - 0.44) / np.sqrt(sweep + 10))
            chain[sweep] = beta
    return array_stats.ess(np.moveaxis(chains[:, sweeps // 5 :], 2, 0)).min()


def timed(task):
    start = time.perf_counter()
    return task(), time.perf_counter() - start


if __name__ == "__main__":
    for method in ("dirichlet", "empirical", "window"):
        fit, seconds = timed(
            bayesmode("bmi ~ age + sex + smoking", datasets.load_bmi(), method).fit
        )
        report(f"{method}: seconds", seconds, at_most=60)
        report(f"{method}: largest R-hat", fit.rhat.max(), at_most=1.05)
        report(f"{method}: least effective sample size", fit.ess.min(), at_least=400)
    size, theirs = timed(lambda: one_at_a_time(fit))
    report(
        "effective draws a second / the thesis's",
        fit.ess.min() / seconds / (size / theirs),
        at_least=5,
    )
    for n, draws in ((5000, 200), (50_000, 200), (5000, 2000), (50_000, 2000)):
        x, rng = large_design(n, 2)
        model = BayesMode(x.sum(axis=1) + rng.standard_normal(n), x)
        peak = peak_memory(lambda m=model, d=draws: m.fit(d, 100, thin=3))
        print(f"peak memory at n = {n}, {draws} draws: {peak / 1e6:.1f} MB")
