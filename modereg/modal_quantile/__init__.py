"""The mode as a quantile: the regression quantile at which the conditional density peaks."""
