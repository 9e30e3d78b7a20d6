"""What each rule of the default errors does, on designs that did not choose it."""
