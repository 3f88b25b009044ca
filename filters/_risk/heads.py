"""What the networks' outputs mean. Each function serves NumPy, JAX and the kernels."""

from typing import Any

FEATURE_LIMIT = 3.0
OVERSHOOT = 1.1
"""So that a policy reaches the limits with finite outputs."""
_LOSS_SCALE, _LOSS_BEND = 0.1, 0.2


def squashed(outputs: Any) -> Any:
    """A policy's outputs as directions, before they are clipped to [-1, 1]."""
    return OVERSHOOT * outputs / (1 + outputs * outputs) ** 0.5


def directions(outputs: Any) -> Any:
    return squashed(outputs).clip(-1, 1)


def losses(outputs: Any) -> Any:
    """A value network's outputs, as how much of each clearance the backup gives up. That is never negative."""
    return _LOSS_SCALE * (outputs + (outputs * outputs + _LOSS_BEND**2) ** 0.5)
