"""Compare each step of the plant with the model, and notice when they part.

Each state has a bank of CUSUM tests: for a bias in its drift, for a wrong gain on each input, and for more noise.
Every test multiplies likelihood ratios whose mean is at most 1 for any plant within the model's error bars, so by
Lorden's bound the mean time to a false alarm is at least ``_STEPS_TO_FALSE_ALARM``.

Where the model has flaws, the misses are the innovations of an estimator, and that bound holds only roughly. Heavy
tails are trimmed, and a disturbance's whole range is no miss.
"""

import math

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, Flags, Indices, Writer, domain, dynamics, helper, kernel, run
from .._loop.estimator import Estimator, StateSpace

_STEPS_TO_FALSE_ALARM = 1e8
_RADIUS = 4.0
"""Posterior standard deviations that still count as the model."""
_SKEW = 1.5
"""The posterior of a variance reaches this much farther upward than a Gaussian."""
_LONGEST_LAG = 20.0
"""Steps."""
_TOLERATED = 0.03
"""A bias of this share of a step's noise, or noise louder by this share, also does."""
_TRIMMED = 2.5
"""Under heavy tails, a miss counts for at most this many standard deviations."""
_SHIFTS = (-0.8, -0.2, 0.2, 0.8)
"""The biases tested for, in standard deviations of a step."""
_RATIOS = (1.3, 3.0)
"""The ratios of variance tested for."""


class Watch:
    """Watches ``count`` plants, each on its own. Each state is observed to within its ``rounding``.

    Attributes:
        flagged: Which of them no longer match the model. A flag stays up.
    """

    def __init__(self, model: Model, problem: Problem, count: int, rounding: Array) -> None:
        self.model, self.where, n, m = model, (where := domain(problem)), len(model.states), len(model.inputs)
        self.moments, flaws = dynamics(model).moments(problem.dt), dynamics(model).flaws.louder(_RADIUS)
        self.points = np.tile(np.r_[np.zeros(n + m), where.disturbance_box.mean(axis=0)], (count, 1))
        self.x, self.u = np.s_[:, :n], np.s_[:, n : n + m]
        writer, swings = Writer(n), np.ptp(where.disturbance_box, axis=0) / 2 * problem.dt
        sways = (abs(writer.table(dynamics(model).disturbance_tape, n)) * swings).sum(axis=1)
        tape = writer.finish([*sways, *writer.inline(where.h, writer.variables)])
        self.estimator = Estimator(StateSpace(model, problem, flaws), count) if flaws.needs_loop else None
        self.surplus = np.zeros((count, n))
        self.scores = np.zeros((count, n, len(_SHIFTS) * (m + 1) + len(_RATIOS)))
        self.flagged = np.zeros(count, dtype=bool)
        states, threshold = (
            np.vstack([where.box, where.wraps, rounding]),
            math.log(_STEPS_TO_FALSE_ALARM * self.scores[0].size),
        )
        self.arguments = *tape, states, where.input_box, flaws.tails, threshold

    def begin(self, x: Array, fresh: Flags) -> None:
        """Episodes start at these of the states."""
        if self.estimator:
            self.estimator.fresh |= fresh
            self.estimator(np.zeros(len(x) * len(self.model.inputs)), x.flatten(), fresh)

    def __call__(self, x: Array, u: Array, x_next: Array, real: Flags) -> int:
        """Take in one step of each plant for which ``real`` holds. Returns one that has just been flagged, or -1."""
        if estimator := self.estimator:
            space, (x, pushes) = estimator.space, np.split(estimator.mean.copy(), [x.shape[1]], axis=1)
            acting = estimator.queue[:, 0].copy() if space.delay else u
            estimator(u.flatten(), x_next.flatten(), real)
            u, x_next, self.surplus = acting, x_next.copy(), estimator.surplus
            x_next[:, space.pushed] -= space.dt * pushes
        points = self.points
        points[self.x], points[self.u] = self.where.wrap(x), u
        return _update(
            *self.arguments, self.scores, self.flagged, points, self.moments(points), x_next, self.surplus, real
        )

    def finding(self, plant: int) -> str:
        """What is off about a flagged plant."""
        state, test = np.unravel_index(self.scores[plant].argmax(), self.scores[plant].shape)
        name, channel = self.model.states[state], int(test) // len(_SHIFTS)
        if channel > len(self.model.inputs):
            return f"{name} differs from each prediction by more than its noise explains"
        if channel:
            return f"{name} responds to {self.model.inputs[channel - 1]} otherwise than predicted"
        return f"{name} drifts otherwise than predicted"


@kernel
def _update(
    steps: Indices, initial: Array, outputs: Indices, states: Array, limits: Array, tails: float, threshold: float,
    scores: Array, flagged: Flags, points: Array, moments: Array, x_next: Array, surplus: Array, real: Flags,
) -> int:  # fmt: skip
    """The tape gives how far disturbances can move each state, and then the margins of the safe set.

    ``states`` has rows of lows, highs, whether each wraps, and its rounding. ``surplus`` is added to variances.
    """
    registers, n, alarm = initial.copy(), x_next.shape[1], -1
    for plant in range(len(points)):
        trusted, u = real[plant] and not flagged[plant], points[plant, n : n + limits.shape[1]]
        for i in range(n):
            registers[i] = points[plant, i]
            trusted &= states[0, i] <= registers[i] <= states[1, i]
        for value in u:  # NaN where a wrapper farther in has hidden it
            trusted &= value == value
        run(steps, registers)
        for k in range(n, len(outputs)):
            trusted &= registers[outputs[k]] >= 0
        for i in range(n if trusted else 0):
            miss, period = x_next[plant, i] - moments[plant, 0, i], states[1, i] - states[0, i]
            miss -= period * np.floor(miss / period + 0.5) if states[2, i] else 0.0
            variance = moments[plant, 1, i] + _SKEW * _RADIUS * moments[plant, 3, i]
            scale = (1 + _TOLERATED) * math.sqrt(variance + surplus[plant, i]) + states[3, i]
            # An estimate lags behind a steady error, so that its innovations gather several steps of it.
            lag = 1 + 2 * min(math.sqrt(max(surplus[plant, i], 0.0) / max(variance, 1e-300)), _LONGEST_LAG)
            slack = (lag * (_RADIUS * moments[plant, 2, i] + registers[outputs[i]]) + states[3, i]) / scale
            z = miss / scale
            if tails < np.inf:
                z = math.copysign(min(abs(z), slack + _TRIMMED), z)
            if _score(scores[plant, i], z, slack + _TOLERATED, u, limits) > threshold:
                flagged[plant], alarm = True, plant
    return alarm


@helper
def _score(scores: Array, z: float, slack: float, u: Array, limits: Array) -> float:
    """Add one standardised miss, whose mean may be off by ``slack``, to each test. Returns the highest score."""
    test, highest = 0, 0.0
    for channel in range(len(u) + 1):
        j = channel - 1
        weight = (2 * u[j] - limits[0, j] - limits[1, j]) / (limits[1, j] - limits[0, j]) if channel else 1.0
        for size in _SHIFTS:
            shift = size * weight
            scores[test] += shift * z - abs(shift) * slack - shift * shift / 2
            test += 1
    for ratio in _RATIOS:
        scores[test] += (max(abs(z) - slack, 0.0) ** 2 * (1 - 1 / ratio) - math.log(ratio)) / 2
        test += 1
    for test in range(len(scores)):
        scores[test] = scores[test] if scores[test] > 0 else 0.0  # which also clears a NaN
        highest = max(highest, scores[test])
    return highest
