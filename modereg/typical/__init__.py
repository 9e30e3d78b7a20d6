"""Two-step mode regression. Private."""
