"""Full-size runs of ``LearningWrapper``, beside a filter that is built from collected data."""
