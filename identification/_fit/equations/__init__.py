"""Fit each state's equation on its own, by regression."""
