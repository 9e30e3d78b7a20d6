"""Reading and validating data, and the estimation sample. Private."""
