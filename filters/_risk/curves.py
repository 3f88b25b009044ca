"""Where along each input's range its effect changes, for a drift that is not affine in the inputs."""

from typing import NamedTuple

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, domain, dynamics

_PROBES, _VALUES = 96, 2049
"""States, each with the other inputs at random, and the values of one input that are tried at each."""
_SHORTFALL = 0.01
"""The share of an input's range of effect by which its levels may fall short of the strongest push."""


class Sweep(NamedTuple):
    """One input's ``values``, in order, and the drift at each, of shape (probes, values, n)."""

    values: Array
    drift: Array

    @property
    def travel(self) -> Array:
        """The total variation of each state's drift over the range, shape (probes, n)."""
        travel: Array = np.abs(np.diff(self.drift, axis=1)).sum(axis=1)
        return travel

    def along(self, shares: Array) -> Array:
        """The values at these shares of the curve's arc length. They are dense where it is steep."""
        steps = np.abs(np.diff(self._scaled(), axis=1)).sum(axis=(0, 2))
        length = np.r_[0.0, np.cumsum(steps + 1e-9 * steps.mean() + 1e-300)]
        return np.interp(shares, length / length[-1], self.values)

    def levels(self, count: int, most: int) -> Array:
        """``count`` values that are evenly spaced in effect, and up to ``most`` with those that push hardest."""
        ways = np.random.default_rng(0).standard_normal((len(self.drift), self.drift.shape[2], 1))
        pushes = (self._scaled() @ ways)[..., 0]
        pushes = np.vstack([pushes, -pushes])
        shortfalls = (pushes.max(axis=1, keepdims=True) - pushes) / max(np.ptp(pushes, axis=1).max(), 1e-300)
        levels = self.along(np.linspace(0, 1, count)).tolist()
        left = shortfalls[:, np.searchsorted(self.values, levels)].min(axis=1)
        while left.max() > _SHORTFALL and len(levels) < most:
            best = (np.minimum(shortfalls, left[:, None]) ** 2).sum(axis=0).argmin()
            levels.append(self.values[best])
            left = np.minimum(left, shortfalls[:, best])
        return np.sort(levels)

    def _scaled(self) -> Array:
        """So that no state's unit matters."""
        scaled: Array = self.drift / np.maximum(self.travel.max(axis=0), 1e-9 * np.abs(self.drift).max() + 1e-300)
        return scaled


def is_curved(model: Model) -> bool:
    """Whether it is of formulas, and they or their error bars are not affine in the inputs."""
    lifted = dynamics(model).lifted
    return lifted is not None and len(lifted.channels.steps) > 0


def sweeps(model: Model, problem: Problem) -> list[Sweep]:
    """Of each input in turn."""
    where, rng, found = domain(problem), np.random.default_rng(0), []
    x = where.draw_safe(rng, _PROBES)
    others = where.actions.draw(rng, len(x))
    for j, values in enumerate(np.linspace(where.input_box[0], where.input_box[1], _VALUES).T):
        u = np.repeat(others[:, None], _VALUES, axis=1)
        u[:, :, j] = values
        found.append(Sweep(values, np.nan_to_num(model.drift(x[:, None], u), posinf=0, neginf=0)))
    return found


def draw_along(model: Model, problem: Problem, rng: np.random.Generator, count: int) -> Array:
    """Actions that are spread evenly in their effect, shape (count, m)."""
    return np.column_stack([sweep.along(rng.random(count)) for sweep in sweeps(model, problem)])
