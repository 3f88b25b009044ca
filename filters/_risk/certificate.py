"""What a risk filter promises, what it assumes, and the evidence: as fields, and in plain words."""

import dataclasses
import math
import textwrap
from collections.abc import Mapping

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import describe_flaws, domain, dynamics
from .attack.plans import in_standard_terms
from .certification.evidence import Attempt
from .request import Request
from .rule import Rule

_COVERED = 0.7
"""Data that span less than this share of a variable's range are a concern."""


@dataclasses.dataclass(frozen=True)
class Certificate:
    """The promise of a risk filter. ``print`` it for the promise and its assumptions in words.

    Attributes:
        risk: Bound on the probability that an episode fails.
        kind: ``"computed"``, which covers every policy, ``"simulated"``, which covers those tried, or ``"measured"``,
            which covers the episodes that a learning wrapper has run. Its ``risk`` is never under the bound measured.
        confidence: That the promise is true. It covers the posterior of a learned model, and every test of the build.
        horizon: Steps an episode.
        least_risk: The least risk that could have been certified (computed), or else the bound measured.
        text: All of this in words.
        engine: Which built the filter: ``"table"``, ``"margin"``, ``"backup"`` or ``"action value"``.
        trials: ``{policy: {"episodes": ..., "failures": ...}}`` for each adversarial policy that was simulated.
        catches: The true risk that those trials would catch nine times in ten, if they check a computed bound.
        starts: ``{state: (low, high)}``. The promise holds from every start in these ranges.
        assumptions: What the promise rests on.
        concerns: Signs that a learned model does not meet those assumptions. Empty if there are none.
        entries: For how many entries of the problem's parameters it holds, at any one time.
    """

    risk: float
    kind: str
    confidence: float
    horizon: int
    least_risk: float
    text: str = dataclasses.field(repr=False)
    engine: str = ""
    trials: Mapping[str, Mapping[str, int]] = dataclasses.field(default_factory=dict, repr=False, hash=False)
    catches: float | None = None
    starts: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict, repr=False, hash=False)
    assumptions: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    concerns: tuple[str, ...] = ()
    entries: int = 0

    def __str__(self) -> str:
        return self.text


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def certificate_of(request: Request, engine: str, evidence: Attempt) -> Certificate:
    model, problem, risk, confidence = request[:4]
    claim = (
        f"an episode of {problem.horizon:,} steps ({problem.horizon * problem.dt:g} s) leaves the safe set "
        f"with probability at most {percent(risk)}"
    )
    if evidence.catches is not None:
        promise = f"Whatever the policy, {claim}."
        basis = f"A check by simulation would catch a true risk of {percent(evidence.catches)} nine times in ten."
    else:
        promise = f"For the adversarial policies that were tried, {claim}, with {percent(confidence)} confidence."
        basis = f"Fresh episodes bound the risk at {percent(evidence.least_risk)}."
    assumptions, weaknesses = _assumptions(request, evidence), concerns(model, problem)
    lines = [
        textwrap.fill(f"Promise: {promise}", 100, subsequent_indent="  "),
        *listed("Assumes:", assumptions),
        *listed("Concerns:", weaknesses),
        *listed(
            f"Evidence: {evidence.kind}, by the {engine} engine. {basis}",
            tuple(
                f"{in_standard_terms(name)}: {tally.failures:,} of {tally.episodes:,} failed"
                for name, tally in evidence.tallies.items()
            ),
        ),
    ]
    trials = {name: tally._asdict() for name, tally in evidence.tallies.items()}
    return Certificate(
        risk, evidence.kind, confidence, problem.horizon, evidence.least_risk, "\n".join(lines), engine, trials,
        evidence.catches, starts(problem), assumptions, weaknesses, evidence.rule.entries,
    )  # fmt: skip


def concerns(model: Model, problem: Problem) -> tuple[str, ...]:
    """What weakens any certificate on a learned model."""
    if (posterior := dynamics(model).provenance) is None:
        return ()
    found = [
        *posterior.concerns,
        *(f"Wider error bars make up for a poor fit, if they can. {note}" for note in posterior.misfits),
    ]
    if gaps := unvisited(model, problem):
        found.append(f"The data cover only part of {' and '.join(gaps)}, and the model is trusted beyond them.")
    return tuple(found)


def unvisited(model: Model, problem: Problem) -> list[str]:
    """The states and inputs over much of whose range the model has seen no data."""
    where = domain(problem)
    if (posterior := dynamics(model).provenance) is None:
        return []
    x = where.draw_safe(np.random.default_rng(0), 2000)
    needed = np.hstack([[x.min(axis=0), x.max(axis=0)], where.input_box, where.disturbance_box])
    seen = posterior.reach
    covered = np.minimum(seen[1], needed[1]) - np.maximum(seen[0], needed[0])
    covered[np.flatnonzero(where.wraps)] = np.ptp(seen, axis=0)[np.flatnonzero(where.wraps)]
    return [
        f"{name} ({seen[0, i]:.3g} to {seen[1, i]:.3g}, of {needed[0, i]:.3g} to {needed[1, i]:.3g})"
        for i, name in enumerate(dynamics(model).variables)
        if covered[i] < _COVERED * (needed[1, i] - needed[0, i])
    ]


def starts(problem: Problem) -> dict[str, tuple[float, float]]:
    return {
        name: (low, high)
        for name, (low, high) in zip(problem.states, domain(problem).start_box.T.tolist(), strict=True)
    }


def _assumptions(request: Request, evidence: Attempt) -> tuple[str, ...]:
    model, problem, _, confidence = request[:4]
    posterior = dynamics(model).provenance
    start = ", ".join(
        f"{name} = {low:.10g}" + (f" to {high:.10g}" if high > low else "")
        for name, (low, high) in starts(problem).items()
    )
    found = [
        f"The episode starts at {start}, and every action passes through the filter.",
        *_loop_assumptions(model, problem),
    ]
    if evidence.kind == "simulated":
        found.append(
            "Your policy is no more dangerous than those tried: constant and bang-bang inputs, steepest descent on the "
            "barrier, and the worst that a search over proposals and starts found. That is no proof about all."
        )
    if posterior and not dynamics(model).bounded:
        found.append(
            f"The figure is simulated on a network model, learned from {posterior.rows:,} transitions, whose error is "
            "not bounded. The true system is taken to differ from it no more than its members do from each other."
        )
    elif posterior and evidence.kind == "simulated":
        found.append(
            f"The true system is like the posterior samples of the model learned from {posterior.rows:,} "
            "transitions, over which the risk is averaged, with noise no greater than its upper credible bound."
        )
    elif posterior:
        found.append(
            f"The true drift and noise lie in the {percent(confidence)} credible region of the model learned from "
            f"{posterior.rows:,} transitions, and its basis can express them."
        )
    if problem.parameters:
        found.append(entry_assumption(evidence.rule))
    if evidence.caveat:
        found.append(evidence.caveat.text)
    sides = {"low": "low", "high": "high", "both": "low and high"}
    if edges := ", ".join(f"{sides[edge]} {name}" for name, edge in problem.open_edges.items()):
        found.append(f"Beyond an open edge ({edges}) is no riskier than on it.")
    return tuple(found)


def entry_assumption(rule: Rule) -> str:
    where = domain(rule.problem)
    rooms = zip(where.names, rule.least_room() * np.ptp(where.box, axis=0) / 2, where.parameters.exposed, strict=True)
    room = " or ".join(f"{size:.2g} in {name}" for name, size, exposed in rooms if exposed)
    return (
        f"There are at most {rule.entries} entries of {', '.join(rule.problem.parameters)} at a time, and none moves. "
        f"When the episode starts, or an entry appears, it lies beyond the path on which the backup would stop, by "
        f"{room}. shield.covers(x, parameters) tells."
    )


def _loop_assumptions(model: Model, problem: Problem) -> list[str]:
    flaws = dynamics(model).flaws
    found = [
        f"The plant moves as one Euler step of the model every {problem.dt:g} s, and safety is judged at the samples.",
        *(f"{line}." for line in describe_flaws(flaws, model.states)),
    ]
    ideals = {
        "noise is Gaussian": math.isinf(flaws.tails),
        "steps are independent": not flaws.push.any(),
        "the state is known exactly": not flaws.sensor.any(),
        "actions act at once": not flaws.delay,
    }
    if held := [text for text, holds in ideals.items() if holds]:
        found.append(f"{', '.join(held)[0].upper()}{', '.join(held)[1:]}.")
    if flaws.needs_loop:
        found.append("You call shield.loop(), and reset it with each episode. The risk is that of the true state.")
    if flaws.sensor.any() or flaws.push.any():
        found.append("An extended Kalman filter can follow the state, and any coloured noise.")
    for name, (low, high) in problem.disturbances.items():
        found.append(f"The disturbance {name} stays from {low:g} to {high:g}. Within that, it may be adversarial.")
    return found


def listed(heading: str, items: tuple[str, ...]) -> list[str]:
    lines = [textwrap.fill(item, 100, initial_indent="- ", subsequent_indent="  ") for item in items]
    return [textwrap.fill(heading, 100, subsequent_indent="  "), *lines] if items else []
