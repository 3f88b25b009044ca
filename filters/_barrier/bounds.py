"""The paper's worst-case bounds, each reported together with whether its condition holds."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, compile_tape, domain, draw_in
from scbf.core._symbolic import Expr, sde
from .._filter import Filter
from .chain import Chain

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


def worst_case_bound(shield: Filter, rows_at: Callable[[Array], Array], chains: Sequence[Chain], rate: float) -> Bound:
    """The SCBF bound for a ``rate`` of 0, else the zeroing one. Several constraints share a union bound."""
    problem, rng = shield.problem, np.random.default_rng(0)
    if sde(shield.model).flaws.any or shield.model.disturbances:
        text = "There is no bound: its formula has no delay, disturbance, or noise that is not white and Gaussian."
        return Bound(None, False, None, text)
    if problem.choices or problem.parameters:
        what = "inputs that vary freely, not choices" if problem.choices else "a fixed safe set, not parameters"
        return Bound(None, False, None, f"There is no bound: the formula needs {what}. RiskFilter certifies those.")
    state = _counterexample(shield, lambda x: rows_at(x)[:, : len(chains)], rng)
    verdict = (
        "A search of the safe set, within the box in states, found no state where the condition fails."
        if state is None
        else f"The condition fails at {domain(problem).describe(state)}: no action within the limits meets it."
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
    bound = np.full(len(domain(problem).start_points), math.exp(-rate * problem.dt * problem.horizon))
    for order, level in enumerate(chain.levels[:-1]):
        name = "h" if order == 0 else f"A^{order} h"
        if (top := _supremum(problem, level, within_safe_set=order == 0, rng=rng)) == math.inf:
            raise _NoBound(f"the supremum of {name} is infinite")
        at_start = compile_tape([level], problem.states)(domain(problem).start_points)[:, 0]
        if not at_start.min() > 0:
            raise _NoBound(f"{name} is not positive at the start")
        bound *= at_start / max(top, at_start.max())
    return bound


def _supremum(problem: Problem, level: Expr, within_safe_set: bool, rng: np.random.Generator) -> float:
    """Search boxes that grow a hundredfold. A maximum that grows with them each time, unabated, is infinite."""
    where = domain(problem)
    tape = compile_tape([level], problem.states)

    def height(x: Array) -> Array:
        values = np.nan_to_num(tape(x)[..., 0], nan=-np.inf, posinf=np.inf)
        return np.where(problem.is_safe(x), values, -np.inf) if within_safe_set else values

    middle, half = where.box.mean(axis=0), np.diff(where.box, axis=0)[0] / 2
    tops, x = [], where.start_points
    for size in (1e0, 1e2, 1e4, 1e6):
        box = middle + size * np.array([-half, half])
        x = _climb(height, np.vstack([x, draw_in(box, rng, _SAMPLES)]), box, rng)
        tops.append(float(height(x).max()))
    growing = tops[3] - tops[2] > max(1e-3 * abs(tops[2]), 0.5 * (tops[2] - tops[1]))
    return math.inf if growing or tops[3] == math.inf else tops[3]


def _counterexample(shield: Filter, rows_at: Callable[[Array], Array], rng: np.random.Generator) -> Array | None:
    problem, m = shield.problem, len(shield.model.inputs)
    low, high = domain(problem).input_box

    def shortfall(x: Array) -> Array:
        """How far the hardest row is from being met by the action that is best for it."""
        rows = rows_at(x)
        best = rows[..., -1] + np.maximum(rows[..., :m] * low, rows[..., :m] * high).sum(axis=-1)
        return np.where(problem.is_safe(x), -np.nan_to_num(best).min(axis=1), -np.inf)

    samples = domain(problem).draw_safe(rng, _SAMPLES)
    states = np.vstack([_climb(shortfall, samples, domain(problem).box, rng), samples])
    failing = states[~shield(states, (low + high) / 2).feasible & problem.is_safe(states)]
    if not len(failing):
        return None
    worst: Array = failing[np.argmax(shortfall(failing))]
    tidy = np.where(np.abs(worst) < 1e-6 * np.ptp(domain(problem).box, axis=0), 0.0, worst)
    return tidy if problem.is_safe(tidy) and not shield(tidy, (low + high) / 2).feasible else worst


def _climb(height: Callable[[Array], Array], x: Array, box: Array, rng: np.random.Generator) -> Array:
    """Evolve the highest of the points."""
    from scipy.optimize import differential_evolution

    settings = {"maxiter": 400, "tol": 0, "seed": rng, "polish": False, "vectorized": True, "updating": "deferred"}
    with np.errstate(all="ignore"):  # heights may be infinite
        found = differential_evolution(lambda at: -height(at.T), box.T, init=x[np.argsort(-height(x))[:64]], **settings)
    return np.array(found.population)
