"""Fit a table to a small flash: solve it again on a coarser grid, and certify that."""

import itertools
from collections.abc import Callable

import numpy as np

from scbf.core import RiskUnreachable
from scbf.core._internal import Array, domain, rollout
from ..attack.attackers import riskiest_policy
from ..certificate import percent
from ..certification.calibration import Dial
from ..certification.certifier import Certifier
from ..certification.evidence import Attempt, Cause
from ..certification.significance import Significance
from ..refusal import rounded_up
from ..request import Request
from ..rule import Rule
from .allowance import Nodes, TableDraft
from .export import table_bytes
from .rule import TableRule

_RECOVERY = 0.08
"""The share of the tables' room that goes to steering back."""
_FILLS, _GROWTH = (0.985, 0.985, 0.97, 0.9, 0.7, 0.4, 0.0), 0.9
"""The shares of its room at which each try aims a table. Its bytes grow as about this power of its nodes."""
_FULL, _REFINEMENTS = 0.95, 2
"""A table that fills less of its room is made finer, so many times."""
_FEWEST = 12
"""Nodes along a state."""
_EPISODES, _STEPS, _NEAR = 50, 1000, 0.01
"""Of the attack that shows where the plant goes. Near the edge, the risk is over this share of the allowance."""
_STRETCH = 2.5
"""The most by which a grid's proportions change, since another policy may go elsewhere."""


class _Sizing(Certifier):
    """Passes any rule untested. Only its size is used."""

    def check(self, rule: Rule, bound: float, start: Array) -> Attempt:
        return Attempt(rule, holds=True)

    def prove(self, dial: Dial) -> Attempt:
        return Attempt(dial.rule(dial.start), holds=True)


def shrunk(request: Request, rule: TableRule, most: int, size_of: Callable[[Rule], int]) -> Attempt:
    """About the finest that fits. ``size_of`` gives the bytes of a rule's C. All tries share one confidence."""
    if (room := most - size_of(rule) + sum(table_bytes(rule.tables()))) <= 0:
        raise _refusal(request, most, f"the code alone takes {most - room:,}", 1.0)
    significance, recovery = Significance(request, 1), int(min(_RECOVERY * room / 4, rule.recovery[1].size))
    sizing, certifier = _Sizing(request, significance), Certifier(request, significance)
    nodes = finest = float(rule.barrier[1].size)
    spare, proportions = room - 4 * recovery, _proportions(request, rule)
    for done, fill in enumerate(_FILLS):
        nodes = min(nodes * (fill * max(spare, 1) / table_bytes(rule.tables())[0]) ** (1 / _GROWTH), finest)
        shape = np.maximum(proportions * nodes ** (1 / len(proportions)), _FEWEST).astype(int).tolist()
        draft = TableDraft(request, significance, Nodes(shape, recovery))
        attempt = draft.attempt(sizing)
        size = size_of(attempt.rule)
        is_final = size <= most and (most - size < (1 - _FULL) * room or done >= _REFINEMENTS)
        if is_final and attempt.holds:
            attempt = draft.attempt(certifier)
            size = size_of(attempt.rule)
            if attempt.holds and size <= most:
                return attempt
        assert isinstance(attempt.rule, TableRule)
        rule, spare = attempt.rule, most - size + table_bytes(attempt.rule.tables())[0]
        if (is_final or size > most) and not attempt.holds:
            break
    if attempt.holds:
        raise _refusal(request, most, f"even a grid of {_shape(rule)} nodes takes {size:,}", 1.0)
    least = rounded_up(max(attempt.least_risk, request.risk))
    reach = f"would hold about {percent(least)}" if least < 1 else "holds none"
    raise _refusal(request, most, f"a grid of {_shape(rule)} nodes {reach}", least)


def _proportions(request: Request, rule: TableRule) -> Array:
    """Of the nodes along each state, with a product of 1.

    Interpolation costs room where the table is steep, and the plant gets there. So cells are sized to make the risk
    rise about alike across each, at the states near the edge to which attackers drive it.
    """
    (grid, table), rng = rule.barrier, request.rng("proportions")
    attackers, starts = riskiest_policy(rule, rng), domain(request.problem).draw_starts(rng, _EPISODES)
    steps = rollout(request.model, request.problem, lambda x: rule(x, attackers(x)).action, starts, rng)
    visited = grid.nearest(
        np.vstack([step.x_next[step.running] for step in itertools.islice(steps, _STEPS)] + [starts])
    )
    floor = max(_NEAR * rule.allowance, 1e-30)
    visited, levels = visited[table[visited] > floor], np.log(np.maximum(table, floor)).reshape(grid.shape)
    rises = np.array([np.linalg.norm(np.gradient(levels, axis=i).flat[visited]) for i in range(levels.ndim)])
    wanted = grid.shape * np.maximum(rises / rises.max(), 1 / _STRETCH) if rises.any() else np.array(grid.shape)
    proportions: Array = wanted / np.prod(wanted) ** (1 / len(wanted))
    return proportions


def _shape(rule: TableRule) -> str:
    return " x ".join(map(str, rule.barrier[0].shape))


def _refusal(request: Request, most: int, reason: str, least: float) -> RiskUnreachable:
    message = f"A risk of {percent(request.risk)} cannot be certified in {most:,} bytes: {reason}. Allow more bytes."
    return RiskUnreachable(message, least, Cause.GRID.value)
