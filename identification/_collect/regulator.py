"""Keep an unstable plant up while leading it about, by a regulator on a running linear fit of its steps."""

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, Flags, domain, lqr

_REFIT = 1.3
"""The fit is renewed each time the rows have grown by this factor."""
_FALLS = 0.15
"""The share of legs that should end in a fall. With fewer, the data would stop short of the plant's limits."""
_LEG = 40
"""Mean steps toward one goal."""
_FIRST_EXCITATION, _EXCITATIONS, _ADAPTATION = 0.3, (0.1, 2.0), 0.15
"""The excitation at first, its bounds, and how far one leg's outcome moves its logarithm."""
_REDRAWN = 0.6
"""The chance that a step draws a new dither. Some is held, so that slow motion shows too."""
_OUTWARD = 0.4
"""Goals are uniform numbers raised to this power, which puts most near the edges, where a filter works."""
_MARGIN = 1.2
"""With no problem to give a box, goals go this many times as far as the plant has been."""
_MOST_ROWS = 20_000
_DISCOUNT = 0.9999
"""Lets a regulator exist although some state, such as a fixed target, cannot be steered."""


class Regulator:
    """Heads each plant for a goal among the fit's resting states, at a pace and with a dither drawn for each leg.

    States are taken from ``origin``, the first start, in half-widths of ``span``. Inputs are in [-1, 1].

    Attributes:
        gain: Of the linear quadratic regulator, or ``None`` until the fit gives one.
        excitation: Scales the pace and the dither. It rises until legs begin to end in falls.
    """

    def __init__(self, x: Array, m: int, problem: Problem | None, rng: np.random.Generator) -> None:
        count, n = x.shape
        self.rng, self.origin, self.problem = rng, x[0].copy(), problem
        self.periods = np.zeros(n)
        if problem:
            self.periods = domain(problem).wraps * np.ptp(domain(problem).box, axis=0)
            safe = domain(problem).draw_safe(rng, 1000)
            self.span = np.array([safe.min(axis=0), safe.max(axis=0)])
        self.steps: list[Array] = []
        self.rows, self.due = 0, 4.0 * (n + m + 1)
        self.gain: Array | None = None
        self.excitation = _FIRST_EXCITATION
        self.goal, self.dither = np.zeros((count, n)), np.zeros((count, m))
        self.pace, self.amplitude = np.zeros((2, count, 1))

    def __call__(self, x: Array, active: Flags) -> Array:
        """Inputs for states (count, n). Only the legs of the ``active`` plants count toward excitation."""
        if (done := self.rng.random(len(x)) * _LEG < 1).any():
            self.end_legs(done, active, fell=False)
        self.dither = np.where(
            self.rng.random(self.dither.shape) < _REDRAWN, self.rng.uniform(-1, 1, self.dither.shape), self.dither
        )
        z = self._from_origin(x) / self.half
        # The target is the nearest resting state, moved toward the goal by no more than the pace.
        advance = (self._from_origin(self.goal) / self.half - z) @ self.along
        advance *= np.minimum(1, self.pace / np.maximum(np.linalg.norm(advance, axis=1, keepdims=True), 1e-12))
        target = self.rest + ((z - self.rest[: len(self.origin)]) @ self.along + advance) @ self.resting
        wanted = np.clip(target[:, len(self.origin) :] - (z - target[:, : len(self.origin)]) @ self.gain, -1, 1)
        inputs: Array = np.clip(wanted + self.amplitude * self.dither, -1, 1)
        return inputs

    def end_legs(self, which: Flags, active: Flags, fell: bool) -> None:
        """Give some plants a new goal, pace and dither."""
        change = _ADAPTATION * (_FALLS - fell) * np.count_nonzero(which & active) / np.sqrt(len(which))
        self.excitation = float(np.clip(self.excitation * np.exp(np.clip(change, -0.5, 0.5)), *_EXCITATIONS))
        count = np.count_nonzero(which)
        side = self.rng.uniform(-1, 1, (count, len(self.origin)))
        self.goal[which] = self.span.mean(axis=0) + self.half * np.sign(side) * np.abs(side) ** _OUTWARD
        self.pace[which] = self.excitation * self.rng.uniform(0.5, 3, (count, 1))
        self.amplitude[which] = self.excitation * self.rng.uniform(0.1, 1, (count, 1))

    def learn(self, x: Array, u: Array, x_next: Array) -> None:
        """Take in some steps."""
        self.steps.append(np.concatenate([self._from_origin(x), u, self._shortest(x_next - x)], axis=1))
        self.rows += len(x)
        if self.rows >= self.due:
            self.steps, self.due = [np.concatenate(self.steps)[-_MOST_ROWS:]], _REFIT * self.rows
            self._design(*np.split(self.steps[0], [len(self.origin), -len(self.origin)], axis=1))

    def _design(self, offsets: Array, u: Array, changes: Array) -> None:
        if self.problem is None:
            self.span = self.origin + _MARGIN * np.array([offsets.min(axis=0), offsets.max(axis=0)])
        half = np.where(np.ptp(self.span, axis=0) > 0, np.ptp(self.span, axis=0) / 2, 1.0)
        (n, m), z = (len(half), u.shape[1]), offsets / half
        table, weights = np.c_[z, u, np.ones(len(z))], np.ones((len(z), 1))
        for _ in range(3):  # steps that no linear law fits, such as knocks against a stop, count for little
            fit = np.linalg.lstsq(table * weights, changes / half * weights, rcond=1e-9)[0]
            misses = np.linalg.norm(changes / half - table @ fit, axis=1, keepdims=True)
            weights = 1 / np.hypot(1, misses / (3 * np.median(misses) + 1e-12))
        slopes = fit[:-1].T
        design = lqr(_DISCOUNT * (np.eye(n) + slopes[:, :n]), slopes[:, n:], np.eye(n), np.eye(m))
        if not design.stable:
            return
        first, self.half, self.gain = self.gain is None, half, design.gain.T
        # States and inputs at rest are ``rest + c @ resting``, and ``z @ along`` is the c nearest to a state.
        self.rest = -np.linalg.lstsq(slopes, fit[-1], rcond=1e-6)[0]
        self.resting = np.linalg.svd(slopes)[2][n:]
        self.along = np.linalg.pinv(self.resting[:, :n], rcond=1e-6)
        if first:
            self.end_legs(np.ones(len(self.goal), dtype=bool), np.zeros(len(self.goal), dtype=bool), fell=False)

    def _from_origin(self, x: Array) -> Array:
        return self._shortest(x - self.origin)

    def _shortest(self, change: Array) -> Array:
        short: Array = change - self.periods * np.round(change / np.where(self.periods, self.periods, 1))
        return short
