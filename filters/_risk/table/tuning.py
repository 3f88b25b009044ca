"""For a model with flaws: widen the table by how far the true state may be, and tune its allowance by simulation."""

import copy
import dataclasses

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, domain, progress
from ..adversary import Adversary
from ..attackers import Plans
from ..engine import Attempt, Request
from ..episodes import Simulator
from ..testing import ATTEMPTS, prove
from .blur import Blur
from .iteration import Solution
from .noise import constant_variances
from .rule import TableRule

_AIM = 0.5
"""Of the risk. Any nearer, and the proof would take too long."""
_LEVELS = 1.0, 6.3
"""An allowance is the Gaussian tail beyond a level. The room that it leaves is about linear in that."""


def with_room_at_edges(problem: Problem, spread: Array) -> Problem:
    """The closed edges of the box, drawn in. One allowance serves all, and the constraints should be what sets it."""
    where = domain(problem)
    room = np.minimum(np.sqrt(np.diag(spread)), np.abs(where.box - where.start_box) / 4)
    box = where.box + [[1], [-1]] * room * where.closed
    return dataclasses.replace(problem, states=dict(zip(problem.states, box.T.tolist(), strict=True)))


def widened_table(solution: Solution, spread: Array) -> Solution:
    blur = Blur(solution.grid, constant_variances(spread, solution.grid))
    return dataclasses.replace(solution, table=blur(solution.table))


def tune(request: Request, rule: TableRule, simulator: Simulator) -> tuple[Attempt, Plans]:
    """Also gives the worst plans."""
    from scipy import special

    def at(level: float) -> TableRule:
        twin = copy.copy(rule)
        twin.allowance = float(special.ndtr(-level))
        return twin

    def lowest(level: float, plans: Plans, count: int) -> Array:
        closest: Array = simulator.run(at(level), plans.take(np.arange(count) % len(plans.kinds))).lowest.min(axis=1)
        return closest

    def settle(level: float, plans: Plans, aim: float, count: int) -> float:
        """Here the risk becomes a threshold. A change of level shifts every closest approach by about as much."""
        runs = {level: lowest(level, plans, count)}
        slope = 2 * float(np.median(lowest(level + 0.5, plans, 150)) - np.median(runs[level]))
        slope = max(slope, 0.25 * runs[level].std(), 1e-6)
        for _ in range(5):
            near = [run + slope * (level - other) for other, run in runs.items() if abs(other - level) < 0.4]
            step = -np.quantile(np.concatenate(near), aim, method="weibull") / slope
            before, level = level, float(np.clip(level + np.clip(step, -1, 1.5), *_LEVELS))
            if abs(level - before) < 0.25:
                break
            runs[level] = lowest(level, plans, count)
        return level

    adversary, results, risk = Adversary(simulator), [], request.risk
    level = -float(special.ndtri(min(3 * risk / request.problem.horizon, 0.1)))
    with progress("Bounding the risk", ATTEMPTS) as report:
        level = settle(level, adversary.evolve(at(level), 2).take(np.arange(4)), max(_AIM * risk, 0.005), 400)
        for attempt in range(ATTEMPTS):
            aim, worst = _AIM * risk / 1.5**attempt, adversary.worst(at(level), 3)[0]
            tuned = settle(level, worst, aim, int(np.clip(20 / risk, 500, 20_000)))
            level = min(max(tuned, level + 0.05) if attempt else tuned, _LEVELS[1])
            results.append((Attempt(at(level), prove(request, simulator, at(level), worst, aim)), worst))
            report(attempt + 1)
            if results[-1][0].evidence.least_risk <= risk or level == _LEVELS[1]:
                break
    return min(results, key=lambda result: result[0].evidence.least_risk)
