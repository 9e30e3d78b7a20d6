"""Tuning constants of the quantile standard errors, and thresholds of the related warnings.

Each constant of the standard errors has either an entry in ``benchmarks/ablation`` or a source.
"""

# The bandwidth is widened for an observation whose fitted value has a small effective sample size.
ENOUGH_ROWS = 10  # With this effective sample size inside the common kernel, it is not widened.
INDUCED = 1.5  # The wider (Gaussian) bandwidth, in standard errors of the fitted value.
# For a group of m observations, the bandwidth diverges once that multiple exceeds sqrt(2 m / pi),
# or 0.8 sqrt(m). This constant keeps the multiple a quarter below the limit.
STABLE = 0.6

# A cap on the asymmetry correction of the density. In a thin tail, a few extreme observations
# determine the wider side of the window.
MOST_ASYMMETRY = 1.25
FEWEST_LEVELS = 20  # The fewest groups for short-panel standard errors, which average over groups.
# A test of equal slopes pools the density estimates if the number of restrictions, times the
# relative variance of a standard error, exceeds this value.
MOST_NOISE = 0.3

# A quantile is in a far tail if fewer observations lie beyond it than a base number, plus a number
# for each coefficient. They are given for each largest distance of tau from 0 or 1, because the
# density falls faster, relative to its height, further out; see benchmarks/far_tails.
FAR_TAIL = {0.025: (20, 4), 0.05: (10, 2), 0.1: (5, 1)}

# Warnings.
# The fewest observations per fixed effect in the tail nearer to the quantile; see
# benchmarks/short_panels.
ENOUGH_IN_TAIL = 10
# The largest share of one response value among the observations in the kernel. At this share, the
# kernel spans about three steps of a rounded response.
HEAP = 0.3
TIES = 0.05  # The share of the sample above which exactly tied observations get a warning.
# The bias from a floor or a top code, in standard errors. It is measured at the biased fit, which
# understates it; see benchmarks/shapes.
MOST_BIAS = 0.2
