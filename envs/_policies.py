"""Scripted policies, to try a filter without training an agent."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scbf.core import Problem, ScbfError
from scbf.core._internal import Array, Choices, as_text, check, compile_tape, domain, unknown

POLICIES = ("zero", "random", "push", "runup", "cruise")


def scripted_policy(
    name: str | Mapping[str, str], problem: Problem, seed: int | np.random.Generator | None = None
) -> Callable[[ArrayLike], NDArray[Any]]:
    """A function from states (..., n) to actions (..., m) within the limits.

    With choices it gives what a ``Discrete`` space takes: the number of the nearest one, shape (...).

    Args:
        name: ``"zero"``. ``"random"``: uniform, drawn again at each step. ``"push"``: every input at its upper
            limit. ``"runup"``: backs off at the lower limits for a tenth of the horizon, pushes for two tenths,
            and repeats. ``"cruise"``: steers a state ``v`` toward 22 m/s. Or ``{input: formula in the states}``.
        problem: Gives the names, the limits and the horizon.
        seed: For ``"random"``.
    """
    actions, (low, high) = domain(problem).actions, domain(problem).input_box
    rng, steps, period = check.generator(seed), itertools.count(), max(problem.horizon // 10, 1)
    rules: dict[str, Callable[[Array], Array]] = {
        "zero": lambda x: np.zeros_like(low),
        "random": lambda x: actions.draw(rng, x[..., 0].size).reshape(*x.shape[:-1], len(low)),
        "push": lambda x: high,
        "runup": lambda x: high if next(steps) // period % 3 else low,
    }
    if name == "cruise":
        if "v" not in problem.states or len(low) != 1:
            raise ScbfError("The cruise policy needs one input and a state named v. Choose another policy.")
        name = dict.fromkeys(problem.inputs, f"{high[0] / 2}*(22 - v)")
    if isinstance(name, Mapping):
        if set(name) != set(problem.inputs):
            raise ScbfError(f"The policy must give one formula for each input: {', '.join(problem.inputs)}.")
        formulas = [as_text(name[key], f"The policy for {key}") for key in problem.inputs]
        rule: Callable[[Array], Array] = compile_tape(formulas, problem.states).__call__
    elif name in POLICIES:
        rule = rules[name]
    else:
        raise unknown("policy", name, POLICIES)

    def policy(x: ArrayLike) -> NDArray[Any]:
        x = check.vectors(x, tuple(problem.states), "The state")
        u: Array = np.clip(np.broadcast_to(rule(x), (*x.shape[:-1], len(low))), low, high)
        return actions.index(check.finite(u, "The policy's action")) if isinstance(actions, Choices) else u

    return policy
