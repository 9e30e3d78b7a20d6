"""Penalty selection for the adaptive lasso, and its results class. Private."""
