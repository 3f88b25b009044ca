"""The expectation of a table over one step's noise, as a sequence of one-dimensional Gaussian blurs.

No pass interpolates, so none adds variance of its own.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scbf.core._internal import Array, Indices, helper, kernel
from .grid import Grid
from .noise import Variances

TAIL = 2e-11
"""A bound on the probability a step that the kernels cut off: seven standard deviations, on every pass."""
_LEVELS = 128


class _Pass(NamedTuple):
    direction: Indices
    levels: NDArray[np.uint8]
    """Which kernel each node uses. Empty if all use the first."""
    weights: Array
    """Shape (distance, kernel)."""


class Blur:
    def __init__(self, grid: Grid, variances: Variances) -> None:
        n = len(grid.shape)
        self.shape = (1,) * (3 - n) + grid.shape
        self.wraps = np.r_[np.zeros(3 - n), grid.wraps].astype(np.int64)
        self.passes = [
            _make_pass(np.r_[np.zeros(3 - n), direction].astype(np.int64), variance, max(grid.shape))
            for direction, variance in variances.items()
        ]

    def __call__(self, table: Array) -> Array:
        result = table.reshape(self.shape)
        for one in self.passes:
            result = _blur(result, one.direction, self.wraps, one.levels, one.weights)
        return result.ravel() if self.passes else table.copy()


def _make_pass(direction: Indices, variance: Array, size: int) -> _Pass:
    top = variance.max()
    bottom = max(variance.min(), 1e-5 * top)
    if bottom >= top * (1 - 1e-9):
        return _Pass(direction, np.zeros(0, np.uint8), _kernels(np.array([top]), size))
    ladder = np.geomspace(bottom, top, _LEVELS)
    return _Pass(direction, np.searchsorted(ladder[:-1], variance).astype(np.uint8), _kernels(ladder, size))


def _kernels(variances: Array, size: int) -> Array:
    """Sampled Gaussians, each widened so that its variance on the lattice is exactly the one asked for."""
    distance = np.arange(min(int(7 * np.sqrt(variances.max())) + 2, 2 * size))[:, None]
    narrow, wide = np.zeros(len(variances)), np.sqrt(variances) + 1
    for _ in range(50):
        width = (narrow + wide) / 2
        weights: Array = np.exp(-0.5 * (distance / width) ** 2)
        weights /= 2 * weights.sum(axis=0) - weights[0]
        small = 2 * (weights * distance**2).sum(axis=0) < variances
        narrow, wide = np.where(small, width, narrow), np.where(small, wide, width)
    return np.where(weights > 1e-20, weights, 0.0)


@helper
def _fold(index: int, size: int, wraps: int) -> int:
    return index % size if wraps else min(max(index, 0), size - 1)


@kernel
def _blur(table: Array, direction: Indices, wraps: Indices, levels: NDArray[np.uint8], weights: Array) -> Array:
    size0, size1, size2 = table.shape
    result, source = np.zeros(table.size), table.ravel()
    for i in range(size0):
        for j in range(size1):
            out, reach = (i * size1 + j) * size2, len(weights) - 1
            if len(levels):
                loudest = 0
                for k in range(size2):
                    loudest = max(loudest, levels[out + k])
                while reach and weights[reach, loudest] == 0:
                    reach -= 1
            for t in range(-reach, reach + 1):
                row = _fold(i + t * direction[0], size0, wraps[0]) * size1 + _fold(
                    j + t * direction[1], size1, wraps[1]
                )
                shift, distance, start = t * direction[2], abs(t), row * size2
                begin = min(max(-shift, 0), size2)
                end = max(min(size2 - shift, size2), begin)
                # Unsigned indices let the compiler vectorise these loops.
                to, origin = np.uint64(out + begin), np.uint64(max(start + begin + shift, 0))
                if len(levels):
                    for step in range(np.uint64(end - begin)):
                        result[to + step] += weights[distance, levels[to + step]] * source[origin + step]
                else:
                    weight = weights[distance, 0]
                    for step in range(np.uint64(end - begin)):
                        result[to + step] += weight * source[origin + step]
                for edge in range(begin + size2 - end):
                    k = edge if edge < begin else edge - begin + end
                    weight = weights[distance, levels[out + k] if len(levels) else 0]
                    result[out + k] += weight * source[start + _fold(k + shift, size2, wraps[2])]
    return result.reshape(table.shape)
