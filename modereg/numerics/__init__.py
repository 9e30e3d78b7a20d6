"""Linear algebra, weighted statistics and special functions. Private."""
