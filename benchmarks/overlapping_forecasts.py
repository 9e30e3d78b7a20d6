"""Coverage of 95% intervals for a quantile of overlapping forecasts, in a series and a panel.

The response is growth over the next four periods, as in a growth-at-risk regression, so successive
disturbances overlap. The regressor is persistent. In the panel, half of the variance of the
regressor and of the shocks is common to the 15 countries.
"""

import numpy as np
import pandas as pd
from scipy import signal

import modereg as mr

from ._tools import replications, show, simulate

HORIZON, SLOPE = 4, 0.5
SERIES = {"HAC": ("HAC", {"maxlags": 7}), "block bootstrap": ("bootstrap", {"block": 8})}
PANEL = {
    "HAC": ("HAC", {}),
    "hac-groupsum": ("hac-groupsum", {"time": "t", "maxlags": 7}),
    "block bootstrap": ("bootstrap", {"time": "t", "block": 8}),
}


def draw(rng, periods, countries):
    def shocks(count):
        return (rng.normal(size=(count, 1)) + rng.normal(size=(count, countries))) / np.sqrt(2)

    x = signal.lfilter([0.6], [1, -0.8], shocks(periods + 50), axis=0)[50:]
    u = signal.lfilter(np.ones(HORIZON) / 2, [1], shocks(periods + HORIZON), axis=0)[HORIZON:]
    t, country = np.divmod(np.arange(periods * countries), countries)
    return pd.DataFrame({"t": t, "country": country, "x": x.ravel(), "y": (SLOPE * x + u).ravel()})


def trial(rng, periods, countries, tau):
    model = mr.zqr("y ~ x", draw(rng, periods, countries))
    found = {}
    for name, (cov_type, cov_kwds) in (PANEL if countries > 1 else SERIES).items():
        low, high = model.fit(tau, cov_type=cov_type, cov_kwds=cov_kwds).conf_int().loc["x"]
        found[name] = low <= SLOPE <= high
    return found


if __name__ == "__main__":
    reps = replications(500)
    cells = [(t, n, tau) for n in (1, 15) for t in (100, 250) for tau in (0.1, 0.5)]
    show({cell: simulate(trial, reps, *cell).mean() for cell in cells})
