"""What all models share. Private: import the public names from ``modereg``."""
