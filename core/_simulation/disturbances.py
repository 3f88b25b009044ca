"""What the world does in a simulation, within a problem's bounds."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from scbf.core._errors import ScbfError, quote
from scbf.core._model import Model, dynamics
from scbf.core._plant.domain import draw_in
from scbf.core._problem import Problem, domain
from scbf.core._support import checks
from scbf.core._support.checks import Array, Flags, Indices

Disturb = Callable[[Array, Indices, np.random.Generator], ArrayLike]
"""True states (batch, n), the steps that each episode has taken (batch,) and a generator, to values (batch, k)."""

_HOLDS = (2, 100)
"""The range of the mean number of steps for which a value is held."""


class World:
    """Chooses the disturbances of a batch of episodes: by ``disturb``, or else as held random values."""

    def __init__(self, model: Model, problem: Problem, count: int, disturb: Disturb | None) -> None:
        self.model, self.problem, self.disturb = model, problem, disturb
        self.held, self.holds = np.zeros((2, count, len(model.disturbances)))

    def reset(self, mask: Flags, rng: np.random.Generator) -> None:
        if self.disturb is None:
            self.held[mask] = self._draw(rng)[mask]
            self.holds[mask] = np.exp(rng.uniform(np.log(_HOLDS[0]), np.log(_HOLDS[1]), self.holds.shape))[mask]

    def __call__(self, x: Array, steps: Indices, rng: np.random.Generator) -> Array:
        low, high = domain(self.problem).disturbance_box
        if self.disturb is None:
            self.held = np.where(rng.random(self.held.shape) * self.holds < 1, self._draw(rng), self.held)
            return np.where(self._overruns(x), np.clip(0.0, low, high), self.held)
        d = checks.floats(self.disturb(x.copy(), steps.copy(), rng), "The disturbance")
        if d.shape not in (self.held.shape, low.shape, *([(), (len(x),)] if len(low) == 1 else [])):
            raise ScbfError(f"For {len(x)} states the disturbance has shape {d.shape}. It must have {self.held.shape}.")
        d = checks.finite(np.broadcast_to(d.reshape(-1, len(low)), self.held.shape), "The disturbance")
        return np.clip(d, low, high)

    def _draw(self, rng: np.random.Generator) -> Array:
        """A third of the values lie on a bound."""
        box = domain(self.problem).disturbance_box
        wider = box + np.array([[-0.25], [0.25]]) * np.ptp(box, axis=0)
        return np.clip(draw_in(wider, rng, len(self.held)), box[0], box[1])

    def _overruns(self, x: Array) -> Flags:
        """Which would carry a state past an open edge, as braking would a leader who has already stopped."""
        where = domain(self.problem)
        moves = self.problem.dt * dynamics(self.model).disturbance_tape(x).reshape(*x.shape, -1) * self.held[:, None]
        after, opened = x + moves.sum(axis=2), ~where.closed & ~where.wraps
        outward = 1.0 * (opened[1] & (after > where.box[1])) - 1.0 * (opened[0] & (after < where.box[0]))
        overruns: Flags = np.asarray((moves * outward[:, :, None] > 0).any(axis=1))
        return overruns


def check_disturb(disturb: object, model: Model) -> None:
    if disturb is not None and not callable(disturb):
        raise ScbfError(f"disturbance must be a function of (states, steps, rng), got {quote(disturb)}.")
    if disturb is not None and not model.disturbances:
        raise ScbfError("A disturbance function was given, but the model has no disturbances. Leave it out.")
