"""Average marginal effects and average predictions. Private."""
