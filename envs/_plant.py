"""What the single and the batched environment share: spaces, starts, steps and rewards."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import (
    Array,
    Disturb,
    Flags,
    Layout,
    Layouts,
    Simulation,
    Values,
    as_text,
    check,
    check_disturb,
    check_layout,
    check_pair,
    compile_tape,
    domain,
    nearest_action,
    rollout,
    rows_of,
    survives,
    unknown,
)
from scbf.envs._scene import Scene

Reward = str | float | Callable[[Array, Array], float] | None
Control = Callable[[Array, Values], Array]
"""From a batch of states, and the parameters' values, to inputs."""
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
    values: Values
    """Of the parameters, where the step ended. It is the same object for as long as they stand still."""


class Plant:
    """Steps a batch of states. It keeps none of them."""

    batch = 1000
    """How many episodes to run at a time."""

    def __init__(
        self, model: Model, problem: Problem, reward: Reward, substeps: int, disturb: Disturb | None, layout: Layout
    ) -> None:
        check_pair(model, problem)
        check_disturb(disturb, model)
        self.model, self.problem, self.disturb = model, problem, disturb
        self.substeps = check.count(substeps, "substeps", most=10_000)
        self.layout = check_layout(layout, domain(problem).parameters)
        self.function = reward if callable(reward) else None
        text = as_text(1 if reward is None or callable(reward) else reward, "reward")
        self.formula = compile_tape([text], model.states + model.inputs)
        self.scene: Scene | None = None

    def simulation(self, count: int) -> Simulation:
        """The memory of ``count`` episodes."""
        return Simulation(self.model, self.problem, count, self.substeps, self.disturb)

    def layouts(self, count: int) -> Layouts:
        return Layouts(domain(self.problem).parameters, count, self.layout)

    def starts(self, rng: np.random.Generator, count: int, options: Mapping[str, Any] | None) -> Array:
        if not options or options.get("state") is None:
            return domain(self.problem).draw_starts(rng, count)
        x = check.finite(check.vectors(options["state"], self.model.states, "The state"), "The state")
        if x.shape[:-1] not in ((), (count,)):
            raise ScbfError(f"The state to reset to has shape {x.shape}. Give one state, or one for each environment.")
        return domain(self.problem).wrap(np.broadcast_to(x, (count, x.shape[-1])).copy())

    def step(
        self, simulation: Simulation, x: Array, layouts: Layouts, actions: Any, rng: np.random.Generator
    ) -> tuple[Array, Array, Flags]:
        """True next states, rewards, and whether each has left the safe set."""
        u = inputs_of(self.problem, actions, len(x))
        x_next = simulation.step(x, u, rng)
        return x_next, self.rewards(x_next, u), ~survives(self.problem, x_next, layouts.array)

    def episodes(self, control: Control, count: int, rng: np.random.Generator) -> Iterator[Outcome]:
        """Up to the horizon, in step with each other. One that is over rests at its last safe state."""
        never, starts, laid = np.zeros(count, dtype=bool), self.starts(rng, count, None), self.layouts(count)
        laid.reset(starts, rng)
        settings = rng, self.substeps, self.disturb, laid.array
        for step in rollout(self.model, self.problem, lambda x: control(x, laid.values), starts, *settings):
            yield Outcome(step.running, step.x_next, self.rewards(step.x_next, step.u), step.failed, never, laid.values)

    def rewards(self, x_next: Array, u: Array) -> Array:
        if self.function is not None:
            return np.array([self.function(*pair) for pair in zip(x_next.copy(), u, strict=True)], dtype=float)
        return self.formula(np.concatenate([x_next, u], axis=1))[:, 0]


def inputs_of(problem: Problem, actions: Any, count: int) -> Array:
    """What the actions of ``count`` environments mean, shape (count, m)."""
    u, size = check.floats(actions, "The action"), 1 if problem.choices else len(problem.inputs)
    if u.size != count * size:
        takes = "the number of one choice" if problem.choices else f"{size} number(s)"
        raise ScbfError(f"The action has shape {u.shape}, but each environment takes {takes}.")
    if problem.choices:
        return rows_of(problem, u.ravel(), "The action")
    if np.isnan(u).any():
        raise ScbfError("The action is NaN. Check the policy, or put a SafetyWrapper in between.")
    return nearest_action(problem, u.reshape(count, -1))


def unobserved(simulation: Simulation, x: Array, layouts: Layouts, stepped: bool) -> dict[str, Array]:
    """For ``info``, with a row for each episode: the true state behind noisy sensors, parameters, disturbances."""
    found = {"true_state": x.copy()} if simulation.noisy else {}
    for name, rows in layouts.values.items():
        found[name] = rows.copy()
    if stepped and simulation.world:
        found["disturbance"] = simulation.d.copy()
    return found


def spaces_of(problem: Problem) -> tuple[gym.Space[Any], gym.Space[Any]]:
    """Observation and action spaces. Noise can carry a state anywhere, so observations are all but unbounded."""
    low, high = domain(problem).input_box.astype(np.float32)
    actions: gym.Space[Any] = (
        gym.spaces.Discrete(len(problem.choices)) if problem.choices else gym.spaces.Box(low, high)
    )
    return gym.spaces.Box(-_FAR, _FAR, (len(problem.states),), np.float64), actions


def check_render_mode(mode: str | None) -> str | None:
    if mode is not None and mode not in RENDER_MODES:
        raise unknown("render mode", mode, RENDER_MODES)
    return mode
