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
_RUNG = 1.15
"""The ratio of one kernel's variance to the last's. A mixture of two has the variance between, and a heavier tail."""


class _Pass(NamedTuple):
    direction: Indices
    levels: NDArray[np.uint8]
    """Which kernel each node uses. Empty if all use the first."""
    shares: Array
    """How much of the next kernel it mixes in."""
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
            result = _blur(result, self.wraps, *one)
        return result.ravel() if self.passes else table.copy()


def _make_pass(direction: Indices, variance: Array, size: int) -> _Pass:
    top = variance.max()
    bottom = max(variance.min(), 1e-5 * top)
    if bottom >= top * (1 - 1e-9):
        return _Pass(direction, np.zeros(0, np.uint8), np.zeros(0), _kernels(np.array([top, top]), size))
    ladder = np.geomspace(bottom, top, 2 + int(np.log(top / bottom) / np.log(_RUNG)))
    levels = np.searchsorted(ladder[1:-1], variance)
    shares = np.maximum(variance - ladder[levels], 0) / np.diff(ladder)[levels]
    return _Pass(direction, levels.astype(np.uint8), shares, _kernels(ladder, size))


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
    return np.where(distance <= 7 * np.sqrt(variances) + 2, weights * (weights > 1e-20), 0.0)


@helper
def _fold(index: int, size: int, wraps: int) -> int:
    return index if 0 <= index < size else index % size if wraps else min(max(index, 0), size - 1)


@kernel
def _blur(
    table: Array, wraps: Indices, direction: Indices, levels: NDArray[np.uint8], shares: Array, weights: Array
) -> Array:
    """Each line of the last axis is done in runs of nodes that use the same kernels."""
    size0, size1, size2 = table.shape
    result, source = np.zeros(table.size), table.ravel()
    for line in range(size0 * size1):
        i, j, out, last = line // size1, line % size1, line * size2, 0
        while last < size2:
            first, level = last, levels[out + last] if len(levels) else 0
            last = first + 1 if len(levels) else size2
            while last < size2 and levels[out + last] == level:
                last += 1
            reach = len(weights) - 1
            while reach and weights[reach, level + 1] == 0:
                reach -= 1
            for t in range(-reach, reach + 1):
                row = _fold(i + t * direction[0], size0, wraps[0]) * size1 + _fold(
                    j + t * direction[1], size1, wraps[1]
                )
                shift, start, weight = t * direction[2], row * size2, weights[abs(t), level]
                extra, begin = weights[abs(t), level + 1] - weight, min(max(-shift, first), last)
                end = max(min(size2 - shift, last), begin)
                # Unsigned indices let the compiler vectorise these loops.
                to, origin = np.uint64(out + begin), np.uint64(max(start + begin + shift, 0))
                if len(levels):
                    for step in range(np.uint64(end - begin)):
                        result[to + step] += (weight + extra * shares[to + step]) * source[origin + step]
                else:
                    for step in range(np.uint64(end - begin)):
                        result[to + step] += weight * source[origin + step]
                for edge in range(first, begin + last - end):
                    k = edge if edge < begin else edge - begin + end
                    mixed = weight + extra * shares[out + k] if len(levels) else weight
                    result[out + k] += mixed * source[start + _fold(k + shift, size2, wraps[2])]
    return result.reshape(table.shape)
