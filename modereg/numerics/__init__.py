"""Linear algebra, weighted statistics and random streams. Private."""
