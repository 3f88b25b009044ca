"""Infer a problem from an environment and its constraints."""
