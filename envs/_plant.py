"""What the single and the batched environment share: spaces, starts, steps and rewards."""

from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import (
    Array,
    Flags,
    advance,
    as_text,
    check,
    check_pair,
    compile_tape,
    domain,
    survives,
    unknown,
)
from scbf.envs._scene import Scene

Reward = str | float | Callable[[Array, Array], float] | None
RENDER_MODES = ["rgb_array", "human"]
_FAR = float(np.finfo(np.float32).max)


class Plant:
    """Steps a batch of states. It keeps none of them."""

    def __init__(self, model: Model, problem: Problem, reward: Reward, substeps: int) -> None:
        check_pair(model, problem)
        self.model, self.problem = model, problem
        self.substeps = check.count(substeps, "substeps", most=10_000)
        self.low, self.high = domain(problem).input_box
        self.function = reward if callable(reward) else None
        text = as_text(1 if reward is None or callable(reward) else reward, "reward")
        self.formula = compile_tape([text], model.states + model.inputs)
        self.scene: Scene | None = None

    def spaces(self) -> tuple[gym.Space[Any], gym.Space[Any]]:
        """Observation and action spaces. Noise can carry a state anywhere, so observations are all but unbounded."""
        observations = gym.spaces.Box(-_FAR, _FAR, (len(self.model.states),), np.float64)
        return observations, gym.spaces.Box(self.low.astype(np.float32), self.high.astype(np.float32))

    def starts(self, rng: np.random.Generator, count: int, options: Mapping[str, Any] | None) -> Array:
        if not options or options.get("state") is None:
            return domain(self.problem).draw_starts(rng, count)
        x = check.finite(check.vectors(options["state"], self.model.states, "The state"), "The state")
        if x.shape[:-1] not in ((), (count,)):
            raise ScbfError(f"The state to reset to has shape {x.shape}. Give one state, or one for each environment.")
        return domain(self.problem).wrap(np.broadcast_to(x, (count, x.shape[-1])).copy())

    def step(self, x: Array, actions: Any, rng: np.random.Generator) -> tuple[Array, Array, Flags]:
        """Next states, rewards, and whether each has left the safe set."""
        u = check.floats(actions, "The action")
        if u.size != len(x) * len(self.low):
            raise ScbfError(f"The action has shape {u.shape}, but each environment takes {len(self.low)} number(s).")
        if np.isnan(u).any():
            raise ScbfError("The action is NaN. Check the policy, or put a SafetyWrapper in between.")
        u = np.minimum(np.maximum(u.reshape(len(x), -1), self.low), self.high)
        x_next = domain(self.problem).wrap(advance(self.model, x, u, self.problem.dt, rng, self.substeps))
        return x_next, self.rewards(x_next, u), ~survives(self.problem, x_next)

    def rewards(self, x_next: Array, u: Array) -> Array:
        if self.function is not None:
            return np.array([self.function(*pair) for pair in zip(x_next.copy(), u, strict=True)], dtype=float)
        return self.formula(np.concatenate([x_next, u], axis=1))[:, 0]


def check_render_mode(mode: str | None) -> str | None:
    if mode is not None and mode not in RENDER_MODES:
        raise unknown("render mode", mode, RENDER_MODES)
    return mode
