"""Tuning constants for the kernel estimator's standard errors, and thresholds for warnings.

Each constant that affects the standard errors has an entry in ``benchmarks/ablation``.
"""

# An observation with this many times the median leverage can pull the fit towards itself, and then
# inflates the Hessian. The second constant sets how much of that inflation is removed.
HIGH_LEVERAGE = 6.0
LEVERAGE_ADJUSTMENT = 2.75
# The cap on leverage in HC3 and in that adjustment. A leverage of one would divide by zero.
MOST_LEVERAGE = 0.9

# Thresholds for warnings. ``benchmarks/edge_modes.py`` measures the corresponding coverage.
# A fraction of the correction's default bandwidth. Narrower bandwidths find spurious peaks.
NARROW = 0.7
LARGE_CORRECTION = 2.3  # In standard errors. A larger correction leaves a material bias.
# The ratio of the residuals' 1% to 10% range to their 10% to 50% range, in the shorter tail. This
# is its value for a Gamma with shape 1.8. Below it, the density rises too steeply from the edge of
# its support for any kernel.
EDGE = 0.3
# The share of one value among observations near the mode. Above it, the response is rounded to half
# a bandwidth or more.
HEAP = 0.15
# The largest ratio of scales that one bandwidth can handle. Observations with a larger scale show
# spurious peaks and not the curvature at the mode, while a bandwidth that suited them would bias
# the fit for the others under skewness.
MOST_SPREAD = 1.5
# Observations near the mode, per coefficient, that the conventional sandwich needs.
ENOUGH_ROWS = 100
MOST_BIAS = 0.5  # From a floor or a top code, in standard errors. A 95% interval then covers 0.92.
