"""The nearest action that meets a condition."""
