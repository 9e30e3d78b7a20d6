"""Timings and long simulations. Run one as ``python -m benchmarks.<name>``."""
