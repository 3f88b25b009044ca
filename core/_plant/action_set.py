"""The action set seam: which actions there are, and which are extreme."""

import numpy as np

from scbf.core._support.checks import Array, Indices


class ActionBox:
    """Every action within ``limits``, of shape (2, m).

    Policies and attackers speak in *directions*, from -1 to 1 for each input, and the set says what those mean.

    Attributes:
        rows: The only actions, if they can be listed. A box has none: shape (0, m).
        units: In which each input's change is measured, so that the user's units do not decide which one yields.
    """

    def __init__(self, limits: Array) -> None:
        self.limits, self.middle, self.half = limits, limits.mean(axis=0), np.ptp(limits, axis=0) / 2
        self.units: Array = self.half / self.half.min(initial=np.inf)
        self.rows: Array = np.zeros((0, len(self.half)))

    def toward(self, directions: Array) -> Array:
        actions: Array = self.middle + self.half * directions
        return actions

    def directions(self, actions: Array) -> Array:
        directions: Array = (actions - self.middle) / self.half
        return directions

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Spread evenly."""
        return rng.uniform(self.limits[0], self.limits[1], (count, len(self.half)))

    def extremes(self, rng: np.random.Generator, count: int) -> Array:
        """Corners, at random."""
        return self.limits[rng.integers(2, size=(count, len(self.half))), np.arange(len(self.half))]


class Choices(ActionBox):
    """The actions ``rows``, of shape (choices, m). ``limits`` are a box around them. A direction means the nearest.

    Attributes:
        unordered: Whether they are indicators, with at most one input on. Then each is as far from any other.
    """

    def __init__(self, limits: Array, rows: Array) -> None:
        super().__init__(limits)
        self.rows, on = rows, rows == limits[1]
        self.unordered = bool(len(rows) > 2 and np.all(on | (rows == limits[0])) and on.sum(axis=1).max() == 1)

    def index(self, actions: Array) -> Indices:
        """Of the choice nearest each action (..., m)."""
        places = self.directions(self.rows)
        nearest: Indices = (self.directions(actions) @ places.T - (places**2).sum(axis=1) / 2).argmax(axis=-1)
        return nearest

    def toward(self, directions: Array) -> Array:
        return self.rows[self.index(super().toward(directions))]

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.rows[rng.integers(len(self.rows), size=count)]

    def extremes(self, rng: np.random.Generator, count: int) -> Array:
        """Nothing says which of them are."""
        return self.draw(rng, count)
