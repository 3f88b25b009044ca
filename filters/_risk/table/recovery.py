"""How to steer back from where the barrier is flat: outside the safe set, or bound to leave it."""

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, Flags, domain
from .grid import Grid
from .iteration import Solution
from .lookup import compile_dynamics, follow, improve, motions

_NODES = {1: 400, 2: 72, 3: 26}


def recovery_table(model: Model, problem: Problem, solution: Solution) -> tuple[Grid, Array]:
    """A cost to go over the whole box: time at risk, and above all distance from the safe set."""
    from scipy import ndimage

    where = domain(problem)
    n = len(problem.states)
    grid = Grid.over(where.box, np.array([~where.wraps] * 2), where.wraps, [_NODES[n]] * n)
    x = grid.nodes()

    def distance(to: Flags) -> Array:
        if not to.any():
            return np.zeros(len(x))
        cells: Array = ndimage.distance_transform_edt(~to.reshape(grid.shape)).ravel()
        return cells / _NODES[n]

    risk, points = np.empty(len(x)), np.zeros((len(x), 3))
    points[:, :n] = (x - solution.grid.first) / solution.grid.spacing
    follow(solution.table, solution.grid.axes, points, risk)
    cost = 0.1 * risk + distance(risk <= (1 + risk.min()) / 2) + 5 * distance(where.allowed(x))

    inside = np.clip(x, *where.box)
    tape, factor = compile_dynamics(model, problem, 0.0, [])
    motion = motions(*tape, factor, grid.axes, inside, len(problem.inputs))
    motion[:, :, 0] += (x - inside) / grid.spacing
    sweeps = int(np.clip(problem.horizon, 200, 1000))
    table, ahead = cost, np.empty(len(x))
    for sweep in range(sweeps):
        if sweep % 4:
            follow(table, grid.axes, points, ahead)
        else:
            improve(table, grid.axes, motion, solution.actions, 0.0, ahead, points)
        table = cost + (1 - 3 / sweeps) * ahead
    return grid, table
