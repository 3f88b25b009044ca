"""``scbf bench``: speed beside cbfpy, in training, and as problems grow."""
