"""What the backup's rule and the action value's have in common: a policy, a value, a path, and one search."""
