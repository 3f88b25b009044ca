"""What a series of residuals shows: correlation, bias, rounding, and noise that varies."""
