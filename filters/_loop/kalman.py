"""The extended Kalman filter of a loop, on the state and then its pushes."""

import math

import numpy as np

from scbf.core._internal import Array, Flags, Indices, helper, kernel, run, subroutine

Plant = tuple[Indices, Array, Indices, Array, Indices, float]
"""The tape of the mean step and then the drift; ``StateSpace.states``; which states are pushed; and the sample time."""

_NUDGE = 1e-6
"""Of a state's range, for slopes by differences."""
_LEAST_NOISE = 1e-5
"""Of a state's range. With none at all, the estimate would stop listening to its sensor."""
_SETTLING = 200
"""Steps after which the covariance is taken as steady."""


@kernel
def follow(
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
                _linearise(plant, mean, work[0], line)
                _carry(work[0], covariance, work[1])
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


@kernel
def settle(
    steps: Indices, initial: Array, outputs: Indices, states: Array, pushed: Indices, dt: float,
    root: Array, delay: int, x: Array,
) -> Array:  # fmt: skip
    """With the mean held at each state: the covariance that a measurement adds to the prediction, and of its error."""
    plant, size = (steps, initial.copy(), outputs, states, pushed, dt), states.shape[1] + len(pushed)
    found, work, lines = np.zeros((len(x), 2, size, size)), np.empty((2, size, size)), np.empty((2, size))
    entries, mean = np.arange(len(root)), lines[0]
    for row in range(len(x)):
        news, error = found[row, 0], found[row, 1]
        _begin(plant, x[row], mean, error)
        _linearise(plant, mean, work[0], lines[1])
        for step in range(_SETTLING + delay):
            _carry(work[0], news, work[1])
            _carry(work[0], error, work[1])
            _add_noise(plant, root, entries, error)
            if step < _SETTLING:
                before = error.copy()
                _correct(states, mean, mean, error, lines[1])
                for i in range(size):
                    for j in range(size):
                        news[i, j] = before[i, j] - error[i, j]
    return found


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
    for i in range(n):
        mean[i] = registers[outputs[i]]
    for k in range(len(pushed)):
        mean[pushed[k]] += dt * mean[n + k]
        mean[n + k] *= states[5, pushed[k]]
    for i in range(n):
        mean[i] = _wrapped(mean[i], states, i)


@subroutine
def _linearise(plant: Plant, mean: Array, slope: Array, here: Array) -> None:
    """Fill in the Jacobian of a step, from the drift's, which loses no digits to a state's offset."""
    steps, registers, outputs, states, pushed, dt = plant
    n = states.shape[1]
    for i in range(len(mean)):
        for j in range(len(mean)):
            slope[i, j] = (1.0 if i < n else states[5, pushed[i - n]]) if i == j else 0.0
    for k in range(len(pushed)):
        slope[pushed[k], n + k] = dt
    for j in range(-1, n):
        for i in range(n):
            registers[i] = mean[i] + (_NUDGE * states[1, i] if i == j else 0.0)
        run(steps, registers)
        for i in range(n):
            rate = registers[outputs[n + i]]
            if j < 0:
                here[i] = rate
            elif abs(rate - here[i]) < np.inf:  # the model may be undefined here
                slope[i, j] += dt * (rate - here[i]) / (_NUDGE * states[1, j])


@subroutine
def _carry(slope: Array, covariance: Array, half: Array) -> None:
    """``P <- A P A'``."""
    _times(slope, covariance, half)
    for i in range(len(half)):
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
    states, pushed, n = plant[3], plant[4], plant[3].shape[1]
    sources = len(outputs) // n
    for i in range(n):
        covariance[i, i] += (_LEAST_NOISE * states[1, i]) ** 2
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
