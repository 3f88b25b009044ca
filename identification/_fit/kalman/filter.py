"""The extended Kalman filter of all states at once, with their sensors' errors and the pushes on their rates.

It tracks the errors ``e`` and the pushes ``p``, so that a model enters only by its misses and its slopes ``F``:

    miss[k] = e[k+1] - F[k] e[k] + dt p[k] + noise[k]

A step's misses are taken in one state at a time. That gives n innovations a step, which are independent of each other
and of the past, also under feedback.

It is apart from the filter of ``shield.loop()``, which takes in one step as it comes and keeps only its estimate. This
one passes over a whole log, with a ``dt`` for each row, and keeps every gain. Those then whiten each column of a
regression, at no further Riccati step.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from scbf.core._internal import Array, Flags, kernel
from ..._transitions import Transitions, follows, increments

MOST_ENTRIES = 2_000_000
"""Rows times states squared in one pass, which bounds the memory of its gains."""


@dataclasses.dataclass(frozen=True, eq=False)
class Noise:
    """Variances, each of shape (n,): of the process, of each sensor, and of each push, which fades in ``fade`` s."""

    process: Array
    correlation: Array
    sensor: Array
    push: Array
    fade: Array


class Linearised:
    """A drift, taken about estimates of the states at which the steps start.

    Attributes:
        misses: Of each step, shape (rows, n).
        slopes: Of the next state on this one, shape (rows, n, n).
        shape: What multiplies the process variance in each step, shape (rows, n).
    """

    def __init__(
        self, rate: Callable[[Array], Array], data: Transitions, x: Array, shape: Array, sensor: Array
    ) -> None:
        """``rate`` takes rows of states and inputs. Slopes span a sensor's error, and so pass over a kink."""
        self.data, self.shape, self.follows = data, np.ascontiguousarray(shape), follows(data)
        self.points, n = np.c_[x, data.u], x.shape[1]
        self.slopes = np.empty((len(x), n, n))
        widths = np.maximum(np.sqrt(sensor), 1e-3 * np.ptp(data.x, axis=0)) + 1e-150
        for j, nudge in enumerate(widths[:, None] * np.eye(n, self.points.shape[1])):
            self.slopes[:, :, j] = (rate(self.points + nudge) - rate(self.points - nudge)) / (2 * widths[j])
        self.slopes[~np.isfinite(self.slopes)] = 0.0
        self.slopes *= data.dt[:, None, None]
        offset = np.einsum("kij,kj->ki", self.slopes, data.x - x)
        self.misses: Array = increments(data) - rate(self.points) * data.dt[:, None] - offset
        self.slopes += np.eye(n)
        self._starts = _Starts(data, ~self.follows, sensor)

    def start(self, sensor: Array) -> tuple[Array, Array]:
        """The mean (runs, n) and covariance (n, n) of the errors of the runs' first readings."""
        return self._starts.errors(sensor)


class _Starts:
    """A first reading far from the others' mean has probably erred that way. Many short runs would feel the bias."""

    def __init__(self, data: Transitions, first: Flags, sensor: Array) -> None:
        self.offsets = data.x[first] - data.x[first].mean(axis=0)
        self.offsets[:, [name in data.periods for name in data.states]] = 0.0
        self.sizes, self.spread = np.ptp(data.x, axis=0) + 1e-150, None
        if len(self.offsets) >= 10 * len(sensor):
            scaled = self.offsets / self.sizes
            values, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled) - np.diag(sensor / self.sizes**2))
            wide = np.diag([1e6 * (name in data.periods) for name in data.states])
            self.spread = (axes * np.maximum(values, 1e-12)) @ axes.T + wide

    def errors(self, sensor: Array) -> tuple[Array, Array]:
        if self.spread is None:
            return np.zeros(self.offsets.shape), np.diag(sensor)
        scaled = np.diag(sensor / self.sizes**2)
        gain = np.linalg.solve(self.spread + scaled, scaled)
        return self.offsets / self.sizes @ gain * self.sizes, (scaled - scaled @ gain) * np.outer(
            self.sizes, self.sizes
        )


class Kalman:
    """One pass over the data.

    Attributes:
        innovations, variances: Of each state, given the past and the states before it. Shape (rows, n).
        estimates: Of the errors and then the pushes, at the start of each step. Shape (rows, 2 n).
        covariances: Of those, at the rows ``recorded``.
    """

    def __init__(
        self, line: Linearised, noise: Noise, misses: Array | None = None, recorded: Flags | None = None
    ) -> None:
        self.line, self.noise, dt, root = line, noise, line.data.dt, np.sqrt(noise.process)
        self.kept = np.exp(-dt[:, None] / noise.fade) if noise.push.any() else np.zeros((len(dt), 0))
        means, spread = line.start(noise.sensor)
        self.gains, self.variances, self.covariances = _gains(
            line.slopes, line.shape, dt, line.follows, self.kept, noise.correlation * np.outer(root, root),
            noise.sensor, noise.push, spread, np.zeros(len(dt), dtype=bool) if recorded is None else recorded,
        )  # fmt: skip
        table = np.array(line.misses if misses is None else misses, order="C")[:, :, None].copy()
        self.estimates = _innovate(line.slopes, dt, line.follows, self.kept, self.gains, means, table)
        self.innovations: Array = table[:, :, 0]

    @property
    def white(self) -> Array:
        white: Array = self.innovations / np.sqrt(self.variances)
        return white

    @property
    def deviance(self) -> float:
        """Minus twice the log likelihood."""
        return float(np.sum(self.innovations**2 / self.variances + np.log(self.variances)))

    def states(self) -> Array:
        """The estimate of the state at the start of each step, within the range of the data."""
        x = self.line.data.x
        return np.clip(x - self.estimates[:, : x.shape[1]], x.min(axis=0), x.max(axis=0))

    def whiten(self, table: Array) -> Array:
        """What each column of misses (rows, n, columns) adds to :attr:`white`. Works in place."""
        line = self.line
        _innovate(line.slopes, line.data.dt, line.follows, self.kept, self.gains, np.zeros((0, 0)), table)
        table /= np.sqrt(self.variances)[:, :, None]
        return table

    def marginal(self) -> tuple[Array, Array]:
        """Each state's innovation given the past alone, and its variance."""
        mix = self.gains[:, :, : self.variances.shape[1]]
        return np.einsum("kj,kji->ki", self.innovations, mix), np.einsum("kj,kji,kji->ki", self.variances, mix, mix)


@kernel
def _gains(
    slopes: Array, shape: Array, dt: Array, follows: Flags, kept: Array,
    process: Array, sensor: Array, push: Array, spread: Array, recorded: Flags,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Eliminate the misses from the joint covariance of (misses, next errors, next pushes): its upper half."""
    rows, n = shape.shape
    size = n + kept.shape[1]
    gains, variances = np.zeros((rows, n, n + size)), np.empty((rows, n))
    covariances, seen = np.zeros((recorded.sum(), 2 * n, 2 * n)), 0
    cover, joint, mixed, root = np.zeros((size, size)), np.zeros((n + size, n + size)), np.empty((n, size)), np.empty(n)
    for k in range(rows):
        for i in range(size):
            for j in range(i, size):
                fresh = spread[i, j] if j < n else push[i - n] if i == j else 0.0
                cover[i, j] = cover[j, i] = joint[n + i, n + j] if follows[k] else fresh
                joint[n + i, n + j] = 0.0
                if recorded[k]:
                    covariances[seen, i, j] = covariances[seen, j, i] = cover[i, j]
        seen += recorded[k]
        for i in range(n):
            root[i] = math.sqrt(shape[k, i])
            for j in range(size):
                total = dt[k] * cover[n + i, j] if size > n else 0.0
                for a in range(n):
                    total -= slopes[k, i, a] * cover[j, a]
                mixed[i, j] = total
        for i in range(n):
            for j in range(i, n):
                total = process[i, j] * root[i] * root[j] + (dt[k] * mixed[i, n + j] if size > n else 0.0)
                for a in range(n):
                    total -= mixed[i, a] * slopes[k, j, a]
                joint[i, j] = total
            for j in range(size):
                joint[i, n + j] = 0.0 if j < n else mixed[i, j] * kept[k, j - n]
            joint[i, i] += sensor[i]
            joint[i, n + i] = joint[n + i, n + i] = sensor[i]
            variances[k, i] = 1e-10 * abs(joint[i, i]) + 1e-300  # rounding cannot tell a smaller one from 0
        for i in range(size - n):
            for j in range(i, size - n):
                joint[2 * n + i, 2 * n + j] = kept[k, i] * kept[k, j] * cover[n + i, n + j]
            joint[2 * n + i, 2 * n + i] += push[i] * (1 - kept[k, i] ** 2)
        for i in range(n):
            variances[k, i] += max(joint[i, i], 0.0)
            gains[k, i, i], inverse = 1.0, 1 / variances[k, i]
            for a in range(i + 1, n + size):
                gains[k, i, a] = gain = joint[i, a] * inverse
                for b in range(a, n + size if gain else a):
                    joint[a, b] -= gain * joint[i, b]
    return gains, variances, covariances


@kernel
def _innovate(slopes: Array, dt: Array, follows: Flags, kept: Array, gains: Array, means: Array, table: Array) -> Array:
    """Turn each column of misses into innovations. Returns the first column's estimates."""
    rows, n, columns = table.shape
    size = gains.shape[2] - n
    state, estimates, run = np.zeros((size, columns)), np.zeros((rows, 2 * n)), 0
    for k in range(rows):
        for i in range(0 if follows[k] else size):
            for c in range(columns):
                state[i, c] = means[run, i] if i < n and len(means) else 0.0
        run += not follows[k]
        for i in range(size):
            estimates[k, i] = state[i, 0]
        for i in range(n):
            for a in range(n):
                for c in range(columns if slopes[k, i, a] else 0):
                    table[k, i, c] += slopes[k, i, a] * state[a, c]
            for c in range(columns if size > n else 0):
                table[k, i, c] -= dt[k] * state[n + i, c]
        for i in range(size):
            for c in range(columns):
                state[i, c] = 0.0 if i < n else state[i, c] * kept[k, i - n]
        for i in range(n):
            for a in range(i + 1, n):
                for c in range(columns):
                    table[k, a, c] -= gains[k, i, a] * table[k, i, c]
            for a in range(size):
                for c in range(columns if gains[k, i, n + a] else 0):
                    state[a, c] += gains[k, i, n + a] * table[k, i, c]
    return estimates
