"""The most probable quantile. Private: import the public names from ``modereg``."""
