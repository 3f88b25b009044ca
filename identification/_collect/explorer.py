"""The agent that excites a system."""

import numpy as np

from scbf.core._internal import Array


class Explorer:
    """Random inputs, mostly at their limits, where they say the most about ``g``.

    They are held for anything from one step to many, so that both fast and slow motion show. Where episodes
    cannot start just anywhere, some instead push along a state's sign, which pumps an oscillator out to its rim.
    Those keep a random part, so that no input is ever a function of the state.
    """

    def __init__(self, limits: Array, count: int, roam: bool, rng: np.random.Generator) -> None:
        self.limits, self.count, self.roam, self.rng = limits, count, roam, rng
        self.shape = count, limits.shape[1]

    def begin(self, x: Array, centre: Array) -> None:
        """Draw a new behaviour for each environment, whose states are ``x``."""
        self.holds = np.exp(self.rng.uniform(0, np.log(40 if self.roam else 4), (self.count, 1)))
        self.pumping = self.rng.random((self.count, 1)) < (0.5 if self.roam else 0.0)
        self.watched = self.rng.integers(x.shape[1], size=self.shape)
        self.signs = self.rng.choice([-1.0, 1.0], size=self.shape)
        self.centre, self.held = centre, self._draw()

    def __call__(self, x: Array) -> Array:
        fresh, chance = self._draw(), self.rng.random(self.shape)
        direction = self.held = np.where(chance * self.holds < 1, fresh, self.held)
        if self.roam:
            pump = self.signs * np.where(np.take_along_axis(x - self.centre, self.watched, axis=1) < 0, -1, 1)
            direction = np.where(self.pumping, np.where(chance < 0.25, fresh, pump), direction)
        low, high = self.limits
        action: Array = low + (high - low) * (direction + 1) / 2
        return action

    def _draw(self) -> Array:
        return np.minimum(np.maximum(self.rng.uniform(-4, 4, self.shape), -1), 1)
