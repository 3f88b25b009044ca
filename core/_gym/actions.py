"""Between an environment's actions and a problem's inputs."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import NDArray

from scbf.core._errors import ScbfError, quote
from scbf.core._gym import layers
from scbf.core._plant.action_set import Choices
from scbf.core._problem import Problem, domain
from scbf.core._support import checks, limits
from scbf.core._support.checks import Array, Flags

CHANGE_ACTIONS = {"ActionWrapper", "VectorActionWrapper", *layers.REPEATING}
_LISTED = gym.spaces.Discrete, gym.spaces.MultiDiscrete, gym.spaces.MultiBinary


def action_space(env: Any) -> Any:
    """That of one environment, if it is one that can be filtered. A ``Box`` has ClipAction's limits."""
    if not isinstance(env, gym.Env | VectorEnv):
        cure = "Make one with gym.make or gym.make_vec."
        if hasattr(env, "step_wait"):
            cure = "Wrap gym.make_vec's in a vector wrapper, and give that to Stable-Baselines3 through BatchedVecEnv."
        raise ScbfError(f"Expected a Gymnasium environment, got {quote(env)}. {cure}")
    space = env.single_action_space if isinstance(env, VectorEnv) else env.action_space
    if isinstance(space, _LISTED):
        return space
    if not isinstance(space, gym.spaces.Box) or not np.issubdtype(space.dtype, np.floating):
        raise ScbfError(
            f"The action space is {quote(space)}, but only a Box of floats, a Discrete, a MultiDiscrete or a "
            "MultiBinary can be filtered. Wrap the environment so that it takes one of those."
        )
    low, high = space.low, space.high
    for stack in layers.stacks(env):
        for layer in stack:
            if "ClipAction" not in layer.kinds:
                if CHANGE_ACTIONS.intersection(layer.kinds) and "StickyAction" not in layer.kinds:
                    break  # limits farther in are in other units
            elif isinstance(inner := layer.inner_actions, gym.spaces.Box) and inner.shape == space.shape:
                low, high = np.maximum(low, inner.low), np.minimum(high, inner.high)
    kind: Any = space.dtype
    return space if low is space.low else gym.spaces.Box(low.astype(kind), high.astype(kind), dtype=kind)


def rows_of(problem: Problem, numbers: Array, what: str) -> Array:
    """The inputs (count, m) of choices that are given by their numbers (count,)."""
    rows = domain(problem).actions.rows
    if len(wrong := numbers[~((numbers >= 0) & (numbers < len(rows)) & (numbers == np.floor(numbers)))]):
        raise ScbfError(
            f"{what} is {wrong[0]:g}, but must be the number of one of the problem's choices, 0 to {len(rows) - 1}."
        )
    return rows[numbers.astype(np.intp)]


class ActionMap:
    """A ``Box``'s actions are the inputs. Those of another space are numbered, with its last entry running fastest, and
    each number is a row of the problem's choices. With no problem, they are indicators.

    Attributes:
        sizes: How many values each entry of an action has. Empty for a ``Box``.
        inputs: The range of each input that the space implies, by a name.
        choices: ``None`` for a ``Box``.
    """

    def __init__(self, env: Any, problem: Problem | None = None) -> None:
        self.space = space = action_space(env)
        self.size, self.choices, self.sizes = math.prod(space.shape), None, []
        if isinstance(space, gym.spaces.Box):
            self.low, self.high = space.low.ravel(), space.high.ravel()
            pairs = zip(self.low.tolist(), self.high.tolist(), strict=True)
            self.inputs = {f"action_{j}": pair for j, pair in enumerate(pairs)}
            return
        counts = space.n if isinstance(space, gym.spaces.Discrete) else getattr(space, "nvec", np.full(space.shape, 2))
        self.sizes, self.first = np.ravel(counts).tolist(), np.ravel(getattr(space, "start", 0))
        if not 2 <= (count := math.prod(self.sizes)) <= limits.CHOICES:
            raise ScbfError(
                f"The action space {quote(space)} has {count:,} actions, and a filter takes 2 to {limits.CHOICES}. "
                "Wrap the environment so that it takes fewer, or a Box."
            )
        self.values = np.indices(self.sizes).reshape(self.size, -1).T
        self.inputs, rows = self._indicators()
        self.choices = Choices(np.array(list(self.inputs.values())).T, rows)
        if problem is not None:
            if len(problem.choices) != count:
                raise ScbfError(
                    f"The action space {quote(space)} has {count} actions, but the problem has "
                    f"{len(problem.choices) or 'no'} choices. Give Problem(choices=) a row of inputs for each action."
                )
            self.choices = Choices(domain(problem).input_box, domain(problem).actions.rows)

    def read(self, actions: Any, count: int, what: str = "The action") -> Array:
        """The inputs, shape (count, m). The numbers of a ``Box`` are not checked."""
        values = checks.floats(actions, what)
        if values.size != count * self.size:
            shape = (count, *self.space.shape) if count > 1 else self.space.shape
            raise ScbfError(f"{what} has shape {values.shape}, but the environment takes {shape}.")
        values = values.reshape(count, -1)
        if self.choices is None:
            return values
        if np.isnan(inputs := self.known(values)).any():
            wrong = values[np.isnan(inputs[:, 0])][0].reshape(self.space.shape)
            raise ScbfError(f"{what} {quote(wrong.tolist())} is not in the action space {quote(self.space)}.")
        return inputs

    def known(self, values: Array) -> Array:
        """The inputs of flat actions (count, size), or NaN for one that is not in the space."""
        if self.choices is None:
            return values
        matches = (values[:, None] - self.first == self.values).all(axis=2)
        return np.where(matches.any(axis=1, keepdims=True), self.choices.rows[matches.argmax(axis=1)], np.nan)

    def write(self, u: Array) -> NDArray[Any]:
        """The nearest actions that the space contains, shape (..., size), of inputs (..., m)."""
        if self.choices is None:
            return np.minimum(np.maximum(u.astype(self.space.dtype), self.low), self.high)  # type: ignore[no-any-return, unused-ignore]
        return (self.values[self.choices.index(u)] + self.first).astype(self.space.dtype)  # type: ignore[no-any-return, unused-ignore]

    def shaped(self, action: NDArray[Any]) -> Any:
        """One flat action as its environment takes it: a ``Discrete`` one is a number."""
        return action.reshape(self.space.shape).copy()[()]

    def masks(self, allowed: Flags) -> Flags:
        """From flags of the choices to those of each value of each entry, as MaskablePPO takes them.

        It draws each entry alone, so every combination of the values left must be allowed. They grow from one choice
        for as long as that holds, with the values of most allowed choices first.
        """
        if len(self.sizes) < 2:
            return allowed
        has = np.hstack(
            [column[:, None] == np.arange(size) for column, size in zip(self.values.T, self.sizes, strict=True)]
        )
        counts, rows = allowed.astype(np.float64) @ has, np.arange(len(allowed))
        masks: Flags = has[np.where(allowed, counts @ has.T, -1).argmax(axis=1)]
        for values in np.argsort(-counts, axis=1, kind="stable").T:
            wider = masks.copy()
            wider[rows, values] = True
            masks = np.where((allowed | (~wider @ has.T)).all(axis=1, keepdims=True), wider, masks)
        return masks

    def _indicators(self) -> tuple[dict[str, tuple[float, float]], Array]:
        """An input for each value of an entry but its first, which is 1 while the entry has it. No order is assumed."""
        names, columns = [], []
        for j, (size, column) in enumerate(zip(self.sizes, self.values.T, strict=True)):
            for value in range(1, size):
                entry, first = (
                    f"action_{j}" if self.size > 1 or size == 2 else "action",
                    np.resize(self.first, j + 1)[j],
                )
                names.append(entry if size == 2 else f"{entry}_is_{value + first}".replace("-", "minus_"))
                columns.append(column == value)
        return dict.fromkeys(names, (0.0, 1.0)), np.array(columns, dtype=np.float64).T
