"""Tables, checks and the checked sample. Private."""
