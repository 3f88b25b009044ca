"""Learn an ensemble of networks, for a plant that no formula fits."""
