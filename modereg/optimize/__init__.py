"""General solvers: arrays in, arrays out. Private."""
