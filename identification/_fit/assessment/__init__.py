"""Check a finished model against transitions."""
