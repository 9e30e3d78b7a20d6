"""From a formula and a table to design matrices. Private."""
