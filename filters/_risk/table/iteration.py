"""Compute the barrier: ``V``, the least probability of failing, by value iteration on a grid."""

import dataclasses
from collections.abc import Callable

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, Indices, domain, kernel, sde
from ..credible import noise_factor
from .blur import TAIL, Blur
from .edges import unsafe_share
from .grid import Grid
from .lookup import compile_dynamics, follow, improve, motions, q_values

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
    """``start + horizon * leak``."""


class Bellman:
    """``V`` and its update. A negative ``radius`` takes the best of the credible region: what more data could give."""

    def __init__(self, model: Model, problem: Problem, grid: Grid, actions: Array, radius: float) -> None:
        where = domain(problem)
        self.horizon, self.grid, self.actions, self.sign = problem.horizon, grid, actions, float(np.sign(radius))
        share, x = unsafe_share(problem, grid), np.clip(grid.nodes(), *where.box)
        self.live = live = np.flatnonzero(share < 1)
        self.share, self.rim = share[live], _closed_rim(grid, live)
        self.blur = Blur(grid, _step_covariance(model, problem, grid, x, actions, radius))
        tape, factor = compile_dynamics(model, problem.dt, radius, [])
        starts = np.clip(where.start_points, *where.box)
        self.motion, self.starts = (motions(*tape, factor, grid.axes, at, actions.shape[1]) for at in (x[live], starts))
        self.value, self.least, self.points = np.ones(len(x)), np.zeros(len(live)), np.empty((len(live), 3))
        self.update(0.0)

    def table(self) -> Array:
        table = self.blur(self.value)
        table[self.rim] = 1.0
        return table

    def update(self, floor: float) -> None:
        _update(self.value, self.live, self.share, self.least, floor)

    def reuse(self) -> None:
        """A sweep with the actions that were last chosen."""
        follow(self.table(), self.grid.axes, self.points, self.least)
        self.update(0.0)

    def measure(self) -> tuple[Solution, Array]:
        """Choose each node's action again. Also gives how much an update would raise each."""
        table, axes = self.table(), self.grid.axes
        improve(table, axes, self.motion, self.actions, self.sign, self.least, self.points)
        rise = self.share + (1 - self.share) * self.least - self.value[self.live]
        leak = float(rise.max(initial=0.0)) + TAIL
        start = float(q_values(table, axes, self.starts, self.actions[None], self.sign).min(axis=1).max())
        return Solution(self.grid, table, self.actions, start, leak, start + self.horizon * leak), rise

    def is_steady(self, rise: Array, leak: float) -> bool:
        """Once every node rises in proportion to what it has left, the leak is the system's and falls no more."""
        if self.least.min(initial=1.0) > 0.999:
            return True
        return bool(np.ptp(np.r_[0.0, rise - (1 - self.value[self.live]) * rise[np.argmin(self.least)]]) <= 0.03 * leak)


def solve(bellman: Bellman, risk: float, sweeps: int, report: Callable[[float], None]) -> Solution:
    """Iterate until the leak is small against the risk, or stops falling, or ``sweeps`` are spent.

    The bound needs no convergence: it holds for any table with the leak measured on it.
    """
    best, horizon, record, record_sweep, last_start = None, bellman.horizon, np.inf, 0, 0.0
    for sweep in range(0, sweeps, _REUSE + 1):
        now, rise = bellman.measure()
        best = now if best is None or now.least_risk <= best.least_risk else best
        if now.least_risk < 0.9 * record:
            record, record_sweep = now.least_risk, sweep
        settled = horizon * now.leak <= 0.02 * max(risk - now.start, now.start, 1e-3 * risk)
        # Past the risk that was asked for, only the figure in the refusal is still at stake.
        hopeless = (now.start > 2 * risk and sweep > 1.5 * record_sweep + 50) or (now.start > 0.5 and sweep > 50)
        # Reusing stale actions overshoots, and a table that is still coming down has a small leak but is not done.
        falling = rise.min(initial=0.0) < -0.01 or 0.01 * risk < now.start < 0.95 * last_start
        if not falling and (settled or hopeless or bellman.is_steady(rise, now.leak)):
            break
        last_start = now.start
        report(max(sweep / sweeps, np.log(now.leak) / np.log(min(0.02 * risk / horizon, 0.5))))
        bellman.update(float(bellman.least.min(initial=1.0)))
        for _ in range(_REUSE):
            bellman.reuse()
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

    where = domain(problem)

    def at(points: Array) -> Array:
        sigma = np.nan_to_num(model.noise(points) * noise_factor(model, points, radius)[..., None], posinf=0, neginf=0)
        in_cells: Array = sigma * np.sqrt(problem.dt) / grid.spacing[:, None]
        return in_cells

    if not any(entry.free_symbols for row in sde(model).sigma for entry in row):
        sigma = at(where.start_points[:1])
    else:
        # The noise belongs to the state that a step leaves, so take the loudest of those that lead here.
        sigma = at(x)
        levels = np.linalg.norm(sigma, axis=-1)
        loudest = levels
        for u in actions:
            origins = np.clip(where.wrap(x - np.nan_to_num(model.drift(x, u)) * problem.dt), *where.box)
            loudest = np.maximum(loudest, np.linalg.norm(at(origins), axis=-1))
        extra = np.sqrt(loudest**2 - levels**2)[..., None] * np.eye(len(grid.shape))
        sigma = np.concatenate([sigma, extra], axis=-1)
    covariance: Array = sigma @ sigma.swapaxes(-1, -2)
    return covariance
