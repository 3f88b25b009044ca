"""Ordinary episodes of a filter's model, on which the C is compared with the Python."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scbf.core import Model, Problem
from scbf.core._internal import Array, Flags, Simulation, domain, draw_in
from .._loop.estimator import Estimator, StateSpace
from .._status import INFEASIBLE, INTERVENED
from .host import Batch
from .text import inward

TOLERANCE = 0.002
"""Of an input's range: two actions that differ by no more agree."""
_LONGEST_HOLD, _AT_LIMIT = 60, 0.5
"""The most steps for which an episode tends to hold a proposal, and the share of proposals that are at a limit."""
Answer = tuple[Array, NDArray[Any]]
"""Actions, and their flags."""


class Subject(NamedTuple):
    """A filter, as export sees it."""

    model: Model
    problem: Problem
    space: StateSpace | None
    decide: Callable[[Array, Array, Array | None], tuple[Array, Any, Any]]


class Reference:
    """The Python filter's loop over a batch, which is told what was really sent."""

    def __init__(self, subject: Subject, count: int) -> None:
        self.subject, self.estimator = subject, subject.space and Estimator(subject.space, count)

    def __call__(self, x: Array, u: Array, layouts: Array, sent: Array) -> Answer:
        problem, seen = self.subject.problem, self.estimator(sent.ravel(), x.ravel()) if self.estimator else x
        plain = not (problem.choices or problem.parameters)
        actions, intervened, feasible = self.subject.decide(seen, u.copy(), None if plain else layouts)
        return actions, INTERVENED * intervened + INFEASIBLE * ~feasible


class Trace(NamedTuple):
    """By step and episode: what the filter was given, the Python's answer, and the one that was applied."""

    x: Array
    proposals: Array
    actions: Array
    flags: NDArray[Any]
    applied: Array
    applied_flags: NDArray[Any]


def draw_layouts(problem: Problem, count: int, entries: int, rng: np.random.Generator) -> Array:
    """Each episode has up to so many entries, anywhere in their ranges."""
    given = domain(problem).parameters
    if not given:
        return given.none(count)
    layouts = draw_in(given.box, rng, count * entries).reshape(count, entries, -1)
    layouts[np.arange(entries) >= rng.integers(entries + 1, size=(count, 1))] = np.nan
    return single(layouts)


def run(subject: Subject, layouts: Array, steps: int, rng: np.random.Generator, batch: Batch | None = None) -> Trace:
    """Random proposals, from anywhere between the start and the edge. The actions of ``batch`` act, or the Python's."""
    where, count = domain(subject.problem), len(layouts)
    plant, reference = Simulation(subject.model, subject.problem, count), Reference(subject, count)
    plant.reset(rng)
    starts, holds = where.draw_starts(rng, count), _LONGEST_HOLD ** rng.random(count)
    x = starts + rng.random((count, 1)) * (where.draw_safe(rng, count) - starts)
    u, sent, rows = _proposals(subject.problem, count, rng), np.zeros((count, len(subject.problem.inputs))), []
    for _ in range(steps):
        u = np.where((rng.random(count) * holds < 1)[:, None], _proposals(subject.problem, count, rng), u)
        measured = single(plant.measure(x, rng))
        answer = reference(measured, u, layouts, sent)
        sent, flags = batch(measured, u, layouts) if batch else answer
        rows.append((measured, u, *answer, sent, flags))
        after = plant.step(x, sent, rng)
        near = np.abs(after - where.box.mean(axis=0)) < np.ptp(where.box, axis=0)  # one that escapes stays behind
        x = np.where(near.all(axis=1, keepdims=True), after, x)
    return Trace(*map(np.array, zip(*rows, strict=True)))


def close(problem: Problem, these: Array, those: Array, tolerance: float = TOLERANCE) -> Flags:
    agree: Flags = (np.abs(these - those) <= tolerance * np.ptp(domain(problem).input_box, axis=0)).all(axis=-1)
    return agree


def single(values: Array) -> Array:
    """Rounded to what the C can be given."""
    return values.astype(np.float32).astype(np.float64)


def _proposals(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    actions = domain(problem).actions
    directions = np.clip(rng.uniform(-1, 1, (count, len(problem.inputs))) / (1 - _AT_LIMIT), -1, 1)
    return (
        actions.toward(directions)
        if problem.choices
        else np.clip(single(actions.toward(directions)), *inward(actions.limits))
    )
