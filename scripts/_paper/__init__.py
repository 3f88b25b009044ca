"""``scbf paper``: every table and figure of the paper."""
