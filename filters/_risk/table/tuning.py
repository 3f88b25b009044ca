"""For a model with flaws: widen the table by how far the true state may be, and tune its allowance by simulation."""

import copy
import dataclasses
from collections.abc import Sequence

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, domain, progress
from ..adversary import Adversary
from ..attackers import Plans
from ..engine import Attempt, Request
from ..episodes import Plants, Simulator
from ..testing import ATTEMPTS, prove
from .blur import Blur
from .iteration import Solution
from .noise import constant_variances
from .rule import TableRule

_AIM, _AIM_WITH_TAILS = 0.5, 0.6
"""Of the risk. The nearer, the longer the proof. Heavy tails are worth it: there a lower risk costs much room."""
_JUMPY = 10
"""Rare jumps are those that come in this many times as many episodes as may fail."""
_LEVELS = 1.0, 6.3
"""An allowance is the Gaussian tail beyond a level. The room that it leaves is about linear in that."""
_NEAR = 0.7
"""Over so much of a level, that holds well."""


def with_room_at_edges(problem: Problem, spread: Array) -> Problem:
    """The closed edges of the box, drawn in. One allowance serves all, and the constraints should be what sets it."""
    where = domain(problem)
    room = np.minimum(np.sqrt(np.diag(spread)), np.abs(where.box - where.start_box) / 4)
    box = where.box + [[1], [-1]] * room * where.closed
    return dataclasses.replace(problem, states=dict(zip(problem.states, box.T.tolist(), strict=True)))


def widened_table(solution: Solution, spread: Array) -> Solution:
    blur = Blur(solution.grid, constant_variances(spread, solution.grid))
    return dataclasses.replace(solution, table=blur(solution.table))


def tune(request: Request, rule: TableRule, radius: float) -> tuple[Attempt, Plans]:
    """On plants from the posterior, with noise at this credible radius. Also gives the worst plans."""
    from scipy import special

    risk, plants = request.risk, request.plants(radius)
    simulator, results = Simulator(plants, request.rng("allowance")), []
    adversary, dial = Adversary(simulator), _Dial(rule, plants.strata(min(_JUMPY * risk, 0.3)), simulator.rng)
    level = -float(special.ndtri(min(3 * risk / request.problem.horizon, 0.1)))
    first = risk * (_AIM_WITH_TAILS if len(dial.strata) > 1 else _AIM)
    with progress("Bounding the risk", ATTEMPTS) as report:
        level = dial.settle(level, adversary.evolve(dial.at(level), 2).take(np.arange(4)), max(first, 0.005), 400)
        for attempt in range(ATTEMPTS):
            aim, worst = first / 1.3 ** (attempt**1.5), adversary.worst(dial.at(level), 3)[0]
            tuned = dial.settle(level, worst, aim, int(np.clip(30 / risk, 500, 20_000)))
            level = min(max(tuned, level + 0.05) if attempt else tuned, _LEVELS[1])
            results.append((Attempt(dial.at(level), prove(request, simulator, dial.at(level), worst, aim)), worst))
            report(attempt + 1)
            if results[-1][0].evidence.least_risk <= risk or level == _LEVELS[1]:
                break
    return min(results, key=lambda result: result[0].evidence.least_risk)


class _Dial:
    """Here the risk becomes a threshold. A change of level shifts every closest approach by about as much."""

    def __init__(self, rule: TableRule, strata: Sequence[tuple[float, Plants]], rng: np.random.Generator) -> None:
        self.rule, self.strata, self.rng, self.slope = rule, strata, rng, 0.0

    def at(self, level: float) -> TableRule:
        from scipy import special

        twin = copy.copy(self.rule)
        twin.allowance = float(special.ndtr(-level))
        return twin

    def settle(self, level: float, plans: Plans, aim: float, count: int) -> float:
        """The level at which a share ``aim`` of these plans fail, from all the runs that were made near it."""
        runs = {level: self._approaches(level, plans, count)}
        if not self.slope:
            runs[level + 0.5] = self._approaches(level + 0.5, plans, count)
            low, high = (_quantile(*run, 0.5) for run in runs.values())
            self.slope = max(2 * (high - low), 0.25 * float(runs[level][0].std()), 1e-6)
        for _ in range(5):
            near = [other for other in runs if abs(other - level) < _NEAR]
            shifted = np.concatenate([runs[other][0] + self.slope * (level - other) for other in near])
            step = -_quantile(shifted, np.concatenate([runs[other][1] for other in near]), aim) / self.slope
            level = float(np.clip(level + np.clip(step, -1, 1.5), *_LEVELS))
            if min(abs(level - other) for other in runs) < _NEAR / 2:
                break
            runs[level] = self._approaches(level, plans, count)
        return level

    def _approaches(self, level: float, plans: Plans, count: int) -> tuple[Array, Array]:
        """How near each episode comes to failing, and its weight."""
        some = plans.take(np.arange(count // len(self.strata)) % len(plans.kinds))
        trials = [Simulator(plants, self.rng).run(self.at(level), some) for _, plants in self.strata]
        weights = np.repeat([weight for weight, _ in self.strata], len(some.kinds))
        return np.concatenate([one.lowest.min(axis=1) for one in trials]), weights


def _quantile(values: Array, weights: Array, share: float) -> float:
    order = np.argsort(values)
    return float(np.interp(share * weights.sum(), np.cumsum(weights[order]), values[order]))
