"""What a risk filter says when it cannot: the cause, and a risk that can be had."""

import dataclasses
import math

import numpy as np

from scbf.core import Model, Problem, RiskUnreachable
from scbf.core._internal import Array, domain, sde
from .attackers import Plans, Weaknesses, every_kind
from .certificate import misfits, percent
from .engine import Attempt, Draft, Request, Rule
from .episodes import Simulator, Trials

WIDER = 4
_LIMITS = {
    "data": "The data are the limit: the learned model is too uncertain, and more data would help.",
    "start": "The start is the limit: from there the edge cannot be avoided often enough. Start farther from it.",
    "inputs": "The inputs are the limit: they cannot hold the state against its drift and noise.",
    "grid": "The grid is the limit: it is too coarse for this system, so a filter may well exist.",
    "search": "Our search is the limit: it found no filter that holds this risk, though one may exist.",
    "simulation": "Simulation is the limit: showing a smaller risk would take too many episodes.",
}


def refusal(risk: float, least: float, cause: str, detail: str = "") -> RiskUnreachable:
    least = _rounded_up(least)
    reach = f"the least reachable risk is {percent(least)}" if least < 1 else "nor can any other"
    message = f"A risk of {percent(risk)} cannot be certified: {reach}. {_LIMITS[cause]} {detail}"
    return RiskUnreachable(message.strip(), least, cause)


def least_askable(draft: Draft, failed: Attempt) -> float:
    """A bound that was computed can be asked for as it is. One from episodes is raised until an attempt passes."""
    least = _rounded_up(failed.evidence.least_risk)
    while least < 0.95 and failed.evidence.tallies:
        if (failed := draft.attempt(least)).evidence.least_risk <= least:
            return least
        least = _rounded_up(max(failed.evidence.least_risk, 1.5 * least))
    return 1.0 if failed.evidence.tallies else least


def blame_by_simulation(request: Request, simulator: Simulator, rule: Rule, worst: Plans) -> tuple[str, str] | None:
    """Run a filter again without the model's uncertainty, and from a start with more room. None if neither helps."""
    model, problem, risk = request[:3]
    plans = Plans.join(every_kind(rule, 200, simulator.rng), worst.take(np.arange(400) % len(worst.kinds)))
    if (failed := simulator.run(rule, plans).failed.mean()) <= risk:
        return None
    enough = min(failed / 4, risk / 2 + 1 / len(plans.kinds))
    certain = Simulator(request.plants(0.0), simulator.rng)
    if sde(model).posterior and certain.run(rule, plans).failed.mean() <= enough:
        return "data", data_advice(model)
    where = domain(problem)
    x = np.vstack([where.box.mean(axis=0), where.draw_safe(simulator.rng, 2000)])
    for start in (where.wrap(where.start_box.mean(axis=0)), x[np.nanargmax(rule.ways.tape(x).min(axis=1))]):
        moved = plans._replace(starts=np.tile(start, (len(plans.kinds), 1)))
        if not np.all(where.start_box == start) and simulator.run(rule, moved).failed.mean() <= enough:
            return "start", start_advice(request, worst.starts[0], start)
    return None


def data_advice(model: Model) -> str:
    posterior = sde(model).posterior
    if not misfits(model) and not (posterior and posterior.misspecified):
        return ""
    advice = "Misfit does not shrink with more data, though. For that, give a richer basis or a smaller box."
    return " ".join([*misfits(model), advice])


def widened(problem: Problem) -> Problem:
    """With more of every input, to see whether they are the limit."""
    middle, half = domain(problem).input_box.mean(axis=0), np.ptp(domain(problem).input_box, axis=0) / 2
    limits = np.array([middle - WIDER * half, middle + WIDER * half]).T.tolist()
    return dataclasses.replace(problem, inputs=dict(zip(problem.inputs, limits, strict=True)))


def start_advice(request: Request, worst: Array, better: Array) -> str:
    where = domain(request.problem)
    return f"The worst start is ({where.describe(worst)}). From ({where.describe(better)}) the risk can be held."


def usual_way(known: Weaknesses, trials: Trials) -> str:
    """How most failed episodes left, for a filter whose clearances are the problem's."""
    counts = np.bincount(trials.lowest[trials.failed].argmin(axis=1), minlength=1)
    return f"Most failures cross {known.ways.names[counts.argmax()]}." if counts.any() else ""


def _rounded_up(risk: float) -> float:
    """To three digits, so that the figure shown can be asked for."""
    digits = 2 - math.floor(math.log10(risk))
    return min(round(math.ceil(risk * 10**digits * (1 - 1e-14)) / 10**digits, digits), 1.0)
