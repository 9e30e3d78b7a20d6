"""Kernel estimates of the mode. Private."""
