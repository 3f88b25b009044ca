"""Gymnasium, Stable-Baselines3, and the watch on the plant."""
