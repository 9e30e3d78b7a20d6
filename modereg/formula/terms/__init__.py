"""The Python expressions inside a formula: what they use, learn and give. Private."""
