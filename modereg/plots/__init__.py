"""All matplotlib code, imported only when a plot is asked for. Private."""
