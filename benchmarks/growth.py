"""How each model's time and memory grow with ten times the rows, and the most absorbed effects."""

import functools
import resource
import sys
import time
import warnings

import numpy as np

import modereg as mr

from ._tools import best_times, peak_memory, report, show
from .wide_speed import panel

TERMS = "a + b + c + d + e"
# The usual number of rows, and the fit. There is an effect `g` for every ten rows.
FITS = {
    "Gamma": (20_000, lambda d: mr.gammamode(f"y ~ {TERMS}", d).fit()),
    "flexible": (5000, lambda d: mr.parametricmode(f"y ~ {TERMS}", d, "flexible").fit()),
    "two-step": (20_000, lambda d: mr.typicalmode(f"y ~ {TERMS}", d).fit()),
    "kernel": (5000, lambda d: mr.kernelmode(f"y ~ {TERMS}", d).fit()),
    "binary": (5000, lambda d: mr.binaryqr(f"high ~ {TERMS}", d).fit()),
    "Bayes": (500, lambda d: mr.bayesmode(f"y ~ {TERMS}", d).fit(seed=0)),
    "median": (20_000, lambda d: mr.zqr(f"y ~ {TERMS}", d).fit(0.5)),
    "tau estimated": (20_000, lambda d: mr.zqr(f"y ~ {TERMS}", d).fit()),
    "process": (5000, lambda d: mr.zqr(f"y ~ {TERMS}", d).fit_process()),
    "bootstrap": (5000, lambda d: mr.zqr(f"y ~ {TERMS}", d).fit(0.5, cov_type="bootstrap")),
    "lasso": (5000, lambda d: mr.zqr(f"y ~ {TERMS}", d).fit_regularized(tau=0.5)),
    "censored": (1000, lambda d: mr.zqr(f"y ~ {TERMS}", d, event="seen").fit(0.5)),
    "instruments": (5000, lambda d: mr.ivzqr("y ~ b + c + [a ~ z]", d).fit(0.5)),
    "median, one factor": (100_000, lambda d: mr.zqr(f"y ~ {TERMS} | g", d).fit(0.5)),
    "median, two factors": (50_000, lambda d: mr.zqr(f"y ~ {TERMS} | g + t", d).fit(0.5)),
    "Gamma, one factor": (100_000, lambda d: mr.gammamode(f"y ~ {TERMS} | g", d).fit()),
    "Gamma, two factors": (50_000, lambda d: mr.gammamode(f"y ~ {TERMS} | g + t", d).fit()),
}


def sample(n):
    data = panel(n, n // 10)
    rng = np.random.default_rng(1)
    data["y"] = np.exp(0.1 * (data["a"] + np.sin(data["g"]))) * rng.gamma(11, 0.1, n)
    return data.assign(
        t=np.arange(n) // (n // 10),
        high=(data["y"] > 1) * 1,
        seen=rng.random(n) < 0.7,
        z=data["a"] + rng.normal(size=n),
    )


def tenfold():
    rows = {}
    for name, (n, fit) in FITS.items():
        tasks = {size: functools.partial(fit, sample(size)) for size in (n, 10 * n)}
        small, large = best_times(tasks, 2).values()
        least, most = map(peak_memory, tasks.values())
        rows[name] = {"rows": n, "seconds": small, "time": large / small, "memory": most / least}
    show(rows)


def million():
    """Run it alone, since it reports the most memory that the process has held."""
    data = panel(5_000_000, 1_000_000)
    for name in ("Gamma, one factor", "median, one factor"):
        start = time.perf_counter()
        FITS[name][1](data)
        print(f"  {name}: {time.perf_counter() - start:.3g} s")
        report("GB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, at_most=4)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    million() if "million" in sys.argv else tenfold()
