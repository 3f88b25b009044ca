"""Models that must be used beyond their data."""
