"""Formulas: parsing, derivatives, and their lowering to tapes."""
