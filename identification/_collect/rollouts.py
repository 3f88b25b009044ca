"""Collect transitions from ordinary rollouts."""

import dataclasses
import warnings

import numpy as np

from scbf.core import Problem, ScbfError, ScbfWarning
from scbf.core._internal import (
    ActionMap,
    Array,
    Choices,
    StateFunction,
    caps,
    check,
    domain,
    progress,
    quote,
    reader_for,
    spaces,
)  # fmt: skip
from .._transitions import Transitions
from .driver import Driver
from .explorer import Explorer
from .replay import REPLAYED, replays_noise

_LEAST_SHARE = 0.5
"""Each choice gets at least this much of an even share of the steps."""


class _Chooser:
    """Takes the choice nearest to the explorer's input, unless another has been tried too seldom.

    The explorer favours the corners of a box, and the choices nearest to those may be few of them.
    """

    def __init__(self, choices: Choices, rng: np.random.Generator) -> None:
        self.choices, self.rng, self.taken = choices, rng, np.zeros(len(choices.rows), dtype=np.int64)

    def __call__(self, u: Array) -> Array:
        chosen, owed = self.choices.index(u), np.maximum(int(_LEAST_SHARE * self.taken.mean()) - self.taken, 0)
        due = self.rng.permutation(np.repeat(np.arange(len(owed)), owed))[: len(u)]
        chosen[self.rng.permutation(len(u))[: len(due)]] = due
        np.add.at(self.taken, chosen, 1)
        return self.choices.rows[chosen]


def collect(
    env: spaces.AnyEnv,
    problem: Problem | None = None,
    *,
    steps: int,
    seed: int | None = None,
    state: StateFunction | None = None,
) -> Transitions:
    """Excite an environment and record what it does. **Nothing keeps it safe meanwhile**, unless you wrap it.

    This library's environments are started all over the safe set and just beyond it. Any other is reset in its own
    way and driven outward. If it soon falls, a regulator learned on the way keeps it up and leads it about the safe
    set. Behind a safety wrapper, the action that was applied is the one recorded. The problem's disturbances are read
    from each step's ``info["disturbance"]``. A step whose action or disturbance is not known is left out.

    Args:
        env: A Gymnasium environment, single or vector. A ``Discrete``, ``MultiDiscrete`` or ``MultiBinary`` action is
            recorded as its row of the problem's choices. With no problem it is recorded as indicators: an input for
            each value but the first, which is 1 while the action has that value.
        problem: Gives the names, the input limits, ``dt`` and the box outside which steps are dropped. The default
            is the environment's own. Without any, states are named ``x1, x2, ...`` and ``dt`` is the environment's.
        steps: How many transitions to return.
        seed: Fixes the environment and the inputs.
        state: A function from one observation to the state, shape (n,). By default they are the same.
    """
    actions, rng = ActionMap(env), check.generator(seed)
    steps = check.count(steps, "steps", most=caps.TRANSITIONS)
    if not isinstance(problem, Problem | None):
        raise ScbfError(f"problem must be a Problem, got {quote(problem)}. Pass steps by name.")
    problem = problem or spaces.own_problem(env)
    if problem:
        spaces.check_environment(env, problem, state)
    elif not np.isfinite(list(actions.inputs.values())).all():
        raise ScbfError("The action space has no limits. Pass a Problem whose inputs give them.")
    dt = problem.dt if problem else _sample_time(env)
    limits = domain(problem).input_box if problem else np.array(list(actions.inputs.values())).T
    driver = Driver(env, problem, reader_for(env, problem, state))
    explorer = Explorer(limits, driver.count, not driver.places, problem, rng)
    data = _transitions(_run(driver, explorer, problem, steps, rng), problem, actions, dt)
    if not replays_noise(data):
        return data
    warnings.warn(REPLAYED, ScbfWarning, stacklevel=2)
    return dataclasses.replace(data, notes=(REPLAYED,))


def _transitions(columns: list[Array], problem: Problem | None, actions: ActionMap, dt: float) -> Transitions:
    x, u, d, x_next = columns
    if problem is None:
        inputs = ["u"] if u.shape[1] == 1 else [f"u{j + 1}" for j in range(u.shape[1])]
        inputs = list(actions.inputs) if actions.sizes else inputs
        return Transitions(x, u, x_next, dt=dt, states=[f"x{i + 1}" for i in range(x.shape[1])], inputs=inputs)
    periods = {name: problem.states[name][1] - problem.states[name][0] for name in problem.periodic}
    return Transitions(
        x,
        u,
        x_next,
        dt=dt,
        states=problem.states,
        inputs=problem.inputs,
        periods=periods,
        d=d,
        disturbances=problem.disturbances,
    )


def _sample_time(env: spaces.AnyEnv) -> float:
    if not (times := spaces.sample_times(env)):
        raise ScbfError("The environment does not say how long a step takes. Pass a Problem, which gives dt.")
    if len(times) > 1:
        raise ScbfError(f"The environments differ in dt, from {times[0]:g} to {times[-1]:g} s. Give all the same.")
    return times[0]


def _run(
    driver: Driver, explorer: Explorer, problem: Problem | None, steps: int, rng: np.random.Generator
) -> list[Array]:
    # Many short episodes cover a domain best, where they can start anywhere in it.
    length = int(np.clip(steps / 300, 1, 25)) if driver.places else max(problem.horizon if problem else 0, 200)
    starts = np.empty((0, 0))
    episodes: list[Array] = []
    kept = tried = 0
    choices = domain(problem).actions if problem else driver.actions.choices
    chooser = _Chooser(choices, rng) if isinstance(choices, Choices) else None
    with progress("Collecting", steps) as report:
        while kept < steps:
            if problem and driver.places and len(starts) < driver.distinct:
                starts = _draw_starts(problem, rng, max(driver.distinct, 256))
            driver.reset(
                None if tried else int(rng.integers(2**31)), starts[: driver.distinct] if driver.places else None
            )
            starts = starts[driver.distinct :]
            explorer.begin(driver.x)
            left = -(-(steps - kept) // driver.count)
            episodes.append(_episode(driver, explorer, chooser, problem, min(length, left)))
            kept, tried = kept + len(episodes[-1]), tried + 1
            if tried > 200 + 20 * kept:
                raise _no_data(driver)
            report(kept)
    n = driver.x.shape[1]
    return np.split(np.concatenate(episodes)[:steps], [n, -n - driver.d.shape[1], -n], axis=1)


def _no_data(driver: Driver) -> ScbfError:
    if not np.isfinite(driver.d).all():
        return ScbfError("The environment's info['disturbance'] is NaN or missing on nearly every step. Check it.")
    if driver.inner.present:
        return ScbfError(
            "The environment's states lie outside the problem's box, or a safety wrapper corrects nearly every step, "
            "with an applied_action in other units. Check the box, and put no wrapper that changes actions around it."
        )
    return ScbfError("The environment's states lie outside the problem's box. Widen it, or check state=.")


def _draw_starts(problem: Problem, rng: np.random.Generator, count: int) -> Array:
    """A third are spread over the safe set. The rest crowd the walls of a box around it, which pin a fit best."""
    where = domain(problem)
    safe = where.draw_safe(rng, max(count, 1000))
    middle, half = (safe.max(axis=0) + safe.min(axis=0)) / 2, 0.55 * np.ptp(safe, axis=0)
    low, high = np.clip([middle - half, middle + half], *where.box)
    side = rng.uniform(-1, 1, (count, len(low)))
    walls = (low + high) / 2 + (high - low) / 2 * np.where(where.wraps, side, np.sign(side) * np.abs(side) ** 0.2)
    return np.where(rng.random((count, 1)) < 1 / 3, safe[:count], walls)


def _episode(
    driver: Driver, explorer: Explorer, chooser: _Chooser | None, problem: Problem | None, length: int
) -> Array:
    """Rows of ``[x, u, d, x_next]``, each environment's together and in order."""
    rows, keep = [], []
    low, high = (
        np.where(domain(problem).wraps, [[-np.inf], [np.inf]], domain(problem).box) if problem else (-np.inf, np.inf)
    )
    for _ in range(length):
        x = check.finite(driver.x, "The state")
        # Judged by where a step starts, since dropping steps by where they end would bias the noise.
        inside = ((x >= low) & (x <= high)).all(axis=1)
        applied, ends, real = driver.step(chooser(explorer(x)) if chooser else explorer(x))
        rows.append(np.concatenate([x, applied, driver.d, ends], axis=1))
        known = np.isfinite(applied).all(axis=1) & np.isfinite(driver.d).all(axis=1)
        keep.append(real & inside & known & (np.isfinite(ends).all(axis=1) | (not driver.places)))
        if not driver.places:
            fell = keep[-1] & (driver.terminated | ((ends < low) | (ends > high)).any(axis=1))
            explorer.observe(x, applied, ends, keep[-1], fell, driver.ended)
        if driver.waiting.all() or not inside.any():
            break
    episode: Array = np.stack(rows, axis=1)[np.stack(keep, axis=1)]
    return episode
