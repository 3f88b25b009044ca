"""Where the edge of the safe set falls among a grid's cells."""

import itertools

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, Flags, Indices, Tape, Writer, domain, enclose
from .grid import Grid

_PARTS = {1: 64, 2: 12, 3: 5}
"""Along each state, of a cell on the edge, by the number of states."""
_HALVINGS = 30
_BOXES, _BOXES_A_CELL = 30_000, 8
"""How many boxes are searched at once."""


def unsafe_share(problem: Problem, grid: Grid) -> Array:
    """The share of each node's cell that is a failure. A cell with an obstacle too small to measure is one whole."""
    where = domain(problem)
    nodes, n = grid.nodes(), len(grid.shape)
    share = 1 - where.allowed(nodes).astype(np.float64)
    mixed = _nearby(grid, share) != -_nearby(grid, -share)
    parts = _PARTS[n]
    offsets = np.array(list(itertools.product((np.arange(parts) + 0.5) / parts - 0.5, repeat=n))) * grid.spacing
    edge = nodes[mixed]
    share[mixed] = 1 - sum(where.allowed(edge + offset).astype(float) for offset in offsets) / len(offsets)

    nodes, measured = where.wrap(nodes), share >= 0.5
    writer = Writer(n)
    for margin in writer.inline(where.h, writer.variables):
        h = writer.finish([margin])
        seen = _nearby(grid, (measured & ~(h(nodes)[:, 0] >= 0)).astype(np.uint8)) > 0
        cells = np.flatnonzero(~seen & (share < 1))
        low, high = (np.clip(nodes[cells] + side * grid.spacing, *where.box) for side in (-0.5, 0.5))
        share[cells[_dips(h, low, high)]] = 1.0
    return share


def _nearby(grid: Grid, table: Array) -> Array:
    """The greatest value among each node and its neighbours."""
    return grid.dilate(table, np.ones(len(grid.shape)))


def _dips(h: Tape, low: Array, high: Array) -> Flags:
    """Whether ``h`` falls below 0 within each cell: halve the boxes in which interval arithmetic says that it may."""
    found = np.zeros(len(low), dtype=bool)
    cells: Indices = np.arange(len(low))
    for axis in np.tile(np.arange(low.shape[1]), _HALVINGS):
        least = enclose(h, low, high)[0][:, 0]
        cells, low, high, least = cells[least < 0], low[least < 0], high[least < 0], least[least < 0]
        if not len(cells):
            break
        values = h((low + high) / 2)[:, 0]
        found[cells[~(values >= 0)]] = True
        kept = _likeliest(cells, least, values)
        kept = kept[~found[cells[kept]]]
        cells, low, high = cells[twice := np.tile(kept, 2)], low[twice], high[twice]
        high[: len(kept), axis] = low[len(kept) :, axis] = (low[: len(kept), axis] + high[: len(kept), axis]) / 2
    return found


def _likeliest(cells: Indices, least: Array, values: Array) -> Indices:
    """The boxes with the lowest bounds, and only a few from any one cell."""
    order = np.lexsort((values, least, cells))
    order = order[np.arange(len(order)) - np.searchsorted(cells[order], cells[order]) < _BOXES_A_CELL]
    return order[np.lexsort((values[order], least[order]))][:_BOXES]
