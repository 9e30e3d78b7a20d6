"""The constants that change a kernel mode's standard error, or decide a warning about it.

Those of the errors each have a row in ``benchmarks/ablation``.
"""

# A row with this many times the median leverage can draw the fit to itself, and then overstates
# the curvature. The second constant sets how much of that is removed.
HIGH_LEVERAGE = 6.0
LEVERAGE_ADJUSTMENT = 2.75
# The most that HC3, or that adjustment, takes of a row or a direction. All would divide by zero.
MOST_LEVERAGE = 0.9

# Warnings. Their coverage is in ``benchmarks/edge_modes.py``.
NARROW = 0.7  # Of the correction's default bandwidth. A narrower one finds chance bumps.
LARGE_CORRECTION = 2.3  # Standard errors. A larger correction leaves a bias that matters.
# The errors' 1% to 10% range over their 10% to 50% range, on the shorter side. This is the value
# for a Gamma of shape 1.8. With less, the density rises from its edge too abruptly for any kernel.
EDGE = 0.3
HEAP = 0.15  # Of the rows near the fit. The response's steps are then half a bandwidth or more.
# The largest ratio of spreads that one bandwidth can serve. Wider rows show chance bumps and not
# the mode's curvature, while a bandwidth that suited them would bias the narrow rows under skew.
MOST_SPREAD = 1.5
ENOUGH_ROWS = 100  # Near the fit, for each coefficient, for the conventional sandwich.
