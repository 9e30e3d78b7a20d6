"""The speed of `modereg.compat.QuantReg` beside statsmodels' own, with standard errors."""

import statsmodels.api as sm

import modereg as mr

from ._tools import best_times, large_design, report

if __name__ == "__main__":
    x, rng = large_design(100_000)
    y = x.sum(axis=1) + rng.standard_t(3, len(x))
    kinds = {"compat": mr.compat.QuantReg, "statsmodels": sm.QuantReg}
    times = best_times({name: lambda k=kind: k(y, x).fit(0.3) for name, kind in kinds.items()}, 3)
    report("Statsmodels' time over ours", times["statsmodels"] / times["compat"], at_least=5)
