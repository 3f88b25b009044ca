"""A filter's memory: estimation, and prediction through a delay."""
