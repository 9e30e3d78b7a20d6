"""Quantile regression. Private: import the public names from ``modereg``."""
