"""What a Gymnasium environment's wrappers, spaces and infos mean for a problem."""
