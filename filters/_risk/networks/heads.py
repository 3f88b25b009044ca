"""What the networks' outputs mean. Each function serves NumPy, JAX and the kernels."""

from typing import Any

FEATURE_LIMIT = 3.0
OVERSHOOT = 1.1
"""So that a policy reaches the limits with finite outputs."""
ACTION_SCALE = 2.0
"""Directions enter an action value times this, which gives them about the spread of its other inputs."""
WAYPOINTS = 8
"""Of the backup's path, at equal shares of its length. Each is an offset from its start, in half-widths of the box."""
_LOSS_SCALE, _LOSS_BEND = 0.1, 0.2


def squashed(outputs: Any) -> Any:
    """A policy's outputs as directions, before they are clipped to [-1, 1]."""
    return OVERSHOOT * outputs / (1 + outputs * outputs) ** 0.5


def directions(outputs: Any) -> Any:
    return squashed(outputs).clip(-1, 1)


def steered(outputs: Any, reach: Any) -> Any:
    """A policy's outputs as directions within its ``reach``, of shape (2, m)."""
    return (reach[0] + reach[1] + (reach[1] - reach[0]) * directions(outputs)) / 2


def snapped(wishes: Any, places: Any) -> Any:
    """The nearest of the choices, which lie at the directions ``places``, if there are any."""
    return places[(wishes @ places.T - (places**2).sum(axis=1) / 2).argmax(axis=-1)] if len(places) else wishes


def losses(outputs: Any) -> Any:
    """A value network's outputs, as how much of each clearance the backup gives up. That is never negative."""
    return _LOSS_SCALE * (outputs + (outputs * outputs + _LOSS_BEND**2) ** 0.5)
