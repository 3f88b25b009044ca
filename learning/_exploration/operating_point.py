"""Where a plant is held while nothing is certified, and how much room it has there."""

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, domain

_CLEAR, _NEAR = 0.85, 0.6
"""In half-widths of the box: the clearance that is enough, and how far from the start one may go for it."""
_STEP, _DIRECTIONS, _LEAST_GAIN = 0.02, 60, 0.004
"""The search moves in such steps, tries so many random directions, and stops when none gains this much."""
_FREE = 10.0
"""The room of an angle that may start anywhere, and so need not be brought back."""


class OperatingPoint:
    """Offsets from it are in half-widths of the box, and inputs are directions in [-1, 1].

    Attributes:
        x: The middle of the start, which, if it ``moves``, is moved away from whatever is close to it.
        clear: Its clearance of each boundary.
        room: How far each state alone can move from there before the plant fails, and at most 1.
        roams: Whether some angle need not be brought back.
    """

    def __init__(self, problem: Problem, moves: bool = True) -> None:
        self.where = where = domain(problem)
        self.half, self.distances, self.limits = np.ptp(where.box, axis=0) / 2, where.clearances.tape, where.input_box
        self.x = self._climb(where.start_box.mean(axis=0), _NEAR * moves)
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

    def directions(self, u: Array) -> Array:
        low, high = self.limits
        found: Array = (2 * u - low - high) / (high - low)
        return found

    def inputs(self, directions: Array) -> Array:
        low, high = self.limits
        found: Array = low + (high - low) * (np.clip(directions, -1, 1) + 1) / 2
        return found

    def clearances(self, x: Array) -> Array:
        return np.nan_to_num(self.distances(self.where.wrap(x)), nan=-1.0)

    def _climb(self, start: Array, farthest: float) -> Array:
        """In small steps that each gain clearance, so that no obstacle lies between."""
        rng, x = np.random.default_rng(0), start
        if not self.where.allowed(x):  # the start surrounds an obstacle
            x = self.where.start_points[0]
        for _ in range(round(farthest / _STEP)):
            moves = np.vstack([np.eye(len(x)), -np.eye(len(x)), rng.standard_normal((_DIRECTIONS, len(x)))])
            moves *= _STEP * self.half / np.linalg.norm(moves, axis=1, keepdims=True)
            near = np.where(self.where.wraps, x + moves, np.clip(x + moves, *self.where.box))
            here, there = self.clearances(x).min(), self.clearances(near).min(axis=1)
            if here >= _CLEAR or there.max() < here + _LEAST_GAIN:
                break
            x = near[there.argmax()]
        return self.where.wrap(x)
