"""Estimate the state and its persistent pushes, and predict them through the delay."""

from typing import NamedTuple

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, Flags, Flaws, Writer, domain, dynamics
from .kalman import follow, settle

_HELD = 3.0
"""A disturbance may be held at a bound, so it counts as noise of this many times that bound's variance."""
_MEMORY = 5
"""So many of an estimator's last arguments change with each step."""


class SteadyState(NamedTuple):
    """Covariances, of shape (n, n)."""

    moves: Array
    """Of one step of the prediction, about the model's drift."""
    error: Array
    """Of the true state, about the prediction."""


class StateSpace:
    """A model as the estimator sees it, with each disturbance at the middle of its bounds.

    Attributes:
        spread: A tape of the matrix (n, sources) whose square is the covariance of one step's noise.
        states: Rows of each state's low end, width, whether it wraps, its sensor's variance, the variance of its push,
            and the share of that push which a step keeps.
    """

    def __init__(self, model: Model, problem: Problem, flaws: Flaws | None = None) -> None:
        parts, where, dt = dynamics(model), domain(problem), problem.dt
        flaws = flaws or parts.flaws
        self.n, self.m, self.delay, self.dt = len(model.states), len(model.inputs), flaws.delay, dt
        writer, swings = Writer(self.n), np.ptp(where.disturbance_box, axis=0) / 2 * dt * _HELD**0.5
        sigma, gains = (writer.table(tape, self.n) for tape in (parts.noise_tape, parts.disturbance_tape))
        self.spread = writer.finish(np.hstack([sigma * dt**0.5, gains * swings]).ravel())
        writer = Writer(len(parts.variables))
        means = [
            one for tape in (parts.step_tape(dt), parts.drift_tape) for one in writer.inline(tape, writer.variables)
        ]
        self.step = writer.finish(means).bind(self.n + self.m, where.disturbance_box.mean(axis=0))
        self.states = np.array(
            [where.box[0], np.ptp(where.box, axis=0), where.wraps, flaws.sensor**2, flaws.push**2, flaws.kept(dt)]
        )
        self.pushed = np.flatnonzero(flaws.push)
        self.estimates = bool(len(self.pushed) or flaws.sensor.any())

    def steady_state(self, x: Array, u: Array, root: Array) -> SteadyState:
        """The means over the linearisations at states ``x`` under the input ``u``. A step's noise is ``root root'``."""
        n, pushed, extra = self.n, self.pushed, self.n + np.arange(len(self.pushed))
        found = settle(*self.step.bind(n, u), self.states, pushed, self.dt, root.ravel(), self.delay, x)
        moves, error = found.mean(axis=0)
        # What is known of a push goes on acting. Until it fades it does about as much as this white noise.
        known = np.maximum(self.states[4, pushed] - error[extra, extra], 0)
        moves[pushed, pushed] += known * self.dt**2 / (1 - self.states[5, pushed])
        erring = np.diag(error)[:n] > 0
        return SteadyState(moves[:n, :n], error[:n, :n] * np.outer(erring, erring))


class Estimator:
    """Follows a batch of episodes.

    Attributes:
        mean: Of the state and then of its pushes, as of the last measurement.
        queue: The actions that were sent before then and had yet to act, the oldest first. Shape (batch, delay, m).
        surplus: The variance of each state's last innovation, beyond that of one step's noise.
        fresh: Which episodes begin with their next measurement.
    """

    def __init__(self, space: StateSpace, count: int) -> None:
        n, size = space.n, space.n + len(space.pushed)
        self.space, self.mean, self.surplus = space, np.zeros((count, size)), np.zeros((count, n))
        self.queue, self.fresh = np.zeros((count, space.delay, space.m)), np.ones(count, dtype=bool)
        self.everyone, covariance = np.ones(count, dtype=bool), np.zeros((count, *[size * space.estimates] * 2))
        self.arguments = (
            *space.step, space.states, space.pushed, space.dt, *space.spread,
            self.mean, covariance, self.queue, self.surplus, self.fresh,
        )  # fmt: skip

    def __call__(self, sent: Array, measured: Array, rows: Flags | None = None) -> Array:
        """Take in the actions of the last step, and what is measured now. Both are flat.

        Returns the expected state at the time when the next action will act, moved on by one step of its push.
        """
        return follow(*self.arguments, sent, measured, self.everyone if rows is None else rows)

    def peek(self, sent: Array, measured: Array) -> Array:
        """What a call would return, with nothing taken in."""
        fixed, memory = self.arguments[:-_MEMORY], self.arguments[-_MEMORY:]
        return follow(*fixed, *map(np.copy, memory), sent, measured, self.everyone)  # type: ignore[arg-type, call-arg, unused-ignore]
