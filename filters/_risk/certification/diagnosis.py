"""Find why a rule fails, by lifting one suspect at a time."""

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, domain, dynamics, with_ranges
from ..attack.episodes import Trials
from ..attack.plans import Plans, every_kind
from ..request import Request
from .evidence import Attempt, Cause, Diagnosis

WIDER = 4
_EPISODES, _STARTS = 600, 2000
_CURED = 4
"""A suspect is the cause if lifting it divides the failures by this, and brings them within half the risk."""


def by_simulation(request: Request, radius: float, failed: Attempt) -> Diagnosis | None:
    """Run a rule again without the model's uncertainty, and from a start with more room. None if neither helps."""
    if (worst := failed.worst) is None:
        return None
    rule, where, simulator = failed.rule, domain(request.problem), request.simulator(radius, "cause")
    plans = Plans.join(every_kind(rule, _EPISODES // 3, simulator.rng), worst.cycled(2 * _EPISODES // 3))
    if (share := simulator.run(rule, plans).failed.mean()) <= request.risk:
        return None
    enough = min(share / _CURED, request.risk / 2 + 1 / _EPISODES)
    if radius and request.simulator(0.0, "mean").run(rule, plans).failed.mean() <= enough:
        return lack_of_data(request.model)
    x = np.vstack([where.box.mean(axis=0), where.draw_safe(simulator.rng, _STARTS)])
    for start in (where.wrap(where.start_box.mean(axis=0)), x[np.nanargmax(where.clearances.tape(x).min(axis=1))]):
        moved = plans._replace(starts=np.tile(start, (len(plans.kinds), 1)))
        if not np.all(where.start_box == start) and simulator.run(rule, moved).failed.mean() <= enough:
            return bad_start(request.problem, worst.starts[0], start)
    return None


def lack_of_data(model: Model) -> Diagnosis:
    if not (learned := dynamics(model).provenance) or not (learned.misfits or learned.misspecified):
        return Diagnosis(Cause.DATA)
    advice = "Misfit does not shrink with more data, though. For that, give a richer basis or a smaller box."
    return Diagnosis(Cause.DATA, " ".join([*learned.misfits, advice]))


def bad_start(problem: Problem, worst: Array, better: Array) -> Diagnosis:
    worst_at, better_at = map(domain(problem).describe, (worst, better))
    return Diagnosis(Cause.START, f"The worst start is ({worst_at}). From ({better_at}) the risk can be held.")


def widened(problem: Problem) -> Problem:
    """With more of every input, to see whether they are the limit."""
    actions = domain(problem).actions
    limits, rows = (actions.middle + WIDER * (part - actions.middle) for part in (actions.limits, actions.rows))
    return with_ranges(problem, inputs=dict(zip(problem.inputs, limits.T.tolist(), strict=True)), choices=rows.tolist())


def usual_boundary(problem: Problem, trials: Trials) -> str:
    """Where most failed episodes left, for a rule whose clearances are the problem's."""
    counts = np.bincount(trials.lowest[trials.failed].argmin(axis=1), minlength=1)
    names = domain(problem).clearances.names + domain(problem).parameters.clearances.names
    return f"Most failures cross {names[counts.argmax()]}." if counts.any() else ""
