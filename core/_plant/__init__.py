"""The numeric seams: dynamics, the safe set and the action set."""
