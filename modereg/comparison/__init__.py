"""Comparisons between estimators. Private."""
