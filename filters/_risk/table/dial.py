"""A table's allowance as a dial, for where its bound does not apply.

The setting is a level: the allowance is the Gaussian tail beyond it. A rule's clearance is about linear in that.
"""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, domain, dynamics, with_ranges
from ..certification.calibration import Dial
from ..request import Request
from .blur import Blur
from .iteration import Solution
from .noise import constant_variances
from .rule import TableRule

_LEVELS = 1.0, 6.3
_STRIDE = 1.5
_AIM, _AIM_WITH_TAILS, _AIM_FROM_BOUND = 0.5, 0.6, 0.3
"""Of the risk. The nearer, the longer the test. Heavy tails are worth it: there a lower risk costs much room."""
_UNUSED = 3
"""A policy spends about this many times less than its allowance, since it is not always at the edge."""
_FAILURES, _EPISODES = 30, (500, 20_000)
"""A precise correction takes the episodes in which so many may fail, within this range."""
_OPTIONAL = 0.6
"""The rise in level at which a narrow band has lost what it gained over the whole one."""


def behind_loop(request: Request, rule: TableRule) -> Dial:
    start = _level(min(_UNUSED * request.risk / request.problem.horizon, 0.1))
    aim = _AIM_WITH_TAILS if math.isfinite(dynamics(request.actual).flaws.tails) else _AIM
    episodes = int(np.clip(_FAILURES / request.risk, *_EPISODES))
    return _dial(rule, start, *_LEVELS, aim, relax=1.0, generations=3, episodes=episodes)


def from_bound(request: Request, rule: TableRule, optional: bool) -> Dial:
    """It only tightens the allowance that the table's own bound gave. ``optional`` says that a bound could be had."""
    start = _level(rule.allowance)
    most = min(start + _OPTIONAL, _LEVELS[1]) if optional else _LEVELS[1]
    return _dial(
        rule, start, start, most, _AIM_FROM_BOUND, **{} if request.thorough else {"generations": 3, "tests": 1}
    )


def with_room_at_edges(problem: Problem, spread: Array) -> Problem:
    """The closed edges of the box, drawn in. One allowance serves all, and the constraints should be what sets it."""
    where = domain(problem)
    room = np.minimum(np.sqrt(np.diag(spread)), np.abs(where.box - where.start_box) / 4)
    box = where.box + [[1], [-1]] * room * where.closed
    return with_ranges(problem, states=dict(zip(problem.states, box.T.tolist(), strict=True)))


def widened(solution: Solution, spread: Array) -> Array:
    """The table, blurred by how far the true state may be from the one that the rule sees."""
    return Blur(solution.grid, constant_variances(spread, solution.grid))(solution.table)


def _dial(rule: TableRule, start: float, least: float, most: float, aim: float, **effort: Any) -> Dial:
    def at(setting: Array) -> TableRule:
        return rule.with_allowance(NormalDist().cdf(-setting.item()))

    return Dial(at, np.array([start]), least, most, aim, lambda setting: _STRIDE, slope=None, **effort)


def _level(allowance: float) -> float:
    return float(np.clip(-NormalDist().inv_cdf(max(allowance, 1e-300)), *_LEVELS))
