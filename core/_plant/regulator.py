"""The discrete linear quadratic regulator, for one system or a batch.

For ``x' = a x + b u`` and a cost of ``x.T q x + u.T r u`` a step, the best input is ``u = -gain @ x``, and the cost
to go is ``x.T cost x``. Shapes: ``a`` and ``q`` (..., n, n), ``b`` (..., n, m), ``r`` (..., m, m).
"""

from typing import NamedTuple

import numpy as np

from scbf.core._support.checks import Array, Flags

_UNBOUNDED = 1e12
"""A cost to go of this many steps' costs counts as infinite. Much beyond it, rounding would swamp the recursion."""
_FOREVER = 48
"""Doublings of the horizon. A cost that still grows by one step's cost a step passes ``_UNBOUNDED`` within them."""
_SETTLED = 1e-12
"""The relative growth of the cost to go, over one doubling, at which it has converged."""


class LQR(NamedTuple):
    gain: Array
    cost: Array
    stable: Flags
    """Whether the gain stabilises the system at a finite cost. If not, the rest is that of a finite horizon."""


def lqr(a: Array, b: Array, q: Array, r: Array) -> LQR:
    """Over an infinite horizon."""
    ceiling = _UNBOUNDED * np.abs(q).max(axis=(-2, -1), keepdims=True)
    cost, bounded = cost_to_go(a, b, q, r, _FOREVER, ceiling)
    gain = feedback(a, b, cost, r)[0]
    radius = np.abs(np.linalg.eigvals(np.nan_to_num(a - b @ gain))).max(axis=-1)
    return LQR(gain, cost, bounded & (radius < 1))


def cost_to_go(a: Array, b: Array, q: Array, r: Array, doublings: int, ceiling: Array) -> tuple[Array, Flags]:
    """Riccati's recursion over ``2**doublings`` steps, by the structure-preserving doubling algorithm.

    A system keeps the longest horizon at which each entry of its cost is under that of ``ceiling``, so there is an
    answer even if it cannot be stabilised. The flags say which systems never met the ceiling.
    """
    stacked = _transposed(b) + np.zeros_like(r[..., :1])  # with an axis fewer than r, NumPy 1 takes it for vectors
    n, gramian, cost = a.shape[-1], b @ np.linalg.solve(r, stacked), q
    a, gramian = np.broadcast_arrays(a, gramian)
    bounded = np.ones((1, 1), dtype=bool)
    for _ in range(doublings):
        both = np.linalg.solve(np.eye(n) + gramian @ cost, np.concatenate([a, gramian], axis=-1))
        growth = _transposed(a) @ cost @ both[..., :n]
        bounded = bounded & (np.abs(cost + growth) < ceiling).all(axis=(-2, -1), keepdims=True)
        if not bounded.all():
            a, growth = np.where(bounded, a, 0.0), np.where(bounded, growth, 0.0)
        a, gramian, cost = a @ both[..., :n], gramian + a @ both[..., n:] @ _transposed(a), cost + growth
        if (np.abs(growth) <= _SETTLED * np.abs(cost)).all():
            break
    return cost, bounded[..., 0, 0]


def feedback(a: Array, b: Array, cost: Array, r: Array) -> tuple[Array, Array]:
    """The gain that is best one step ahead of a cost to go, and the input's whole weight, ``r + b.T cost b``."""
    pull = _transposed(b) @ cost
    weight = r + pull @ b
    gain = np.asarray(np.linalg.solve(weight, pull @ a), dtype=np.float64)
    return gain, weight


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-2, -1)
