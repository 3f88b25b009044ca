"""Bases, drift, noise and sensors, and the report."""
