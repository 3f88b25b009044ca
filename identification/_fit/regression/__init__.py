"""Sparse Bayesian linear regression on a basis of formulas."""
