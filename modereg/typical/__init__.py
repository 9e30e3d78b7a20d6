"""The two-step method. Private."""
