"""Where each plant is held among the entries of its own episode."""

import numpy as np

from scbf.core._internal import Array, Flags, Indices
from .operating_point import OperatingPoint

_CLEAR, _NEAR = 0.1, 0.2
"""In half-widths of the box: an anchor's clearance that is enough, and how far from the plant it may go for that."""
_KEPT = 0.5
"""An anchor stands while entries that come or move leave it this share of its clearance."""


class Anchors:
    """A plant's anchor is the operating point, unless entries are in the way. Then, in the states that their
    constraints read, it is where the plant was when the holding began, since nothing is known of the way elsewhere.

    Attributes:
        x: Shape (count, n).
        room: As the operating point's, for each plant.
    """

    def __init__(self, point: OperatingPoint, count: int) -> None:
        self.point, self.parameters = point, point.where.parameters
        self.x, self.room = np.tile(point.x, (count, 1)), np.tile(point.room, (count, 1))
        self.least = np.full(count, np.inf)

    def release(self, rows: Flags | slice = slice(None)) -> None:
        self.least[rows] = np.inf

    def follow(self, x: Array, layouts: Array, rows: Flags) -> None:
        """Place the anchors that these plants lack, or have lost. ``x`` and ``layouts`` are those of all plants."""
        if self.parameters:
            lost = rows & (self._clearances(self.x, layouts).min(axis=1) < _KEPT * self.least)
            for plant in np.flatnonzero(lost).tolist():
                self._place(plant, x[plant], layouts[plant, None])

    def shares(self, x: Array, layouts: Array, rows: Flags | Indices) -> Array:
        """Each clearance of the states ``x``, one for each of the plants in ``rows``, as a share of its anchor's."""
        if not self.parameters:
            return self.point.clearances(x) / self.point.clear
        here, there = (self._clearances(states, layouts[rows]) for states in (x, self.x[rows]))
        return here / np.maximum(there, 1e-9)

    def _place(self, plant: int, x: Array, layout: Array) -> None:
        point, exposed = self.point, self.parameters.exposed

        def least(states: Array) -> Array:
            found: Array = self._clearances(states, np.repeat(layout, len(states), axis=0)).min(axis=1)
            return found

        near = np.linalg.norm(point.offsets(x)[exposed]) < _KEPT * least(point.x[None])[0]
        anchor = point.climb(np.where(exposed & ~near, x, point.x), least, _CLEAR, _NEAR, exposed)
        self.x[plant], self.least[plant] = anchor, least(anchor[None])[0]
        self.room[plant] = np.where(exposed, np.minimum(point.room, max(self.least[plant], _CLEAR / 4)), point.room)

    def _clearances(self, x: Array, layouts: Array) -> Array:
        """An entry that is more than a half-width away is as good as none."""
        entries = self.parameters.clearance(self.point.where.wrap(x), layouts)
        return np.hstack([self.point.clearances(x), np.minimum(entries, 1)])
