"""Kernels on the posterior of a model of formulas: the steps of plants drawn from it, and a step's moments."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from scbf.core._formulas.posterior import Fit
from scbf.core._plant.dynamics import noise_factor
from scbf.core._support.checks import Array, Indices
from scbf.core._support.jit import helper, kernel
from scbf.core._tape.tape import Tape, run, run_block

_LANES = 64
"""Plants that are stepped side by side."""
_noise_factor = helper(noise_factor)


class FormulaSampler:
    """Each plant draws its drift's coefficients. The noise is at its upper credible bound in every state.

    Args:
        tape: Gives the mean next state, the entries of sigma, the terms of ``drifts``, and those of ``variances``.
        entries: The row and the column of each of those entries.
    """

    def __init__(
        self, tape: Tape, entries: tuple[Indices, Indices], drifts: Sequence[Fit], variances: Sequence[Fit],
        radius: float, dt: float,
    ) -> None:  # fmt: skip
        self.sources, columns = np.unique(entries[1], return_inverse=True)
        sizes = np.array([[len(fit.terms) for fit in fits] for fits in (drifts, variances)])
        triangles = [radius * np.linalg.qr(fit.factor)[1].ravel() for fit in variances if fit.terms]
        self.drifts, self.dt = drifts, dt
        self.arrays = *tape, np.column_stack([entries[0], columns]), sizes, np.concatenate([np.zeros(0), *triangles])

    def draw(self, count: int, rng: np.random.Generator) -> Callable[[Array, Array, Array], Array]:
        drawn = [fit.factor.T @ rng.standard_normal((len(fit.factor), count)) for fit in self.drifts if fit.terms]
        return functools.partial(self.step, self.dt * np.vstack([np.zeros((0, count)), *drawn]))

    def step(self, errors: Array, x: Array, u: Array, shocks: Array) -> Array:
        return _step(self.arrays, self.dt, errors, x, u, shocks)


@kernel
def _step(arrays: tuple[Any, ...], dt: float, errors: Array, x: Array, u: Array, shocks: Array) -> Array:
    """Euler-Maruyama: the mean step, plus the drift's error, plus ``sigma sqrt(dt)`` times the shocks."""
    steps, initial, outputs, entries, sizes, triangles = arrays
    (count, n), root_dt, width = x.shape, math.sqrt(dt), max(min(len(x), _LANES), 1)
    registers, work, x_next = np.empty((len(initial), width)), np.empty((5, width)), np.empty((count, n))
    move, kick, variance, spread = work[0], work[1], work[2], work[3]
    for i in range(len(initial)):
        for lane in range(width):
            registers[i, lane] = initial[i]
    for first in range(0, count, width):
        lanes = min(width, count - first)
        for lane in range(lanes):
            for i in range(n + u.shape[1]):
                registers[i, lane] = x[first + lane, i] if i < n else u[first + lane, i - n]
        run_block(steps, registers, lanes)
        entry, term, corner, variance_term = 0, 0, 0, n + len(entries) + len(errors)
        for i in range(n):
            for lane in range(lanes):
                move[lane], kick[lane], variance[lane] = registers[outputs[i], lane], 0.0, 0.0
            for _ in range(sizes[0, i]):
                _add_product(move, registers[outputs[n + len(entries) + term]], errors[term, first:], lanes)
                term += 1
            while entry < len(entries) and entries[entry, 0] == i:
                sigma = registers[outputs[n + entry]]
                _add_product(kick, sigma, shocks[entries[entry, 1], first:], lanes)
                _add_product(variance, sigma, sigma, lanes)
                entry += 1
            size = sizes[1, i]
            _squared_norm(triangles[corner:], registers, outputs[variance_term:][:size], spread, work[4], lanes)
            corner, variance_term = corner + size * size, variance_term + size
            for lane in range(lanes):
                scale = _noise_factor(np.sqrt(spread[lane]) / max(variance[lane], 1e-300)) if size else 1.0
                x_next[first + lane, i] = move[lane] + root_dt * scale * kick[lane]
    return x_next


@helper
def _add_product(total: Array, a: Array, b: Array, lanes: int) -> None:
    for lane in range(lanes):
        total[lane] += a[lane] * b[lane]


@helper
def _squared_norm(triangle: Array, registers: Array, terms: Indices, total: Array, load: Array, lanes: int) -> None:
    """Of an upper triangle times the terms."""
    for lane in range(lanes):
        total[lane] = 0.0
    for row in range(len(terms)):
        for lane in range(lanes):
            load[lane] = 0.0
        for column in range(row, len(terms)):
            values, weight = registers[terms[column]], triangle[row * len(terms) + column]
            for lane in range(lanes):
                load[lane] += weight * values[lane]
        _add_product(total, load, load, lanes)


@kernel
def moments_of(
    steps: Indices, initial: Array, outputs: Indices, sizes: Indices, factors: Array, points: Array
) -> Array:
    """The tape gives each mean, each variance, and then the terms of the fits, which have these sizes and factors."""
    registers, fits, moments = initial.copy(), len(sizes), np.empty((len(points), 2 * len(sizes)))
    for row in range(len(points)):
        for i in range(points.shape[1]):
            registers[i] = points[row, i]
        run(steps, registers)
        first, entry = fits, 0
        for fit in range(fits):
            total = 0.0
            for _ in range(sizes[fit]):
                load = 0.0
                for term in range(sizes[fit]):
                    load += factors[entry + term] * registers[outputs[first + term]]
                total, entry = total + load * load, entry + sizes[fit]
            moments[row, fit], moments[row, fits + fit] = registers[outputs[fit]], math.sqrt(total)
            first += sizes[fit]
    return moments.reshape(len(points), 4, fits // 2)
