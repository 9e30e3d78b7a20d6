"""A normal random intercept in a parametric model, ``(1 | id)``."""
