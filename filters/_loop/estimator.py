"""An extended Kalman filter of the state and its persistent pushes, and a prediction through the delay."""

import math

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, Flags, Indices, compile_tape, domain, helper, kernel, run, sde, subroutine

Plant = tuple[Indices, Array, Indices, Array, Indices, float]
"""The drift's tape; ``states``; which states are pushed; and the step."""
_HELD = 3.0
"""A disturbance may be held at a bound, so it counts as noise of this many times that bound's variance."""


class Dynamics:
    """A model as the estimator sees it, with each disturbance at the middle of its bounds.

    Attributes:
        spread: A tape of the matrix (n, sources) whose square is the covariance of one step's noise.
        states: Rows of each state's low end, width, whether it wraps, its sensor's variance, the variance of its push,
            and the share of that push which a step keeps.
    """

    def __init__(self, model: Model, problem: Problem) -> None:
        parts, where, dt = sde(model), domain(problem), problem.dt
        self.n, self.m, self.delay, flaws = len(model.states), len(model.inputs), parts.flaws.delay, parts.flaws
        swings = (np.ptp(where.disturbance_box, axis=0) / 2 * dt * _HELD**0.5).tolist()
        rows = [
            [*(entry * dt**0.5 for entry in noise), *(gain * swing for gain, swing in zip(gains, swings, strict=True))]
            for noise, gains in zip(parts.sigma, parts.d_gains, strict=True)
        ]
        self.spread = compile_tape([entry for row in rows for entry in row], model.states)
        self.drift = parts.drift_tape.bind(self.n + self.m, where.disturbance_box.mean(axis=0))
        self.states = np.array(
            [where.box[0], np.ptp(where.box, axis=0), where.wraps, flaws.sensor**2, flaws.push**2, flaws.kept(dt)]
        )
        self.pushed, self.dt = np.flatnonzero(flaws.push), dt
        self.estimates = bool(len(self.pushed) or flaws.sensor.any())


class Estimator:
    """Follows a batch of episodes.

    Attributes:
        mean: Of the state and then of its pushes, as of the last measurement.
        queue: The actions that were sent before then and had yet to act, the oldest first. Shape (batch, delay, m).
        surplus: The variance of each state's last innovation, beyond that of one step's noise.
        fresh: Which episodes begin with their next measurement.
    """

    def __init__(self, dynamics: Dynamics, count: int) -> None:
        n, size = dynamics.n, dynamics.n + len(dynamics.pushed)
        self.dynamics, self.mean, self.surplus = dynamics, np.zeros((count, size)), np.zeros((count, n))
        self.queue, self.fresh = np.zeros((count, dynamics.delay, dynamics.m)), np.ones(count, dtype=bool)
        self.everyone, covariance = np.ones(count, dtype=bool), np.zeros((count, *[size * dynamics.estimates] * 2))
        self.arguments = (
            *dynamics.drift, dynamics.states, dynamics.pushed, dynamics.dt, *dynamics.spread,
            self.mean, covariance, self.queue, self.surplus, self.fresh,
        )  # fmt: skip

    def __call__(self, sent: Array, measured: Array, rows: Flags | None = None) -> Array:
        """Take in the actions of the last step, and what is measured now. Both are flat.

        Returns the expected state at the time when the next action will act, moved on by one step of its push.
        """
        return _follow(*self.arguments, sent, measured, self.everyone if rows is None else rows)


@kernel
def _follow(
    steps: Indices, initial: Array, outputs: Indices, states: Array, pushed: Indices, dt: float,
    spread_steps: Indices, spread_initial: Array, spread_outputs: Indices,
    means: Array, covariances: Array, queues: Array, surplus: Array, fresh: Flags,
    sent: Array, measured: Array, rows: Flags,
) -> Array:  # fmt: skip
    n, (count, delay, m), size = states.shape[1], queues.shape, means.shape[1]
    plant, noise = (steps, initial.copy(), outputs, states, pushed, dt), spread_initial.copy()
    ahead, work, line = np.zeros((count, n)), np.empty((2, size, size)), np.empty(size)
    for row in range(count):
        if not rows[row]:
            continue
        mean, covariance, queue, seen = means[row], covariances[row], queues[row], measured[row * n :]
        if not fresh[row]:
            for j in range(m):
                plant[1][n + j] = queue[0, j] if delay else sent[row * m + j]
                for k in range(delay):
                    queue[k, j] = queue[k + 1, j] if k + 1 < delay else sent[row * m + j]
            if len(covariance):
                _carry(plant, mean, covariance, work, line)
                for i in range(n):
                    noise[i], surplus[row, i] = mean[i], covariance[i, i] + states[3, i]
                run(spread_steps, noise)
                _add_noise(plant, noise, spread_outputs, covariance)
                _advance(plant, mean)
                _correct(states, seen, mean, covariance, line)
        if fresh[row] or not len(covariance) or not _is_finite(mean):
            _begin(plant, seen, mean, covariance)
        for k in range(delay if fresh[row] else 0):
            for j in range(m):
                queue[k, j] = 0.0
        fresh[row] = False
        for i in range(size):
            line[i] = mean[i]
        for k in range(delay):
            for j in range(m):
                plant[1][n + j] = queue[k, j]
            _advance(plant, line)
        for k in range(len(pushed)):
            line[pushed[k]] += dt * line[n + k]
        known = _is_finite(line)  # the model may be undefined on the way
        for i in range(n):
            ahead[row, i] = line[i] if known else seen[i]
    return ahead


@helper
def _is_finite(values: Array) -> bool:
    finite = True
    for value in values:
        finite &= abs(value) < 1e100
    return finite


@helper
def _begin(plant: Plant, seen: Array, mean: Array, covariance: Array) -> None:
    """Believe the measurement, and know nothing of the pushes."""
    states, pushed, n = plant[3], plant[4], plant[3].shape[1]
    for i in range(len(mean)):
        mean[i] = _wrapped(seen[i], states, i) if i < n else 0.0
    for i in range(len(covariance)):
        for j in range(len(covariance)):
            covariance[i, j] = 0.0
        covariance[i, i] = states[3, i] if i < n else states[4, pushed[i - n]]


@helper
def _wrapped(value: float, states: Array, i: int) -> float:
    return float(states[0, i] + (value - states[0, i]) % states[1, i]) if states[2, i] else value


@subroutine
def _advance(plant: Plant, mean: Array) -> None:
    """One step of the mean, under the inputs that are in the tape's registers."""
    steps, registers, outputs, states, pushed, dt = plant
    n = states.shape[1]
    for i in range(n):
        registers[i] = mean[i]
    run(steps, registers)
    for k in range(len(pushed)):
        mean[pushed[k]] += dt * mean[n + k]
        mean[n + k] *= states[5, pushed[k]]
    for i in range(n):
        mean[i] = _wrapped(mean[i] + dt * registers[outputs[i]], states, i)


@subroutine
def _carry(plant: Plant, mean: Array, covariance: Array, work: Array, rates: Array) -> None:
    """``P <- A P A'``, with ``A`` the slope of a step, by differences."""
    steps, registers, outputs, states, pushed, dt = plant
    n, size, slope, half = states.shape[1], len(mean), work[0], work[1]
    for i in range(size):
        for j in range(size):
            slope[i, j] = (1.0 if i < n else states[5, pushed[i - n]]) if i == j else 0.0
    for k in range(len(pushed)):
        slope[pushed[k], n + k] = dt
    for j in range(-1, n):
        for i in range(n):
            registers[i] = mean[i] + (1e-6 * states[1, i] if i == j else 0.0)
        run(steps, registers)
        for i in range(n):
            if j < 0:
                rates[i] = registers[outputs[i]]
            else:
                slope[i, j] += dt * (registers[outputs[i]] - rates[i]) / (1e-6 * states[1, j])
    _times(slope, covariance, half)
    for i in range(size):
        for j in range(i):
            half[i, j], half[j, i] = half[j, i], half[i, j]
    _times(slope, half, covariance)


@helper
def _times(sparse: Array, dense: Array, product: Array) -> None:
    for i in range(len(product)):
        for j in range(len(product)):
            product[i, j] = 0.0
        for k in range(len(product)):
            weight = sparse[i, k]
            for j in range(len(product) if weight else 0):
                product[i, j] += weight * dense[k, j]


@helper
def _add_noise(plant: Plant, registers: Array, outputs: Indices, covariance: Array) -> None:
    """No state is taken to be quite free of noise, or the estimate would stop listening to its sensor."""
    states, pushed, n = plant[3], plant[4], plant[3].shape[1]
    sources = len(outputs) // n
    for i in range(n):
        covariance[i, i] += (1e-5 * states[1, i]) ** 2
        for k in range(sources):
            entry = registers[outputs[i * sources + k]]
            for j in range(n if entry else 0):
                covariance[i, j] += entry * registers[outputs[j * sources + k]]
    for k in range(len(pushed)):
        covariance[n + k, n + k] += states[4, pushed[k]] * (1 - states[5, pushed[k]] ** 2)


@helper
def _correct(states: Array, seen: Array, mean: Array, covariance: Array, column: Array) -> None:
    """Sensors err independently, so they are taken in one at a time, and nothing is inverted."""
    for i in range(states.shape[1]):
        miss, weight = seen[i] - mean[i], 1 / (covariance[i, i] + states[3, i])
        miss -= states[1, i] * math.floor(miss / states[1, i] + 0.5) if states[2, i] and abs(miss) < 1e9 else 0.0
        for a in range(len(mean)):
            column[a] = (covariance[a, i] + covariance[i, a]) / 2
        for a in range(len(mean)):
            gain = column[a] * weight
            mean[a] += gain * miss
            for b in range(len(mean) if gain else 0):
                covariance[a, b] -= gain * column[b]
