"""The constants that change a binary quantile's standard error, or decide a warning about it.

Those of the errors each have a row in ``benchmarks/ablation``.
"""

# Bandwidths in logits, as multiples of n^(-1/7). The pilot's is wide, since it only sets the units.
PILOT_WIDTH = 5.0
WIDTH = 1.5
LOCAL_ROUNDS = 4  # The pilot's first fit is global, and each later one is near the last boundary.
# With few rows near the boundary, the maximum lands on a chance bump whose curvature is too high.
# This share of its squared distance from the pilot joins the variance. It fades beyond
# `AMPLE_ROWS` within a logit of the boundary for each coefficient.
PILOT_VARIANCE_SHARE = 0.2
AMPLE_ROWS = 100

# Warnings.
NEAR_LOGITS = 1.0  # Rows within about this distance of the corrected boundary identify it.
# Rows near that boundary for each coefficient. With fewer than the first, intervals covered as
# little as 0.7 in simulations. With fewer than the second, the summary has a note.
FEWEST_ROWS = 22
ENOUGH_ROWS = 60
# The note becomes a warning if, in some direction, those rows vary less than this many ordinary
# rows do. On the mode-choice design most samples are below it, and their intervals covered 0.8.
FEWEST_VARYING = 25
MASS_POINT_NEAR = 0.2  # Above this, intervals can cover under 0.9; see benchmarks/mass_points.py.
