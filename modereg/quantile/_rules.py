"""The constants that change a quantile's standard error, or decide a warning about it.

Those of the errors each have a row in ``benchmarks/ablation``, or a source.
"""

# The wider kernel of a row that rests on few others.
ENOUGH_ROWS = 10  # Inside the common kernel, for a fitted value to be left alone.
INDUCED = 1.5  # Its Gaussian bandwidth, in standard errors of that value.
# The kernel of a group of m rows widens without end once that factor passes sqrt(2 m / pi), or
# 0.8 sqrt(m). This keeps it a quarter below.
STABLE = 0.6

MOST_ASYMMETRY = 1.25  # In a thin tail, the wider side of the window is set by a few extreme rows.
FEWEST_LEVELS = 20  # For the errors of a short panel, which average over its levels.
# A test of equal slopes pools its densities once its restrictions, times the relative variance of a
# standard error, pass this.
MOST_NOISE = 0.3

# Warnings.
ENOUGH_IN_TAIL = 10  # Rows for each absorbed effect, on the thinner side; benchmarks/short_panels.
HEAP = 0.3  # Of the rows in the kernel, which then spans about three steps of a rounded response.
