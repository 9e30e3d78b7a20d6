"""Base classes and helpers shared by all models and results. Private."""
