"""What a risk filter promises and assumes, in plain words, and what it says when it cannot."""

import dataclasses
import math
import textwrap

import numpy as np

from scbf.core import Model, Problem, RiskUnreachable
from scbf.core._posterior import POOR_BASIS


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


def computed_certificate(
    model: Model, problem: Problem, risk: float, confidence: float,
    least: float, shape: tuple[int, ...], failures: int, episodes: int,
) -> Certificate:  # fmt: skip
    promise = f"Whatever the policy, {_episode(problem, risk)}."
    assumptions = [
        f"A grid of {' x '.join(map(str, shape))} nodes is fine enough. As a check, {failures} of {episodes:,} "
        "episodes of the model failed under the worst of four hostile policies."
    ]
    if model._posterior:
        assumptions.append(
            f"The true drift and noise lie in the {percent(confidence)} credible region of the model learned from "
            f"{model._posterior.rows:,} transitions, and its basis can express them."
        )
    return Certificate(
        risk, "computed", confidence, problem.horizon, least, _text(model, problem, promise, assumptions)
    )


def simulated_certificate(
    model: Model,
    problem: Problem,
    risk: float,
    confidence: float,
    bound: float,
    failures: int,
    episodes: int,
    caveat: str = "",
) -> Certificate:
    promise = (
        f"For the hostile policies that were tried, {_episode(problem, risk)}, with {percent(confidence)} confidence."
    )
    assumptions = [
        "Your policy is no more dangerous than those: pushes, random switching, attacks on the edge and "
        f"run-ups. The worst failed {failures} of {episodes:,} fresh episodes, which bounds it at {percent(bound)}. "
        "This is evidence about those policies, and no proof about all."
    ]
    if model._posterior:
        assumptions.append(
            f"The true system is like the posterior samples of the model learned from {model._posterior.rows:,} "
            "transitions, over which the risk is averaged, with noise no louder than its upper credible bound."
        )
    assumptions += [caveat] if caveat else []
    return Certificate(
        risk, "simulated", confidence, problem.horizon, bound, _text(model, problem, promise, assumptions)
    )


def unvisited(model: Model, problem: Problem) -> list[str]:
    """The states and inputs over much of whose range the model has seen no data."""
    if model._posterior is None:
        return []
    x = problem._draw_safe(np.random.default_rng(0), 2000)
    needed = np.hstack([[x.min(axis=0), x.max(axis=0)], problem._input_box])
    seen = model._posterior.reach
    covered = np.minimum(seen[1], needed[1]) - np.maximum(seen[0], needed[0])
    covered[: len(x.T)][problem._wraps] = np.diff(seen, axis=0)[0, : len(x.T)][problem._wraps]
    return [
        f"{name} ({seen[0, i]:.3g} to {seen[1, i]:.3g}, of {needed[0, i]:.3g} to {needed[1, i]:.3g})"
        for i, name in enumerate(model.states + model.inputs)
        if covered[i] < 0.7 * (needed[1, i] - needed[0, i])
    ]


def misfits(model: Model) -> list[str]:
    """The signs, in the model's own data, that its basis cannot express the system."""
    return [note for note in model._posterior.notes if POOR_BASIS in note] if model._posterior else []


def _episode(problem: Problem, risk: float) -> str:
    return (
        f"an episode of {problem.horizon:,} steps ({problem.horizon * problem.dt:g} s) leaves the safe set "
        f"with probability at most {percent(risk)}"
    )


def _text(model: Model, problem: Problem, promise: str, assumptions: list[str]) -> str:
    start = ", ".join(
        f"{name} = {low:g}" + (f" to {high:g}" if high > low else "")
        for name, low, high in zip(problem.states, *problem._start_box, strict=True)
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
    if model._posterior and model._posterior.sensor.any():
        assumptions.append("The filter is given a clean state. The logs had sensor noise, which the risk leaves out.")
    lines = [textwrap.fill(f"Promise: {promise}", 100, subsequent_indent="  "), "Assumes:"]
    return "\n".join(
        lines + [textwrap.fill(line, 100, initial_indent="- ", subsequent_indent="  ") for line in assumptions]
    )
