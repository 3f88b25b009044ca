"""Fit all equations at once, beside sensor noise and pushes, by maximum likelihood."""
