"""A linear quadratic regulator on the local model, designed anew at each state."""

from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array, cost_to_go, feedback
from .local_model import LocalModel

FARTHEST_OFFSET = 3
"""In half-widths of the box. A plant that is farther out is steered as if it were there."""
_EFFORT = 0.3
"""The cost of an input at its limit, where that of a state at the end of its room is 1."""
_GENTLE = 6.0
"""A strong input costs more, since a regulator that acts within a step or two needs an exact fit."""
_CAUTION = 0.1
"""The share of the cost of not knowing the inputs' gains that is counted. With all of it, a falling plant is let go."""
_PRESSING = 0.85
"""A state weighs more as it uses up its room, as far as this share."""
_DISCOUNT = 0.997
"""So that a regulator exists although some state cannot be steered."""
_DOUBLINGS = 4, 8
"""The regulator looks 16 to 256 steps ahead. A finite horizon gives an answer even where the fit cannot be steered."""
_HOPELESS = 1e6
"""The horizon is cut short where a state's cost to go would pass this."""


class Steering(NamedTuple):
    """Each has the shape (batch, m), in directions."""

    regulation: Array
    detour: Array
    """What to add, to make for the goal."""
    kick: Array
    """The size of a white dither that would move the plant by all of its room."""


def steer(
    local: LocalModel, offsets: Array, sent: Array, anchors: Array, room: Array, goals: Array, horizon: int
) -> Steering:
    """``sent`` has the directions of the last steps, the latest first. ``goals`` are offsets from the ``anchors``."""
    for age in reversed(range(local.delay)):
        offsets = local.point.shortest(offsets + local.step(offsets, sent[:, age]))
        offsets = np.clip(offsets, -FARTHEST_OFFSET, FARTHEST_OFFSET)
    (count, n), rest, away = offsets.shape, sent.mean(axis=1), local.point.shortest(offsets - anchors)
    slopes, gains, variances = local.slopes(offsets, rest)
    # Two more states stay at 1. One carries what is constant in a step, and the other the goal.
    a, b = np.tile(np.eye(n + 2), (count, 1, 1)), np.zeros((count, n + 2, rest.shape[1]))
    a[:, :n, :n] += slopes
    a[:, :n, n], b[:, :n] = (
        local.step(offsets, rest) - (slopes @ offsets[..., None] + gains @ rest[..., None])[..., 0],
        gains,
    )
    misses = np.zeros((count, n, n + 2))
    weights = 1 / room / (1 - np.minimum(np.abs(away) / room, _PRESSING) ** 2)
    misses[:, range(n), range(n)], misses[:, :, n + 1] = weights, -goals * weights
    misses[:, :, n] = (away - offsets) * weights
    effort = _EFFORT + _GENTLE * ((gains * weights[..., None]) ** 2).sum(axis=1)[:, None]
    price, ceiling = effort * np.eye(b.shape[2]), np.full((n + 2, n + 2), np.inf)
    doublings, ceiling[:n, :n] = int(np.clip(np.log2(horizon), *_DOUBLINGS)), _HOPELESS
    cost = cost_to_go(_DISCOUNT * a, b, misses.swapaxes(1, 2) @ misses, price, doublings, ceiling)[0]
    unsure = np.einsum("bii,bij->bj", cost[:, :n, :n], variances)
    gain, weight = feedback(a, b, cost, price + _CAUTION * unsure[:, None] * np.eye(b.shape[2]))
    regulation = -(gain[..., :n] @ offsets[..., None])[..., 0] - gain[..., n]
    return Steering(regulation, -gain[..., n + 1], np.einsum("bjj->bj", weight) ** -0.5)
