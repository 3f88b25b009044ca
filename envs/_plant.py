"""What the single and the batched environment share: spaces, starts, steps and rewards."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import (
    Array,
    Flags,
    Policy,
    advance,
    as_text,
    check,
    check_pair,
    compile_tape,
    domain,
    rollout,
    survives,
    unknown,
)
from scbf.envs._scene import Scene

Reward = str | float | Callable[[Array, Array], float] | None
RENDER_MODES = ["rgb_array", "human"]
_FAR = float(np.finfo(np.float32).max)


class Outcome(NamedTuple):
    """One step of a batch of episodes."""

    running: Flags
    """Which episodes were not over before this step."""
    x_next: Array
    rewards: Array
    failed: Flags
    """Which episodes left the safe set on this step."""
    ended_early: Flags
    """Which an environment ended of its own accord, inside the safe set."""


class Plant:
    """Steps a batch of states. It keeps none of them."""

    batch = 1000
    """How many episodes to run at a time."""

    def __init__(self, model: Model, problem: Problem, reward: Reward, substeps: int) -> None:
        check_pair(model, problem)
        self.model, self.problem = model, problem
        self.substeps = check.count(substeps, "substeps", most=10_000)
        self.low, self.high = domain(problem).input_box
        self.function = reward if callable(reward) else None
        text = as_text(1 if reward is None or callable(reward) else reward, "reward")
        self.formula = compile_tape([text], model.states + model.inputs)
        self.scene: Scene | None = None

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

    def episodes(self, control: Policy, count: int, rng: np.random.Generator) -> Iterator[Outcome]:
        """Up to the horizon, in step with each other. One that is over rests at its last safe state."""
        never = np.zeros(count, dtype=bool)
        for step in rollout(self.model, self.problem, control, self.starts(rng, count, None), rng, self.substeps):
            yield Outcome(step.running, step.x_next, self.rewards(step.x_next, step.u), step.failed, never)

    def rewards(self, x_next: Array, u: Array) -> Array:
        if self.function is not None:
            return np.array([self.function(*pair) for pair in zip(x_next.copy(), u, strict=True)], dtype=float)
        return self.formula(np.concatenate([x_next, u], axis=1))[:, 0]


def spaces_of(problem: Problem) -> tuple[gym.Space[Any], gym.Space[Any]]:
    """Observation and action spaces. Noise can carry a state anywhere, so observations are all but unbounded."""
    low, high = domain(problem).input_box.astype(np.float32)
    return gym.spaces.Box(-_FAR, _FAR, (len(problem.states),), np.float64), gym.spaces.Box(low, high)


def check_render_mode(mode: str | None) -> str | None:
    if mode is not None and mode not in RENDER_MODES:
        raise unknown("render mode", mode, RENDER_MODES)
    return mode
