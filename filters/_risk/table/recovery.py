"""How to steer back from where the barrier is flat: outside the safe set, or bound to leave it."""

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, Flags, domain
from .grid import Grid
from .iteration import Solution
from .lookup import Moves, follow, step_model

_NODES, _FEWEST = {1: 400, 2: 72, 3: 26}, 8
"""Along each state, by the number of states, and where flash is short."""
_AT_RISK, _UNSAFE = 0.1, 5
"""The costs of a step at risk and of distance from the safe set, where distance from the held states costs 1."""
_SWEEPS, _REUSE, _DISCOUNTS = (200, 1000), 4, 3
"""The range of sweeps, how many share a choice of actions, and by how many factors of e the last is discounted."""


def recovery_table(model: Model, problem: Problem, solution: Solution, nodes: int | None = None) -> tuple[Grid, Array]:
    """A cost to go over the whole box: time at risk, and above all distance from the safe set."""
    from scipy import ndimage

    where = domain(problem)
    n = len(problem.states)
    side = _NODES[n] if nodes is None else int(np.clip(nodes ** (1 / n), _FEWEST, _NODES[n]))
    grid = Grid.over(where.box, np.array([~where.wraps] * 2), where.wraps, [side] * n)
    x = grid.nodes()

    def distance(to: Flags) -> Array:
        if not to.any():
            return np.zeros(len(x))
        cells: Array = ndimage.distance_transform_edt(~to.reshape(grid.shape)).ravel()
        return cells / side

    risk, points = np.empty(len(x)), np.zeros((len(x), 3))
    points[:, :n] = (x - solution.grid.first) / solution.grid.spacing
    follow(solution.table, solution.grid.axes, points, risk)
    cost = _AT_RISK * risk + distance(risk <= (1 + risk.min()) / 2) + _UNSAFE * distance(where.allowed(x))

    inside = np.clip(x, *where.box)
    moves = Moves(step_model(model, problem, 0.0), grid.axes, inside, solution.actions, 0.0)
    moves.motion[:, :, 0] += (x - inside) / grid.spacing
    sweeps = int(np.clip(problem.horizon, *_SWEEPS))
    table, ahead = cost, np.empty(len(x))
    for sweep in range(sweeps):
        if sweep % _REUSE:
            follow(table, grid.axes, points, ahead)
        else:
            moves.improve(table, ahead, points)
        table = cost + (1 - _DISCOUNTS / sweeps) * ahead
    return grid, table
