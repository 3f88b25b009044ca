"""Checks, storage, the cache of kernels, progress and statistics."""
