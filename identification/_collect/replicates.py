"""The paper's own data: replicated single steps from chosen states."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from scbf.core import Problem, ScbfError
from scbf.core._internal import Array, action_space, caps, check, domain, reader_for, spaces
from .driver import Driver


@dataclasses.dataclass(frozen=True, eq=False)
class Replicates:
    """Mean rates of change over K single steps, from each of N states, under each of m + 1 probing inputs.

    Attributes:
        problem: Gives the names and the sample time.
        probes: The inputs, shape (m + 1, m).
        x: The states probed with each, shape (m + 1, N, n).
        rates: Mean increment over ``dt``, in state units a second, shape (m + 1, N, n).
        variance: Of each state's entries in ``rates``, which is ``sigma**2 / (K dt)``. Shape (n,).
        count: K.
    """

    problem: Problem
    probes: Array
    x: Array
    rates: Array
    variance: Array
    count: int


def collect_replicates(
    env: spaces.AnyEnv,
    *,
    points: int,
    replicates: int,
    two_stage: bool = False,
    probes: ArrayLike | None = None,
    seed: int | None = None,
) -> Replicates:
    """Step ``replicates`` times from each of ``points`` random safe states, under each probing input.

    Args:
        env: One of this library's environments, which can be reset to a state. A vector one is much faster.
        points: N.
        replicates: K, at least 2.
        two_stage: Example 1's variant: probe ``f`` at input 0, and then ``g`` at other states.
        probes: Shape (m + 1, m). The default is the lower limits (0 for ``two_stage``), and each input at its upper.
        seed: Fixes the states and the noise.
    """
    action_space(env)
    problem, rng = spaces.own_problem(env), check.generator(seed)
    driver = Driver(env, problem, reader_for(env, problem, None))
    if problem is None or not driver.places:
        raise ScbfError("Replicates need an environment that can be reset to a state. Use collect for any other.")
    points, replicates = check.count(points, "points"), check.count(replicates, "replicates", least=2)
    check.count(points * replicates, "points times replicates", most=caps.TRANSITIONS)
    inputs = _probes(problem, probes, two_stage)
    shared = domain(problem).draw_safe(rng, points)
    x = np.array([domain(problem).draw_safe(rng, points) if two_stage else shared for _ in inputs])
    driver.reset(int(rng.integers(2**31)))
    rates = np.array(
        [_probe(driver, problem, np.repeat(at, replicates, axis=0), u) for at, u in zip(x, inputs, strict=True)]
    )
    rates = rates.reshape(len(inputs), points, replicates, -1)
    return Replicates(
        problem, inputs, x, rates.mean(axis=2), rates.var(axis=2, ddof=1).mean(axis=(0, 1)) / replicates, replicates
    )


def _probes(problem: Problem, probes: ArrayLike | None, two_stage: bool) -> Array:
    low, high = domain(problem).input_box
    base = np.clip(0.0, low, high) if two_stage else low
    far = np.where(high - base >= base - low, high, low)
    inputs = np.vstack([base, base + np.diag(far - base)]) if probes is None else check.floats(probes, "probes")
    if inputs.size != (len(low) + 1) * len(low):
        raise ScbfError(f"probes must have shape ({len(low) + 1}, {len(low)}), got {inputs.shape}.")
    inputs = inputs.reshape(-1, len(low))
    if problem.choices and not set(map(tuple, inputs.tolist())) <= set(problem.choices):
        raise ScbfError(f"The probes {inputs.tolist()} are not all among the problem's choices. Give probes= that are.")
    if np.any(inputs != np.clip(inputs, low, high)) or np.linalg.matrix_rank(inputs[1:] - inputs[0]) < len(low):
        raise ScbfError(
            "The probes must lie within the input limits and differ in every input, or g cannot be told from f."
        )
    return inputs


def _probe(driver: Driver, problem: Problem, x: Array, u: Array) -> Array:
    """The rate of change over one step from each state."""
    ends = []
    for first in range(0, len(x), driver.distinct):
        batch = x[first : first + driver.distinct]
        real = np.zeros(driver.count, dtype=bool)
        while not real[: len(batch)].all():  # a worker may spend a step on an autoreset
            driver.reset(None, np.resize(batch, (driver.distinct, x.shape[1])))
            _, reached, real = driver.step(np.tile(u, (driver.count, 1)))
        ends.append(reached[: len(batch)])
    change = np.concatenate(ends) - x
    period = np.diff(domain(problem).box, axis=0)
    rates: Array = (change - domain(problem).wraps * period * np.round(change / period)) / problem.dt
    return rates
