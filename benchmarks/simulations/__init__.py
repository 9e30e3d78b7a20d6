"""Simulations that assert their outcome: ``python -m pytest benchmarks/simulations``."""
