"""Figures. Commands import these late, since matplotlib is slow to load."""
