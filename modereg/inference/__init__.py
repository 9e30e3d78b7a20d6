"""Covariances, resampling and tests of hypotheses. Private."""
