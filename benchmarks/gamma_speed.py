"""Gamma mode regression at 1,000,000 x 10, beside three Gamma GLMs."""

import numpy as np
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor
from sklearn.linear_model import GammaRegressor

from modereg import GammaMode

from ._tools import best_times, large_design, peak_memory, report

if __name__ == "__main__":
    x, rng = large_design()
    y = rng.gamma(9, np.exp(x @ np.full(10, 0.1)) / 8)
    slopes = np.ascontiguousarray(x[:, 1:])
    family = sm.families.Gamma(sm.families.links.Log())
    tasks = {
        "modereg": lambda: GammaMode(y, x).fit().bse,
        "statsmodels": lambda: sm.GLM(y, x, family).fit(cov_type="HC0").bse,
        # These two are timed without standard errors.
        "glum": lambda: GeneralizedLinearRegressor(family="gamma", alpha=0).fit(slopes, y),
        "scikit-learn": lambda: GammaRegressor(alpha=0, solver="newton-cholesky").fit(slopes, y),
    }
    times = best_times(tasks, repeats=15)
    report("speed-up over statsmodels", times["statsmodels"] / times["modereg"], at_least=10)
    rival = min(times["glum"], times["scikit-learn"])
    report("speed-up over glum or scikit-learn", rival / times["modereg"], at_least=1.5)
    report("peak memory / data", peak_memory(tasks["modereg"]) / (x.nbytes + y.nbytes), at_most=3)
