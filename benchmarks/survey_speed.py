"""A median regression with 80 replicate weights, against R's survey and quantreg."""

import numpy as np
from scipy import linalg

import modereg as mr

from ._r import r_time
from ._tools import best_times, large_design, report

ROWS, REPLICATES = 100_000, 80
# Successive-difference weights in the manner of the ACS, from rows of a Hadamard matrix.
SETUP = """
library(survey)
signs <- 2 * hadamard(79)[, 1:80] - 1
rows <- (seq_along(y) - 1) %% 78 + 2
w <- 1 + seq_along(y) %% 5
factors <- 1 + (signs[rows, ] - signs[rows + 1, ]) / sqrt(8)
design <- svrepdesign(data = data.frame(y), repweights = w * factors, weights = w,
                      type = "other", scale = 4 / 80, rscales = rep(1, 80), mse = TRUE)
"""
CALL = 'withReplicates(design, function(w, data) coef(rq(y ~ x - 1, weights = w, method = "pfn")))'


def replicate_weights(w):
    # Paley's Hadamard matrix of order 80, from the squares modulo the prime 79.
    is_square = np.isin(np.arange(79), np.arange(1, 79) ** 2 % 79)
    signs = np.pad(linalg.circulant(2 * is_square - 1), (1, 0), constant_values=1)
    rows = np.arange(ROWS) % 78 + 1
    return w[:, None] * (1 + (signs[rows] - signs[rows + 1]) / np.sqrt(8))


if __name__ == "__main__":
    x, rng = large_design(ROWS)
    y = x.sum(axis=1) + rng.standard_t(4, ROWS)
    w = 1.0 + np.arange(1, ROWS + 1) % 5
    design = {"weights": replicate_weights(w), "scale": 4 / REPLICATES}

    def fit():
        return mr.ZQR(y, x, weights=w).fit(0.5, cov_type="replicate", cov_kwds=design)

    ours = best_times({"modereg": fit}, 3)["modereg"]
    theirs = r_time(CALL, y, x, 1, SETUP) or np.nan
    report("Times as fast as withReplicates with rq", theirs / ours, at_least=10)
