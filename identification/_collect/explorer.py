"""The agent that excites a system."""

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, Flags, domain
from .regulator import Regulator

_BRIEF = 50
"""Where random inputs bring a fall within this many steps on average, they cannot carry a plant far from its start."""
_REGULATED = 0.8
"""The share of episodes that are then left to the regulator."""
_LONGEST_HOLD, _SHORT_HOLD = 40, 4
"""Mean steps for which an input is held, at most: where the plant must be led about, and where it starts anywhere."""
_PUMPING, _RANDOM = 0.5, 0.25
"""The share of episodes that pump, and the share of their steps that stay random."""
_OVERDRIVE = 4.0
"""Inputs are drawn over this many times their range and clipped, so three in four are at a limit."""


class Explorer:
    """Random inputs, mostly at their limits, where they say the most about ``g``. The rest show any curve.

    They are held for anything from one step to many, so that both fast and slow motion show. Where episodes
    cannot start just anywhere, some instead drive along a state's sign, which pumps an oscillator out to its rim.
    If random inputs soon make the plant fall, most episodes go to a regulator that keeps it up and leads it about.
    All keep a random part, so that no input is ever a function of the state.
    """

    def __init__(
        self, limits: Array, count: int, roam: bool, problem: Problem | None, rng: np.random.Generator
    ) -> None:
        self.limits, self.count, self.roam, self.problem, self.rng = limits, count, roam, problem, rng
        self.shape, actions = (count, limits.shape[1]), domain(problem).actions if problem else None
        self.choices = actions.directions(actions.rows) if actions and len(actions.rows) else None
        self.regulator: Regulator | None = None
        self.regulated = np.zeros(count, dtype=bool)
        self.random_steps = self.falls = 0

    def begin(self, x: Array) -> None:
        """Draw a new behaviour for each environment, whose states are ``x``."""
        self.holds = np.exp(self.rng.uniform(0, np.log(_LONGEST_HOLD if self.roam else _SHORT_HOLD), (self.count, 1)))
        self.pumping = self.rng.random((self.count, 1)) < (_PUMPING if self.roam else 0.0)
        self.watched = self.rng.integers(x.shape[1], size=self.shape)
        self.signs = self.rng.choice([-1.0, 1.0], size=self.shape)
        self.centre = domain(self.problem).box.mean(axis=0) if self.problem else np.zeros(x.shape[1])
        self.held = self._draw()
        if self.roam:
            self.regulator = self.regulator or Regulator(x, self.shape[1], self.problem, self.rng)
            self._assign(self.regulator, np.ones(self.count, dtype=bool))

    def __call__(self, x: Array) -> Array:
        fresh, chance = self._draw(), self.rng.random(self.shape)
        chance = chance if self.choices is None else chance[:, :1]  # a choice is held, or given up, as a whole
        direction = self.held = np.where(chance * self.holds < 1, fresh, self.held)
        if self.roam:
            pump = self.signs * np.where(np.take_along_axis(x - self.centre, self.watched, axis=1) < 0, -1, 1)
            direction = np.where(self.pumping, np.where(chance < _RANDOM, fresh, pump), direction)
        if self.regulator and self.regulated.any():
            direction = np.where(self.regulated[:, None], self.regulator(x, self.regulated), direction)
        low, high = self.limits
        action: Array = low + (high - low) * (direction + 1) / 2
        return action

    def observe(self, x: Array, u: Array, x_next: Array, kept: Flags, fell: Flags, ended: Flags) -> None:
        """Take in one step of each environment. To fall is to leave the box, or to end an episode early."""
        if self.regulator is None:
            return
        low, high = self.limits
        self.random_steps += int(np.count_nonzero(kept & ~self.regulated))
        if self.falls or fell.any():
            known = kept & np.isfinite(x_next).all(axis=1)
            self.regulator.learn(x[known], (2 * u[known] - low - high) / np.maximum(high - low, 1e-300), x_next[known])
            self.falls += int(np.count_nonzero(fell & ~self.regulated))
        if (fell & self.regulated).any():
            self.regulator.end_legs(fell, self.regulated, fell=True)
        if ended.any():
            self._assign(self.regulator, ended)

    def _assign(self, regulator: Regulator, which: Flags) -> None:
        needed = regulator.gain is not None and self.random_steps < _BRIEF * self.falls
        self.regulated[which] = needed and self.rng.random(np.count_nonzero(which)) < _REGULATED

    def _draw(self) -> Array:
        if self.choices is not None:
            return self.choices[self.rng.integers(len(self.choices), size=self.count)]
        return np.minimum(np.maximum(self.rng.uniform(-_OVERDRIVE, _OVERDRIVE, self.shape), -1), 1)
