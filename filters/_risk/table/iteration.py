"""Compute the barrier: ``V``, the least probability of failing, by value iteration on a grid."""

import dataclasses
from collections.abc import Callable

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, Indices, domain, kernel, progress
from ..request import Request
from .blur import TAIL, Blur
from .edges import unsafe_share
from .grid import Grid
from .lookup import Moves, band_side, follow, step_model
from .noise import step_variances
from .search import HOPELESS

WORK = {1: 2e8, 2: 6e8, 3: 2e9}
"""Nodes times sweeps, at most."""
_WASTE, _HASTY_WASTE = 0.02, 0.12
"""The share of the risk that may go to the residual, when more sweeps would lessen it."""
_REUSE = 7
"""Sweeps that reuse each node's best action before it is chosen again. They cost a fraction of a full one."""
_SWEEPS = 3000, 20
"""At most so many, and so many more for each step of the horizon."""
_PROGRESS, _PATIENCE = 0.9, 50
"""A bound under this share of the last record is a new one. The sweeps that are waited for one are counted in these."""
_PROPORTIONAL = 0.03
"""How closely, as a share of the residual, the nodes of a steady table rise in proportion."""
_FALLING = 0.01, 0.95
"""A table is still coming down if a node falls by the first, or the start's risk to the second share of itself."""


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """A table, with its Bellman residual: ``min_u Q <= V + residual`` at every node."""

    grid: Grid
    table: Array
    """``V`` blurred by one step's noise."""
    actions: Array
    start: float
    """``min_u Q`` at the worst start."""
    worst: Array
    """That start."""
    residual: float
    least_risk: float
    """``start + horizon * residual``."""


class Bellman:
    """``V`` and its update. A negative ``radius`` takes the best of the credible region: what more data could give."""

    def __init__(self, model: Model, problem: Problem, grid: Grid, actions: Array, radius: float) -> None:
        where = domain(problem)
        self.horizon, self.grid, self.actions, sign = problem.horizon, grid, actions, band_side(model, radius)
        share, x = unsafe_share(problem, grid), np.clip(grid.nodes(), *where.box)
        self.live = live = np.flatnonzero(share < 1)
        self.share, self.rim = share[live], _closed_rim(grid, live)
        self.blur = Blur(grid, step_variances(model, problem, grid, live, radius))
        step = step_model(model, problem, radius)
        starts = np.clip(where.start_points, *where.box)
        self.moves, self.starts = (Moves(step, grid.axes, at, actions, sign) for at in (x[live], starts))
        self.among_starts = np.flatnonzero((x[live] == np.clip(x[live], *where.start_box)).all(axis=1))
        self.start_points = np.vstack([where.start_points, x[live[self.among_starts]]])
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
        table, risks = self.table(), np.empty(len(self.starts.x))
        self.moves.improve(table, self.least, self.points)
        rise = self.share + (1 - self.share) * self.least - self.value[self.live]
        residual = float(rise.max(initial=0.0)) + TAIL
        self.starts.improve(table, risks, np.empty((len(risks), 3)))
        risks = np.r_[risks, self.least[self.among_starts]]
        start, worst = float(risks.max()), self.start_points[risks.argmax()]
        return Solution(self.grid, table, self.actions, start, worst, residual, start + self.horizon * residual), rise

    def is_steady(self, rise: Array, residual: float) -> bool:
        """Once every node rises in proportion to what it has left, the residual is the system's and falls no more."""
        if self.least.min(initial=1.0) > HOPELESS:
            return True
        return bool(
            np.ptp(np.r_[0.0, rise - (1 - self.value[self.live]) * rise[np.argmin(self.least)]])
            <= _PROPORTIONAL * residual
        )


def solve_for(request: Request, grid: Grid, actions: Array, radius: float, title: str, effort: float = 1.0) -> Solution:
    sweeps = min(
        effort * WORK[len(grid.shape)] / np.prod(grid.shape), _SWEEPS[0] + _SWEEPS[1] * request.problem.horizon
    )
    with progress(title) as report:
        bellman = Bellman(request.model, request.problem, grid, actions, radius)
        return solve(bellman, request.risk, int(sweeps), report, _WASTE if request.thorough else _HASTY_WASTE)


def solve(
    bellman: Bellman, risk: float, sweeps: int, report: Callable[[float], None], waste: float = _WASTE
) -> Solution:
    """Iterate until the residual is small against the risk, or stops falling, or ``sweeps`` are spent.

    The bound needs no convergence: it holds for any table with its own residual. Until it is within the risk,
    a larger risk never stops sooner, so the least risk that a refusal names is reached when it is asked for.
    """
    best, horizon, record, record_sweep, last_start = None, bellman.horizon, np.inf, 0, 0.0
    for sweep in range(0, sweeps, _REUSE + 1):
        now, rise = bellman.measure()
        best = now if best is None or now.least_risk <= best.least_risk else best
        if now.least_risk < _PROGRESS * record:
            record, record_sweep = now.least_risk, sweep
        held = best.least_risk <= HOPELESS * risk
        room = max(risk - now.start, now.start, 1e-3 * risk) if held else now.start
        settled = horizon * now.residual <= waste * room
        # Past the risk that was asked for, only the figure in the refusal is still at stake.
        hopeless = (now.start > 2 * risk and sweep > 1.5 * record_sweep + _PATIENCE) or (
            now.start > 0.5 and sweep > _PATIENCE
        )
        stalled = record < 1 and sweep > 2 * (record_sweep + _PATIENCE) + (
            0 if held else record_sweep + 2 * (horizon + _PATIENCE)
        )
        # Reusing stale actions overshoots, and a table that is still coming down has a small residual but is not done.
        falling = (
            rise.min(initial=0.0) < -_FALLING[0]
            or _FALLING[0] * max(risk, best.least_risk) < now.start < _FALLING[1] * last_start
        )
        if not falling and (settled or hopeless or stalled or bellman.is_steady(rise, now.residual)):
            break
        last_start = now.start
        report(max(sweep / sweeps, np.log(now.residual) / np.log(min(waste * risk / horizon, 0.5))))
        bellman.update(float(bellman.least.min(initial=1.0)))
        for _ in range(_REUSE):
            bellman.reuse()
    assert best is not None
    return best


def over_horizon(bellman: Bellman, sweeps: int) -> Array:
    """The table whose ``Q`` is the least probability of failing within one horizon, the residual included."""
    left, reuses = bellman.horizon - 1, min(bellman.horizon // 50, _REUSE)
    while left > 0:
        now, rise = bellman.measure()
        steady = left * now.residual < 1e-7 or (bellman.is_steady(rise, now.residual) and rise.min() > -now.residual)
        if steady or bellman.horizon - left > sweeps:  # from here on, each step takes the same share of what is left
            safest = np.argmin(bellman.least)
            rate = np.clip(rise[safest] / max(1 - bellman.value[bellman.live[safest]], 1e-300), 0, 1)
            table: Array = now.table + (1 - now.table) * (1 - (1 - rate) ** left)
            return table
        bellman.update(0.0)
        for _ in range(more := min(reuses, left - 1)):
            bellman.reuse()
        left -= 1 + more
    return bellman.table()


@kernel
def _update(value: Array, live: Indices, share: Array, least: Array, floor: float) -> None:
    """``V <- min_u Q``, weighted by each cell's unsafe share.

    Risk that even the safest node has gathered is taken off, since the residual already counts it.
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
