"""Instrumental-variable quantile regression. Private."""
