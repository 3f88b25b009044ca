"""The paper's worst-case bounds, each reported together with whether its condition holds."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from scbf.core import Problem
from scbf.core._checks import Array
from scbf.core._expressions import Expr, symbols
from scbf.core._problem import draw_in
from scbf.core._tape import compile_tape
from scbf.filters._chain import Chain
from scbf.filters._qp_filter import QPFilter

_SAMPLES = 20_000


@dataclasses.dataclass(frozen=True)
class Bound:
    """A lower bound on the probability of staying safe, in continuous time. ``print`` it for plain words.

    Attributes:
        value: What the formula gives at the worst start, or ``None`` where there is no bound.
        holds: Whether a search of the safe set found the filter's condition feasible everywhere.
            Unless it did, ``value`` is no guarantee.
        counterexample: A state, shape (n,), where no action within the limits meets the condition.
        text: All of that in words.
    """

    value: float | None
    holds: bool
    counterexample: Array | None
    text: str

    def __str__(self) -> str:
        return self.text


class _NoBound(Exception):
    """Carries the reason why the formula has no value."""


def worst_case_bound(shield: QPFilter, chains: Sequence[Chain], rate: float) -> Bound:
    """The SCBF bound for a ``rate`` of 0, else the zeroing one. Several constraints share a union bound."""
    problem, rng = shield.problem, np.random.default_rng(0)
    state = _counterexample(shield, len(chains), rng)
    verdict = (
        "A search of the safe set, within the box in states, found no state where the condition fails."
        if state is None
        else f"The condition fails at {problem._describe(state)}: no action within the limits meets it."
    )
    try:
        safe = [_one_constraint(problem, chain, rate, rng) for chain in chains]
    except _NoBound as reason:
        return Bound(None, state is None, state, f"There is no bound: {reason}. {verdict}")
    value = max(0.0, 1 - float(np.max(sum(1 - each for each in safe))))
    claim = (
        "In continuous time, and not always with a sample time, safe with probability at least {:.1%}."
        if state is None
        else "The formula gives {:.1%}, but is no guarantee."
    )
    return Bound(value, state is None, state, f"{claim.format(value)} {verdict}")


def _one_constraint(problem: Problem, chain: Chain, rate: float, rng: np.random.Generator) -> Array:
    """The bound at each start."""
    if rate and chain.degree > 1:
        raise _NoBound(f"the zeroing bound is for relative degree 1, and this has {chain.degree}")
    bound = np.full(len(problem._start_points), math.exp(-rate * problem.dt * problem.horizon))
    for order, level in enumerate(chain.levels[:-1]):
        name = "h" if order == 0 else f"A^{order} h"
        if (top := _supremum(problem, level, within_safe_set=order == 0, rng=rng)) == math.inf:
            raise _NoBound(f"the supremum of {name} is infinite")
        at_start = compile_tape([level], symbols(tuple(problem.states)))(problem._start_points)[:, 0]
        if not at_start.min() > 0:
            raise _NoBound(f"{name} is not positive at the start")
        bound *= at_start / max(top, at_start.max())
    return bound


def _supremum(problem: Problem, level: Expr, within_safe_set: bool, rng: np.random.Generator) -> float:
    """Search boxes that grow a hundredfold. A maximum that grows with them each time, unabated, is infinite."""
    tape = compile_tape([level], symbols(tuple(problem.states)))

    def height(x: Array) -> Array:
        values = np.nan_to_num(tape(x)[..., 0], nan=-np.inf, posinf=np.inf)
        return np.where(problem.is_safe(x), values, -np.inf) if within_safe_set else values

    middle, half = problem._box.mean(axis=0), np.diff(problem._box, axis=0)[0] / 2
    tops, x = [], problem._start_points
    for size in (1e0, 1e2, 1e4, 1e6):
        box = middle + size * np.array([-half, half])
        x = _climb(height, np.vstack([x, draw_in(box, rng, _SAMPLES)]), box, rng)
        tops.append(float(height(x).max()))
    growing = tops[3] - tops[2] > max(1e-3 * abs(tops[2]), 0.5 * (tops[2] - tops[1]))
    return math.inf if growing or tops[3] == math.inf else tops[3]


def _counterexample(shield: QPFilter, count: int, rng: np.random.Generator) -> Array | None:
    problem, m = shield.problem, len(shield.model.inputs)
    low, high = problem._input_box

    def shortfall(x: Array) -> Array:
        """How far the hardest row is from being met by the action that is best for it."""
        rows = shield._rows_at(x)[:, :count]
        best = rows[..., -1] + np.maximum(rows[..., :m] * low, rows[..., :m] * high).sum(axis=-1)
        return np.where(problem.is_safe(x), -np.nan_to_num(best).min(axis=1), -np.inf)

    samples = problem._draw_safe(rng, _SAMPLES)
    states = np.vstack([_climb(shortfall, samples, problem._box, rng), samples])
    failing = states[~shield(states, (low + high) / 2).feasible & problem.is_safe(states)]
    if not len(failing):
        return None
    worst: Array = failing[np.argmax(shortfall(failing))]
    tidy = np.where(np.abs(worst) < 1e-6 * np.ptp(problem._box, axis=0), 0.0, worst)
    return tidy if problem.is_safe(tidy) and not shield(tidy, (low + high) / 2).feasible else worst


def _climb(height: Callable[[Array], Array], x: Array, box: Array, rng: np.random.Generator) -> Array:
    """Improve the highest of the points by random steps of every size."""
    x = x[np.argsort(-height(x))[:32]]
    best = height(x)
    for _ in range(1500):
        sizes = 10 ** rng.uniform(-10, 0, (len(x), 1)) * (rng.random(x.shape) < 0.7)
        tried = np.clip(x + sizes * (box[1] - box[0]) * rng.standard_normal(x.shape), *box)
        better = (values := height(tried)) > best
        x[better], best[better] = tried[better], values[better]
    return x
