"""Smooth terms, ``s(x)``: their bases and penalties. They know nothing of the model."""
