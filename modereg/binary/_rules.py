"""Tuning constants for the standard errors of a binary quantile, and thresholds for warnings.

Each constant that affects the standard errors has an entry in ``benchmarks/ablation``.
"""

# Bandwidths in log-odds, as multiples of n^(-1/7). The pilot bandwidth is wide, because the pilot
# only sets the units.
PILOT_WIDTH = 5.0
WIDTH = 1.5
# The first pilot logit is global, and each later one is local to the previous boundary.
LOCAL_ROUNDS = 4
# With few observations near the boundary, the maximum is a spurious peak whose curvature is too
# high. This fraction of its squared distance from the pilot estimate is added to the variance. The
# fraction declines when more than `AMPLE_ROWS` observations per coefficient lie within one unit of
# log-odds of the boundary.
PILOT_VARIANCE_SHARE = 0.2
AMPLE_ROWS = 100

# With this many observations near the boundary per coefficient, Fieller's interval covers as well
# as inverting the score test; see benchmarks/binary_inversion.py.
WALD_ROWS = 1000
# Inversion takes time in proportion to n k (k^2 + 50). At this limit it takes about ten seconds.
MOST_WORK = 3e8

# Warnings.
NEAR_LOGITS = 1.0  # Observations within about this distance of the corrected boundary identify it.
# Observations near the boundary, per coefficient. Below the first threshold, coverage was as low as
# 0.7 in simulations. Below the second, the summary has a note.
FEWEST_ROWS = 22
ENOUGH_ROWS = 60
# The note becomes a warning if, in some direction, the regressors of those observations have less
# total variation than this many typical observations. Most samples from the mode-choice design are
# below this threshold, and their coverage was 0.8.
FEWEST_VARYING = 25
MASS_POINT_NEAR = 0.2  # Above this share, coverage can be below 0.9; see benchmarks/mass_points.py.
