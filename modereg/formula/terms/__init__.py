"""Evaluation of the Python expressions inside a formula. Private."""
