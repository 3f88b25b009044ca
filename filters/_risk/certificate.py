"""What a risk filter promises and assumes, in plain words, and what it says when it cannot."""

import dataclasses
import math
import textwrap

import numpy as np

from scbf.core import Model, Problem, RiskUnreachable
from scbf.core._internal import POOR_BASIS, domain, sde
from .engine import Evidence, Request


@dataclasses.dataclass(frozen=True)
class Certificate:
    """The promise of a risk filter. ``print`` it for the promise and its assumptions in words.

    Attributes:
        risk: Bound on the probability that an episode fails.
        kind: ``"computed"``, which covers every policy, or ``"simulated"``, which covers those tried.
        confidence: Of the credible region of a learned model, and of a simulated bound.
        horizon: Steps an episode.
        least_risk: The least risk that could have been certified (computed), or the bound measured (simulated).
        text: The promise and its assumptions.
    """

    risk: float
    kind: str
    confidence: float
    horizon: int
    least_risk: float
    text: str = dataclasses.field(repr=False)

    def __str__(self) -> str:
        return self.text


_LIMITS = {
    "data": "The data are the limit: the learned model is too uncertain, and more data would help.",
    "start": "The start is the limit: from there no action avoids the edge often enough. Start farther from it.",
    "inputs": "The inputs are the limit: they cannot hold the state against its drift and noise. "
    "Widen their limits, the safe set or the box in states.",
    "grid": "The grid is the limit: it is too coarse for this system. "
    "Narrow the box in states to what matters, or pass method='simulated'.",
    "simulation": "Simulation is the limit: showing a smaller risk would take too many episodes.",
}


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def refusal(risk: float, least: float, cause: str, detail: str = "") -> RiskUnreachable:
    digit = 10 ** (math.floor(math.log10(least)) - 2)
    least = min(math.ceil(least / digit) * digit, 1.0)  # rounded up, so that the figure shown can be asked for
    return RiskUnreachable(
        f"A risk of {percent(risk)} cannot be certified: the least reachable risk is {percent(least)}. "
        f"{_LIMITS[cause]} {detail}".strip(),
        least,
        cause,
    )


def certify(request: Request, evidence: Evidence) -> Certificate:
    model, problem, risk, confidence = request[:4]
    posterior, tally = sde(model).posterior, f"{evidence.failures} of {evidence.episodes:,}"
    claim = (
        f"an episode of {problem.horizon:,} steps ({problem.horizon * problem.dt:g} s) leaves the safe set "
        f"with probability at most {percent(risk)}"
    )
    if evidence.kind == "computed":
        promise = f"Whatever the policy, {claim}."
        assumptions = [
            f"{evidence.caveat} As a check, {tally} episodes of the model failed under the worst of four hostile "
            "policies.",
            posterior
            and f"The true drift and noise lie in the {percent(confidence)} credible region of the model learned from "
            f"{posterior.rows:,} transitions, and its basis can express them.",
        ]
    else:
        promise = f"For the hostile policies that were tried, {claim}, with {percent(confidence)} confidence."
        assumptions = [
            "Your policy is no more dangerous than those: pushes, random switching, attacks on the edge and "
            f"run-ups. The worst failed {tally} fresh episodes, which bounds it at {percent(evidence.least_risk)}. "
            "This is evidence about those policies, and no proof about all.",
            posterior
            and f"The true system is like the posterior samples of the model learned from {posterior.rows:,} "
            "transitions, over which the risk is averaged, with noise no louder than its upper credible bound.",
            evidence.caveat,
        ]
    text = _text(model, problem, promise, [line for line in assumptions if line])
    return Certificate(risk, evidence.kind, confidence, problem.horizon, evidence.least_risk, text)


def unvisited(model: Model, problem: Problem) -> list[str]:
    """The states and inputs over much of whose range the model has seen no data."""
    where = domain(problem)
    if (posterior := sde(model).posterior) is None:
        return []
    x = where.draw_safe(np.random.default_rng(0), 2000)
    needed = np.hstack([[x.min(axis=0), x.max(axis=0)], where.input_box])
    seen = posterior.reach
    covered = np.minimum(seen[1], needed[1]) - np.maximum(seen[0], needed[0])
    covered[np.flatnonzero(where.wraps)] = np.ptp(seen, axis=0)[np.flatnonzero(where.wraps)]
    return [
        f"{name} ({seen[0, i]:.3g} to {seen[1, i]:.3g}, of {needed[0, i]:.3g} to {needed[1, i]:.3g})"
        for i, name in enumerate(model.states + model.inputs)
        if covered[i] < 0.7 * (needed[1, i] - needed[0, i])
    ]


def misfits(model: Model) -> list[str]:
    """The signs, in the model's own data, that its basis cannot express the system."""
    return [note for note in posterior.notes if POOR_BASIS in note] if (posterior := sde(model).posterior) else []


def _text(model: Model, problem: Problem, promise: str, assumptions: list[str]) -> str:
    start = ", ".join(
        f"{name} = {low:g}" + (f" to {high:g}" if high > low else "")
        for name, low, high in zip(problem.states, *domain(problem).start_box, strict=True)
    )
    assumptions = [
        f"The episode starts at {start}, and every action passes through the filter.",
        f"The plant moves as one Euler step of the model every {problem.dt:g} s, with Gaussian noise. Its state is "
        "known exactly and without delay, and safety is judged at the samples.",
        *assumptions,
    ]
    if edges := ", ".join(f"{edge} {name}" for name, edge in problem.open_edges.items()):
        assumptions.append(f"Beyond an open edge ({edges}) is no riskier than on it.")
    if gaps := unvisited(model, problem):
        assumptions.append(f"The model holds beyond its data, which cover only part of {' and '.join(gaps)}.")
    if notes := misfits(model):
        assumptions.append(f"Wider error bars make up for a poor fit, which they may not. {' '.join(notes)}")
    if (posterior := sde(model).posterior) and posterior.sensor.any():
        assumptions.append("The filter is given a clean state. The logs had sensor noise, which the risk leaves out.")
    lines = [textwrap.fill(f"Promise: {promise}", 100, subsequent_indent="  "), "Assumes:"]
    return "\n".join(
        lines + [textwrap.fill(line, 100, initial_indent="- ", subsequent_indent="  ") for line in assumptions]
    )
