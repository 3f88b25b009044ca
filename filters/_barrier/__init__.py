"""The paper's filters, and its baselines."""
