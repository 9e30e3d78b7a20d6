"""Distributions parametrised by their mode, a file for each. Private."""
