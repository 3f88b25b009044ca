"""Arithmetic as data, which generic kernels run."""
