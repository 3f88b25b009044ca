"""The two parts of a Newton step on the sum of squared violations, each at a cost that is linear in the rows."""

import math

import numpy as np

from scbf.core._internal import Array, kernel
from .._status import assign

_HALVINGS = 50


@kernel
def compressed(rows: Array, action: Array) -> Array:
    """Two rows for each variable, whose squared violations near ``action`` are those of ``rows``, up to a constant.

    They are the triangular factor of the violated rows, by Givens rotations, with either sign.
    """
    size = len(action)
    factor, row = np.zeros((2 * size, size + 1)), np.empty(size + 1)
    for i in range(len(rows)):
        value = rows[i, size]
        for j in range(size):
            value += rows[i, j] * action[j]
        if value < 0:
            assign(row, rows[i])
            for k in range(size):
                length = math.sqrt(factor[k, k] ** 2 + row[k] ** 2)
                if length > 0:
                    cos, sin = factor[k, k] / length, row[k] / length
                    for j in range(k, size + 1):
                        factor[k, j], row[j] = cos * factor[k, j] + sin * row[j], cos * row[j] - sin * factor[k, j]
    for k in range(size):
        for j in range(size + 1):
            factor[size + k, j] = -factor[k, j]
    return factor


@kernel
def best_share(rows: Array, start: Array, end: Array) -> float:
    """The share of the way from ``start`` to ``end`` with the least sum of squared violations, by bisection."""
    size, count = len(start), 0
    values, slopes = np.empty(len(rows)), np.empty(len(rows))
    for i in range(len(rows)):
        values[count], slopes[count] = rows[i, size], 0.0
        for j in range(size):
            values[count] += rows[i, j] * start[j]
            slopes[count] += rows[i, j] * (end[j] - start[j])
        count += min(values[count], values[count] + slopes[count]) < 0
    low, high, share = 0.0, 1.0, 1.0
    for _ in range(_HALVINGS):
        slope = 0.0
        for i in range(count):
            slope += min(values[i] + share * slopes[i], 0.0) * slopes[i]
        low, high = (low, share) if slope > 0 else (share, high)
        if low == high:
            break
        share = (low + high) / 2
    return high
