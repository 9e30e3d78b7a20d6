"""Mode regression by maximum likelihood. Private."""
