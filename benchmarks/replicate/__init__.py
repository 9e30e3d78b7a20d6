"""The tables and figures of the three source papers."""
