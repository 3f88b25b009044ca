"""Where a plant is held while nothing is certified, and how much room it has there."""

from collections.abc import Callable

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, Flags, domain
from .commands import Directions

_CLEAR, _NEAR = 0.85, 0.6
"""In half-widths of the box: the clearance that is enough, and how far from the start one may go for it."""
_STEP, _DIRECTIONS, _LEAST_GAIN = 0.02, 60, 0.004
"""The search moves in such steps, tries so many random directions, and stops when none gains this much."""
_FREE = 10.0
"""The room of an angle that may start anywhere, and so need not be brought back."""


class OperatingPoint:
    """Offsets from it are in half-widths of the box, and inputs are ``directions``. It knows nothing of entries.

    Attributes:
        x: The middle of the start, which, if it ``moves``, is moved away from whatever is close to it.
        clear: Its clearance of each boundary.
        room: How far each state alone can move from there before the plant fails, and at most 1.
        roams: Whether some angle need not be brought back.
    """

    def __init__(self, problem: Problem, moves: bool = True) -> None:
        self.where = where = domain(problem)
        self.half, self.distances = np.ptp(where.box, axis=0) / 2, where.clearances.tape
        self.directions, middle = Directions(where.actions), where.start_box.mean(axis=0)
        start = middle if where.allowed(middle) else where.start_points[0]  # the start may surround an obstacle
        self.x = self.climb(start, lambda x: self.clearances(x).min(axis=1), _CLEAR, _NEAR * moves)
        self.clear = np.maximum(self.clearances(self.x), 1e-9)
        reaches = np.linspace(_STEP, 1, round(1 / _STEP))
        axes = reaches[:, None, None] * np.diag(self.half)
        allowed = np.logical_and.accumulate(where.allowed(self.x + axes) & where.allowed(self.x - axes), axis=0)
        self.room = np.maximum(reaches @ (allowed & ~np.r_[allowed[1:], 0 * allowed[:1]].astype(bool)), _STEP)
        free = where.wraps & allowed[-1] & (np.ptp(where.start_box, axis=0) > self.half)
        self.room[free], self.roams = _FREE, bool(free.any())

    def offsets(self, x: Array) -> Array:
        return self.shortest((x - self.x) / self.half)

    def shortest(self, change: Array) -> Array:
        """With each angle's taken the short way round."""
        return np.where(self.where.wraps, (change + 1) % 2 - 1, change) if self.where.periodic else change

    def clearances(self, x: Array) -> Array:
        return np.nan_to_num(self.distances(self.where.wrap(x)), nan=-1.0)

    def climb(
        self, x: Array, least: Callable[[Array], Array], enough: float, farthest: float, free: Flags | bool = True
    ) -> Array:
        """Move the ``free`` states in small steps that each gain ``least`` clearance, so that nothing lies between."""
        rng = np.random.default_rng(0)
        for _ in range(round(farthest / _STEP)):
            moves = free * np.vstack([np.eye(len(x)), -np.eye(len(x)), rng.standard_normal((_DIRECTIONS, len(x)))])
            moves *= _STEP * self.half / np.maximum(np.linalg.norm(moves, axis=1, keepdims=True), 1e-300)
            near = np.where(self.where.wraps, x + moves, np.clip(x + moves, *self.where.box))
            here, there = least(x[None])[0], least(near)
            if here >= enough or there.max() < here + _LEAST_GAIN:
                break
            x = near[there.argmax()]
        return self.where.wrap(x)
