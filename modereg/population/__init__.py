"""Effects on the quantiles of the whole population, and decompositions of a gap."""
