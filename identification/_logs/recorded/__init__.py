"""Logs that hold far more than is asked of them. Each format's module has ``read`` and ``describe``."""
