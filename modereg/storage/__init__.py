"""Saving and opening results. Private."""
