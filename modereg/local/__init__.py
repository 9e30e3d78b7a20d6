"""Nonparametric modal regression, with curved and multiple modes."""
