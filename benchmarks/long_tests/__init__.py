"""Tests too long for the test command: ``python -m pytest benchmarks/long_tests``."""
