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
from scbf.core._internal import Abs, Array, Fit, Flags, Indices, compile_tape, domain, helper, kernel, revised, run, sde
from .._loop.estimator import Dynamics, Estimator

_STEPS_TO_FALSE_ALARM = 1e8
_RADIUS = 4.0
"""Posterior standard deviations that still count as the model."""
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
        where = domain(problem)
        self.model = model
        n, m, posterior = len(model.states), len(model.inputs), sde(model).posterior
        fits = (*posterior.drift, *posterior.variance) if posterior else (Fit.empty(),) * (2 * n)
        outputs = [*sde(model).drift, *(sum(entry**2 for entry in row) for row in sde(model).sigma)]
        swings = (np.ptp(where.disturbance_box, axis=0) / 2).tolist()
        outputs += [sum(Abs(gain) * s for gain, s in zip(row, swings, strict=True)) for row in sde(model).d_gains]
        outputs += [term for fit in fits for term in fit.terms]
        tape = compile_tape(outputs + [h for _, h in where.constraints], sde(model).variables)
        tape, flaws = tape.bind(n + m, where.disturbance_box.mean(axis=0)), sde(model).flaws.louder(_RADIUS)
        dynamics = Dynamics(revised(model, flaws=flaws), problem) if flaws.needs_loop else None
        self.estimator, self.surplus = dynamics and Estimator(dynamics, count), np.zeros((count, n))
        self.scores = np.zeros((count, n, len(_SHIFTS) * (m + 1) + len(_RATIOS)))
        self.flagged = np.zeros(count, dtype=bool)
        self.arguments = (
            *tape, np.array([len(fit.terms) for fit in fits]), np.concatenate([fit.factor.ravel() for fit in fits]),
            np.vstack([where.box, where.wraps, rounding]), where.input_box, problem.dt, flaws.tails,
            math.log(_STEPS_TO_FALSE_ALARM * self.scores[0].size),
        )  # fmt: skip

    def begin(self, x: Array, fresh: Flags) -> None:
        """Episodes start at these of the states."""
        if self.estimator:
            self.estimator.fresh |= fresh
            self.estimator(np.zeros(len(x) * len(self.model.inputs)), x.flatten(), fresh)

    def __call__(self, x: Array, u: Array, x_next: Array, real: Flags) -> int:
        """Take in one step of each plant for which ``real`` holds. Returns one that has just been flagged, or -1."""
        if estimator := self.estimator:
            dynamics, (x, pushes) = estimator.dynamics, np.split(estimator.mean.copy(), [x.shape[1]], axis=1)
            acting = estimator.queue[:, 0].copy() if dynamics.delay else u
            estimator(u.flatten(), x_next.flatten(), real)
            x, u, x_next, self.surplus = np.ascontiguousarray(x), acting, x_next.copy(), estimator.surplus
            x_next[:, dynamics.pushed] -= dynamics.dt * pushes
        return _update(*self.arguments, self.scores, self.flagged, x, u, x_next, self.surplus, real)

    def finding(self, plant: int) -> str:
        """What is off about a flagged plant."""
        state, test = np.unravel_index(self.scores[plant].argmax(), self.scores[plant].shape)
        name, channel = self.model.states[state], int(test) // len(_SHIFTS)
        if channel > len(self.model.inputs):
            return f"{name} strays farther from each prediction than its noise explains"
        if channel:
            return f"{name} responds to {self.model.inputs[channel - 1]} otherwise than predicted"
        return f"{name} drifts otherwise than predicted"


@kernel
def _update(
    steps: Indices, initial: Array, outputs: Indices, sizes: Indices, factors: Array, states: Array, limits: Array,
    dt: float, tails: float, threshold: float, scores: Array, flagged: Flags,
    x: Array, u: Array, x_next: Array, surplus: Array, real: Flags,
) -> int:  # fmt: skip
    """``states`` has rows of lows, highs, whether each wraps, and its rounding. ``surplus`` is added to variances."""
    n, m, alarm = x.shape[1], u.shape[1], -1
    registers, spreads = initial.copy(), np.empty(2 * n)
    for plant in range(len(x)):
        trusted = real[plant] and not flagged[plant]
        for i in range(n):
            low, high, value = states[0, i], states[1, i], x[plant, i]
            registers[i] = low + (value - low) % (high - low) if states[2, i] else value
            trusted &= low <= registers[i] <= high
        for j in range(m):
            registers[n + j] = u[plant, j]
        run(steps, registers)
        for k in range(_posterior_spreads(registers, outputs, sizes, factors, spreads), len(outputs)):
            trusted &= registers[outputs[k]] >= 0
        for i in range(n if trusted else 0):
            miss, period = x_next[plant, i] - x[plant, i] - registers[outputs[i]] * dt, states[1, i] - states[0, i]
            miss -= period * np.floor(miss / period + 0.5) if states[2, i] else 0.0
            variance = (registers[outputs[n + i]] + 1.5 * _RADIUS * spreads[n + i]) * dt
            scale = (1 + _TOLERATED) * math.sqrt(variance + surplus[plant, i]) + states[3, i]
            # An estimate lags behind a steady error, so that its innovations gather several steps of it.
            lag = 1 + 2 * math.sqrt(min(max(surplus[plant, i], 0.0) / max(variance, 1e-300), 400.0))
            slack = (lag * (_RADIUS * spreads[i] + registers[outputs[2 * n + i]]) * dt + states[3, i]) / scale
            z = miss / scale
            if tails < np.inf:
                z = math.copysign(min(abs(z), slack + _TRIMMED), z)
            if _score(scores[plant, i], z, slack + _TOLERATED, u[plant], limits) > threshold:
                flagged[plant], alarm = True, plant
    return alarm


@helper
def _posterior_spreads(registers: Array, outputs: Indices, sizes: Indices, factors: Array, spreads: Array) -> int:
    """Fill in the standard deviation of each fit. Returns the index of the first output after their terms."""
    first, entry = len(spreads) // 2 * 3, 0
    for fit in range(len(spreads)):
        total = 0.0
        for _ in range(sizes[fit]):
            load = 0.0
            for term in range(sizes[fit]):
                load += factors[entry + term] * registers[outputs[first + term]]
            total, entry = total + load * load, entry + sizes[fit]
        spreads[fit], first = math.sqrt(total), first + sizes[fit]
    return first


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
