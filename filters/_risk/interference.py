"""How much a filter interferes, on a scale that lets the filters of different engines be compared."""

import numpy as np

from scbf.core._internal import domain
from .attackers import Plans, Weaknesses, every_kind, flailing, scale_to_limits
from .engine import Request, Rule
from .episodes import Simulator
from .ways import plain_constraints

_SAMPLES = 4000
_REACH = 0.35
"""How far calm states and mild proposals stray, as a share of the way to the edge of their box."""


def interference(request: Request, rule: Rule) -> float:
    """To be kept a fiftieth of a half-width from the edge weighs as much as a change to one mild proposal in ten."""
    return changed(request, rule) + 5 * kept_off(request, rule)


def changed(request: Request, rule: Rule) -> float:
    """The share of mild proposals that it changes at calm states."""
    where, rng = domain(request.problem), request.rng("calm states")
    starts, reach = where.draw_starts(rng, _SAMPLES), _REACH * rng.random((_SAMPLES, 1))
    x = starts + reach * (where.draw_safe(rng, _SAMPLES) - starts)
    u = scale_to_limits(request.problem, _REACH * rng.uniform(-1, 1, (_SAMPLES, len(request.problem.inputs))))
    inside = where.allowed(x)
    return float(rule(x[inside], u[inside]).intervened.mean())


def kept_off(request: Request, rule: Rule) -> float:
    """How near hostile policies get to the constraints that they reach most easily, in half-widths of the box."""
    simulator, known = Simulator(request.plants(0.0), request.rng("edges")), Weaknesses(request.problem)
    plans = Plans.join(every_kind(rule, 200, simulator.rng), flailing(rule, 100, simulator.rng))
    lowest = simulator.run(rule, plans, known).lowest[:, : len(plain_constraints(request.problem))]
    return max(float(np.quantile(lowest.min(axis=1), 0.1)), 0.0)
