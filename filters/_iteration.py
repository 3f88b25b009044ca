"""Compute the barrier: ``V``, the least probability of failing, by value iteration on a grid."""

import dataclasses
from collections.abc import Callable

import numpy as np

from scbf.core import Model, Problem
from scbf.core._checks import Array, Indices
from scbf.core._jit import kernel
from scbf.filters._blur import TAIL, Blur
from scbf.filters._credible import noise_factor
from scbf.filters._edges import unsafe_share
from scbf.filters._grid import Grid
from scbf.filters._lookup import compile_dynamics, follow, improve, motions, q_values

_REUSE = 7
"""Sweeps that reuse each node's best action before it is chosen again. They cost a fraction of a full one."""


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """A table, with what was measured of it: ``min_u Q <= V + leak`` at every node."""

    grid: Grid
    table: Array
    """``V`` blurred by one step's noise."""
    actions: Array
    start: float
    """``min_u Q`` at the worst start."""
    leak: float
    least_risk: float
    """``start + horizon * leak``, at most 1."""


def solve(
    model: Model,
    problem: Problem,
    grid: Grid,
    actions: Array,
    radius: float,
    risk: float,
    sweeps: int,
    report: Callable[[float], None],
) -> Solution:
    """Iterate until the leak is small against the risk, or stops falling, or ``sweeps`` are spent.

    The bound needs no convergence: it holds for any table with the leak measured on it. A negative ``radius``
    takes the best of the credible region, which says whether more data could help.
    """
    share = unsafe_share(problem, grid)
    live = np.flatnonzero(share < 1)
    share, sign = share[live], float(np.sign(radius))
    x = np.clip(grid.nodes(), *problem._box)
    blur = Blur(grid, _step_covariance(model, problem, grid, x, actions, radius))
    rim = _closed_rim(grid, live)
    tape, factor = compile_dynamics(model, problem.dt, radius, [])
    starts = np.clip(problem._wrap(problem._start_points), *problem._box)
    motion, at_start = (motions(*tape, factor, grid.axes, points, actions.shape[1]) for points in (x[live], starts))

    value, least, points = np.ones(len(x)), np.zeros(len(live)), np.empty((len(live), 3))
    _update(value, live, share, least, 0.0)
    best: Solution | None = None
    record, record_sweep, last_start = np.inf, 0, 0.0
    for sweep in range(sweeps):
        table = blur(value)
        table[rim] = 1.0
        if sweep % (_REUSE + 1):
            follow(table, grid.axes, points, least)
            _update(value, live, share, least, 0.0)
            continue
        improve(table, grid.axes, motion, actions, sign, least, points)
        rise = share + (1 - share) * least - value[live]
        leak = float(rise.max(initial=0.0)) + TAIL
        start = float(q_values(table, grid.axes, at_start, actions[None], sign).min(axis=1).max())
        bound, floor = start + problem.horizon * leak, float(least.min(initial=1.0))
        # Once every node rises in proportion to what it has left, the leak is that of the system and falls no more.
        steady = (
            np.ptp(np.r_[0.0, rise - (1 - value[live]) * rise[np.argmin(least)]]) <= 0.03 * leak if len(live) else True
        )
        settled = problem.horizon * leak <= 0.02 * max(risk - start, start, 1e-3 * risk) or steady or floor > 0.999
        if best is None or bound <= best.start + problem.horizon * best.leak:
            best = Solution(grid, table, actions, start, leak, min(bound, 1.0))
        if bound < 0.9 * record:
            record, record_sweep = bound, sweep
        # Past the risk that was asked for, only the figure in the refusal is still at stake.
        hopeless = start > 2 * risk and sweep > 1.5 * record_sweep + 50
        # Reusing stale actions overshoots, and a table that is still coming down has a small leak but is not done.
        falling = rise.min(initial=0.0) < -0.01 or 0.01 * risk < start < 0.95 * last_start
        last_start = start
        if not falling and (settled or hopeless or (start > 0.5 and sweep > 50)):
            break
        report(max(sweep / sweeps, np.log(leak) / np.log(min(0.02 * risk / problem.horizon, 0.5))))
        _update(value, live, share, least, floor)
    assert best is not None
    return best


@kernel
def _update(value: Array, live: Indices, share: Array, least: Array, floor: float) -> None:
    """``V <- min_u Q``, weighted by each cell's unsafe share.

    Risk that even the safest node has gathered is taken off, since the leak already counts it.
    Values too small to matter become 0, because subnormal numbers are slow.
    """
    scale = 1 / (1 - floor)
    for i in range(len(live)):
        inside = (least[i] - floor) * scale
        value[live[i]] = share[i] + (1 - share[i]) * (inside if inside > 1e-100 else 0.0)


def _closed_rim(grid: Grid, live: Indices) -> Indices:
    """The outermost nodes of each side that is wholly a failure. They stand for everything beyond it."""
    alive, rim = np.zeros(grid.shape, dtype=bool), np.zeros(grid.shape, dtype=bool)
    alive.flat[live] = True
    for axis in np.flatnonzero(~grid.wraps):
        for side in (0, -1):
            if not alive.take(side, axis).any():
                np.moveaxis(rim, axis, 0)[side] = True
    return np.flatnonzero(rim)


def _step_covariance(model: Model, problem: Problem, grid: Grid, x: Array, actions: Array, radius: float) -> Array:
    """The covariance, in cells squared, of a step that lands at each node. One for all if it is constant."""

    def at(points: Array) -> Array:
        sigma = np.nan_to_num(model.noise(points) * noise_factor(model, points, radius)[..., None], posinf=0, neginf=0)
        in_cells: Array = sigma * np.sqrt(problem.dt) / grid.spacing[:, None]
        return in_cells

    if not any(entry.free_symbols for row in model._sigma for entry in row):
        sigma = at(problem._start_points[:1])
    else:
        # The noise belongs to the state that a step leaves, so take the loudest of those that lead here.
        sigma = at(x)
        levels = np.linalg.norm(sigma, axis=-1)
        loudest = levels
        for u in actions:
            origins = np.clip(problem._wrap(x - np.nan_to_num(model.drift(x, u)) * problem.dt), *problem._box)
            loudest = np.maximum(loudest, np.linalg.norm(at(origins), axis=-1))
        extra = np.sqrt(loudest**2 - levels**2)[..., None] * np.eye(len(grid.shape))
        sigma = np.concatenate([sigma, extra], axis=-1)
    covariance: Array = sigma @ sigma.swapaxes(-1, -2)
    return covariance
