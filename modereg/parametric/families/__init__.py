"""Distributions parametrised by their mode, one per module. Private."""
