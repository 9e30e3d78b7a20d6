"""Bayesian quantile regression, for continuous and binary outcomes."""
