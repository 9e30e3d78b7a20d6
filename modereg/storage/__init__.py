"""Saving and loading results. Private."""
