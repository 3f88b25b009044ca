"""Learning with a network model: the model proposes, and the plant's own episodes decide how far to trust it."""
