"""Where the edge of the safe set falls among a grid's cells."""

import itertools

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, Flags, Indices, Tape, compile_tape, domain
from .grid import Grid


def unsafe_share(problem: Problem, grid: Grid) -> Array:
    """The share of each node's cell that is a failure. A cell with an obstacle too small to measure is one whole."""
    where = domain(problem)
    nodes, n = grid.nodes(), len(grid.shape)
    share = 1 - where.allowed(nodes).astype(np.float64)
    mixed = _nearby(grid, share) != -_nearby(grid, -share)
    parts = {1: 64, 2: 12, 3: 5}[n]
    offsets = np.array(list(itertools.product((np.arange(parts) + 0.5) / parts - 0.5, repeat=n))) * grid.spacing
    edge = nodes[mixed]
    share[mixed] = 1 - sum(where.allowed(edge + offset).astype(float) for offset in offsets) / len(offsets)

    clear = _nearby(grid, share) < 0.5
    for _, constraint in where.constraints:
        h = compile_tape([constraint], problem.states)
        values = np.nan_to_num(h(where.wrap(nodes))[:, 0])
        # Between nodes, h can dip by about as much as it differs from one to the next.
        suspects: Indices = np.flatnonzero(clear & (values < _nearby(grid, values) - values))
        share[suspects[_dips(problem, h, nodes[suspects], grid.spacing / 2)]] = 1.0
    return share


def _nearby(grid: Grid, table: Array) -> Array:
    """The greatest value among each node and its neighbours."""
    from scipy import ndimage

    modes = ["wrap" if wraps else "nearest" for wraps in grid.wraps]
    greatest: Array = ndimage.maximum_filter(table.reshape(grid.shape), 3, mode=modes).ravel()
    return greatest


def _dips(problem: Problem, h: Tape, centres: Array, half: Array) -> Flags:
    """Whether ``h`` falls below 0 within each cell, by a compass search whose step shrinks."""
    x, lowest = centres.copy(), h(domain(problem).wrap(centres))[:, 0]
    for step, move in itertools.product(0.6 ** np.arange(24), np.vstack([np.diag(half), -np.diag(half)])):
        tried = np.clip(x + step * move, centres - half, centres + half)
        better = (values := h(domain(problem).wrap(tried))[:, 0]) < lowest
        x[better], lowest[better] = tried[better], values[better]
    return ~(lowest >= 0)
