"""Quantile regression with instruments. Private."""
