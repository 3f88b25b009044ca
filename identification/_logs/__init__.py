"""Files, columns and clocks."""
