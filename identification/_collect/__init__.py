"""Driving an environment."""
