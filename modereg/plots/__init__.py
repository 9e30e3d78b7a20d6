"""All matplotlib code, which is imported only when a plot is requested. Private."""
