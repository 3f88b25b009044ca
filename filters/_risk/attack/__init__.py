"""Hostile episodes: plants from the posterior, policies that attack a rule, and a search for the worst."""
