"""The coverage of default intervals, over one grid of designs for every estimator."""
