"""Bootstraps and processes on the sizes that most users have."""

import sys
import warnings
from unittest import mock

import numpy as np

import modereg as mr
from modereg.kernel import _estimation as kernel
from modereg.parametric import _estimation as parametric

from ._r import r_time, times_as_fast
from ._tools import best_times, large_design, report

BOOTSTRAP = {"cov_type": "bootstrap", "cov_kwds": {"nrep": 200, "seed": 0}}


def sample(n, k):
    x, rng = large_design(n, k)
    return x.sum(axis=1) + rng.standard_t(4, n), x


def bootstrap():
    for n, k, least in ((200, 3, 1), (2000, 10, 3), (10_000, 10, 4)):
        y, x = sample(n, k)
        ours = best_times({"modereg": lambda y=y, x=x: mr.ZQR(y, x).fit(0.5, **BOOTSTRAP).bse})
        for method in ("xy", "pwxy"):
            call = f'summary(rq(y ~ x - 1), se = "boot", bsmethod = "{method}", R = 200)'
            if theirs := r_time(call, y, x, 3):
                ratio = theirs / ours["modereg"]
                report(f"{n} x {k}, times as fast as {method}", ratio, least * (method == "xy"))


def process():
    for n, k, count, least in ((200, 3, 1, 0.6), (200, 3, 19, 1), (2000, 10, 19, 3)):
        y, x = sample(n, k)
        taus = np.arange(1, count + 1) / (count + 1)
        tasks = {
            1: lambda y=y, x=x: mr.ZQR(y, x).fit(0.5).bse,
            19: lambda y=y, x=x, taus=taus: mr.ZQR(y, x).fit_process(taus).bse,
        }
        call = f'summary(rq(y ~ x - 1, tau = 1:{count} / {count + 1}), se = "ker")'
        ratio = times_as_fast(tasks[count], call, y, x, 30)
        report(f"{count} taus at {n} x {k}, times as fast as R", ratio, least)


def modes():
    x, rng = large_design(2000, 10)
    y = np.exp(0.1 * x.sum(axis=1)) * rng.gamma(6, 0.2, len(x))
    for model, module in ((mr.GammaMode, parametric), (mr.KernelMode, kernel)):
        task = {model.__name__: lambda model=model: model(y, x).fit(**BOOTSTRAP).bse}
        (together,) = best_times(task, 3).values()
        with mock.patch.object(module, "_batch_refitter", return_value=None):
            (alone,) = best_times(task, 2).values()
        report("times as fast as one sample at a time", alone / together, at_least=3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mr.InferenceWarning)
    parts = [bootstrap, process, modes]
    for part in [own for own in parts if own.__name__ in sys.argv] or parts:
        part()
