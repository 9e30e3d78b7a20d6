"""ZQR beside R's quantreg and pyqreg2, all from arrays."""

import numpy as np

from modereg import IVZQR, ZQR, datasets

from ._r import r_time, times_as_fast
from ._tools import best_times, large_design, peak_memory, report

CONTROLS = ["male", "hsorged", "black", "hispanic", "married", "wkless13"]
CONTROLS += ["age2225", "age2629", "age3035", "age3644", "age4554"]


def jtpa():
    data = datasets.load_jtpa().assign(const=1.0)
    y, x = np.log(data["earnings"].to_numpy()), data[["const", *CONTROLS, "offer"]].to_numpy(float)
    d = data["training"].to_numpy()
    tasks = {
        "ZQR": lambda: ZQR(y, x).fit(),
        "process": lambda: ZQR(y, x).fit_process(np.arange(1, 100) / 100, progress=False),
        "IV-ZQR": lambda: IVZQR(y, x[:, :-1], d, x[:, -1]).fit().summary(),
    }
    times = best_times(tasks)
    report("IV-ZQR, with its weak-instrument set / ZQR", times["IV-ZQR"] / times["ZQR"], at_most=30)
    grid = 'rq(y ~ x - 1, tau = 1:99 / 100, method = "pfnb")'
    for name, least in (("ZQR", 12), ("process", 1)):
        report(
            f"{name}, times as fast as R's grid", times_as_fast(tasks[name], grid, y, x, 5), least
        )


def large():
    from pyqreg import QuantReg

    x, rng = large_design()
    y = x.sum(axis=1) + rng.standard_normal(len(x))
    tasks = {"modereg": lambda: ZQR(y, x).fit(0.5), "pyqreg2": lambda: QuantReg(y, x).fit(0.5)}
    times = best_times(tasks, repeats=3)
    report("speed-up over pyqreg2", times["pyqreg2"] / times["modereg"], at_least=1)
    report("peak memory / data", peak_memory(tasks["modereg"]) / (x.nbytes + y.nbytes), at_most=4)
    if theirs := r_time('rq.fit(x, y, tau = 0.5, method = "pfn")', y, x, repeats=3):
        report("speed-up over R's pfn", theirs / times["modereg"], at_least=2)


def small():
    x, rng = large_design(200, 2)
    y = x.sum(axis=1) + rng.standard_normal(200)
    call = "rq(y ~ x - 1, tau = -1); summary(rq(y ~ x - 1))"
    ratio = times_as_fast(lambda: ZQR(y, x).fit().bse, call, y, x, 100)
    report("time at n = 200 / R's", 1 / ratio, at_most=1)


if __name__ == "__main__":
    small()
    large()
    jtpa()
