"""Episodes of a model."""
