"""From rules to evidence: the one procedure that calibrates, tests, and owns the confidence of a build."""
