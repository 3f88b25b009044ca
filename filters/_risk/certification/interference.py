"""How much a filter interferes, on a scale that lets the filters of different engines be compared."""

import numpy as np

from scbf.core._internal import domain
from ..attack.plans import Plans, bang_bang, every_kind
from ..request import Request
from ..rule import Rule, Weaknesses

_SAMPLES = 4000
_REACH = 0.35
"""How far calm states and mild proposals stray, as a share of the way to the edge of their box."""
_ROOM = 5
"""To be kept a fiftieth of a half-width from the edge weighs as much as a change to one mild proposal in ten."""
_EPISODES, _CLOSEST = 300, 0.1


def interference(request: Request, rule: Rule) -> float:
    return changed(request, rule) + _ROOM * kept_off(request, rule)


def changed(request: Request, rule: Rule) -> float:
    """The share of mild proposals that it changes at calm states."""
    where, rng = domain(request.problem), request.rng("calm states")
    starts, reach = where.draw_starts(rng, _SAMPLES), _REACH * rng.random((_SAMPLES, 1))
    x = starts + reach * (where.draw_safe(rng, _SAMPLES) - starts)
    u = where.actions.toward(_REACH * rng.uniform(-1, 1, (_SAMPLES, len(request.problem.inputs))))
    inside = where.allowed(x)
    return float(rule(x[inside], u[inside], where.parameters.none(int(inside.sum()))).intervened.mean())


def kept_off(request: Request, rule: Rule) -> float:
    """How near hostile policies get to the constraints that they reach most easily, in half-widths of the box."""
    simulator, known = request.simulator(0.0, "edges"), Weaknesses(request.problem)
    plans = Plans.join(
        every_kind(rule, 2 * _EPISODES // 3, simulator.rng), bang_bang(rule, _EPISODES // 3, simulator.rng)
    )
    lowest = simulator.run(rule, plans, known).lowest[:, : len(domain(request.problem).clearances.curved) or None]
    return max(float(np.quantile(lowest.min(axis=1), _CLOSEST)), 0.0)
