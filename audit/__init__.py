"""A search for false certificates: random plants, filtered through the public API and attacked on plain NumPy."""
