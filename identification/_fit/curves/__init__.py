"""Inputs that do not enter affinely: ``g(x) phi(u)`` in place of ``g(x) u``."""
