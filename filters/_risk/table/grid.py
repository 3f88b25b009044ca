"""Choose the grid on which the barrier is computed."""

import dataclasses
import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, Flags, Indices, domain, draw_in
from ..curves import is_curved, sweeps

_PADDING = 1.5
"""Cells beyond a closed edge. They put the edge between two nodes, with two more outside it."""
_PROBES = {1: 4001, 2: 301, 3: 61}
"""Along each state, by the number of states, to find the bounds of the safe set."""
_PER_SIGMA, _PER_LOUDEST = {1: 10, 2: 3, 3: 3}, 20
"""Cells that are enough for a standard deviation of a step's usual noise, and of its loudest."""
_COARSEST, _FINEST, _RIM, _REFINE = 12.0, (60, 4000), 4, 1.05
"""Cells along a state: to begin with, the range of the most, the nodes added for its edges, and their growth."""
_LEVELS = {1: 33, 2: 7, 3: 3}
"""The most of each input in a plain lattice, by the number of inputs."""
_MOST_LEVELS, _MOST_ACTIONS, _MOST_PAIRS = 65, 1500, 1e7
"""In a fine lattice. A pair is a node and an action."""


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """Evenly spaced nodes along each state. Tables on it are flat, in C order."""

    first: Array
    spacing: Array
    shape: tuple[int, ...]
    wraps: Flags

    @classmethod
    def over(cls, box: Array, closed: Flags, wraps: Flags, shape: Sequence[int]) -> "Grid":
        spacing = (box[1] - box[0]) / (np.array(shape) - 1 + wraps - _PADDING * closed.sum(axis=0))
        return cls(box[0] - _PADDING * closed[0] * spacing, spacing, tuple(map(int, shape)), wraps)

    @cached_property
    def axes(self) -> Array:
        """What kernels take: a row of (first node, spacing, nodes, wraps) for each state."""
        return np.column_stack([self.first, self.spacing, self.shape, self.wraps])

    def nodes(self) -> Array:
        """Shape (nodes, n)."""
        nodes: Array = self.first + self.spacing * np.indices(self.shape).reshape(len(self.shape), -1).T
        return nodes

    def dilate(self, table: Array, cells: Array) -> Array:
        """The greatest value within so many cells of each node, along each state."""
        from scipy import ndimage

        sizes = 2 * np.minimum(np.round(cells), self.shape).astype(int) + 1
        modes = ["wrap" if wraps else "nearest" for wraps in self.wraps]
        greatest: Array = ndimage.maximum_filter(table.reshape(self.shape), sizes.tolist(), mode=modes).ravel()
        return greatest

    def nearest(self, x: Array) -> Indices:
        """The node nearest each state (batch, n)."""
        cells = np.round(np.clip(np.nan_to_num((x - self.first) / self.spacing), -1e9, 1e9)).astype(np.int64)
        modes: Any = tuple("wrap" if wraps else "clip" for wraps in self.wraps)
        return np.asarray(np.ravel_multi_index(tuple(cells.T), self.shape, mode=modes))


def safe_bounds(problem: Problem) -> tuple[Array, Flags]:
    """A box around the safe part of the problem's box, and which of its edges are failures to cross."""
    where = domain(problem)
    n, box = len(problem.states), where.box
    bounds = box.copy()
    for _ in range(3):  # each round looks more finely at what the last one found
        lines = np.linspace(bounds[0], bounds[1], _PROBES[n]).T
        x = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, n)
        inside = np.vstack([x[problem.is_safe(x)], np.clip(where.start_points, *box)])
        cell = lines[:, 1] - lines[:, 0]
        bounds = np.clip([inside.min(axis=0) - cell, inside.max(axis=0) + cell], *bounds)
        bounds = np.where(where.wraps, box, bounds)
    return bounds, where.closed | (bounds != box)


def choose_grid(model: Model, problem: Problem, budget: int) -> Grid:
    """Spend nodes where interpolation would otherwise add the most to each state's own noise."""
    where = domain(problem)
    bounds, closed = safe_bounds(problem)
    width = bounds[1] - bounds[0]
    rng = np.random.default_rng(0)
    x = where.draw_safe(rng, 1000)
    u = where.actions.draw(rng, len(x))
    move = (
        np.quantile(np.abs(np.nan_to_num(model.drift(x, u, draw_in(where.disturbance_box, rng, len(x))))), 0.6, axis=0)
        * problem.dt
        / width
    )
    levels = np.nan_to_num(np.linalg.norm(model.noise(x), axis=-1)) * np.sqrt(problem.dt) / width
    noise, loudest = np.quantile(levels, [0.25, 1.0], axis=0)

    def harm(cells: Array) -> Array:
        # Reading between nodes h apart adds a variance of about move*h, and at most h**2/6 on average.
        h = 1 / cells
        extra: Array = np.sqrt(noise**2 + move * h * h / (h + 6 * move)) - noise + 0.05 * h
        return extra

    per_sigma = _PER_SIGMA[len(width)]
    finest = np.clip(
        np.minimum(per_sigma / np.maximum(noise, 1e-9), _PER_LOUDEST / np.maximum(loudest, 1e-9)), *_FINEST
    )
    cells = np.full(len(width), _COARSEST)
    while (cells + _RIM).prod() * _REFINE <= budget and (room := cells < finest).any():
        cells[np.argmax(np.where(room, harm(cells) - harm(_REFINE * cells), -1))] *= _REFINE
    return Grid.over(bounds, closed, where.wraps, np.round(cells + _RIM).astype(int).tolist())


def action_lattice(model: Model, problem: Problem, grid: Grid, fine: bool = False) -> Array:
    """The actions over which the least risk is taken, shape (actions, m), mildest first.

    Where a step moves the state little, the best action is at a limit. A stronger input needs values in between.
    A ``fine`` lattice has enough of them, as far as time allows, to place a step about as finely as its noise does.
    On a curve they are spaced evenly in their effect, and joined by any inside the range that push hardest.
    A problem's choices are the lattice, in their own order.
    """
    if problem.choices:
        return domain(problem).actions.rows
    low, high = domain(problem).input_box
    x, m = domain(problem).draw_safe(np.random.default_rng(0), 200), len(low)
    grain = 2 * np.maximum(np.nan_to_num(np.linalg.norm(model.noise(x), axis=-1)) * problem.dt**0.5, grid.spacing)
    affordable = min(int(min(_MOST_PAIRS / np.prod(grid.shape), _MOST_ACTIONS) ** (1 / m)), _MOST_LEVELS)
    lines, curves = [], sweeps(model, problem) if is_curved(model) else []
    for j, span in enumerate(np.diag(high - low)):
        swing = curves[j].travel.max(axis=0) if curves else model.drift(x, low + span) - model.drift(x, low)
        reach = np.abs(np.nan_to_num(swing)) * problem.dt
        share = float((reach / (grid.spacing * grid.shape)).max())
        levels = min(3 + 2 * int(10 * share), _LEVELS.get(m, 2))
        levels = max(levels, int(min(1 + (reach / grain).max(), affordable))) if fine else levels
        most = max(affordable, 2 * _LEVELS.get(m, 2))
        line = curves[j].levels(levels, most) if curves else np.linspace(low[j], high[j], levels)
        lines.append(line if share else [(low[j] + high[j]) / 2])
    actions = np.array([(low + high) / 2, *itertools.product(*lines)])
    actions = np.unique(actions, axis=0)
    lattice: Array = actions[np.argsort(np.abs((actions - (low + high) / 2) / (high - low)).sum(axis=1), kind="stable")]
    return lattice
