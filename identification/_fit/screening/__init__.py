"""Look at transitions before fitting them: angles, stops, delay, excitation, and what was not logged."""
