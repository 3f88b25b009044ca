"""Someone else's Gymnasium environment, in the terms of a problem."""

import contextlib
import math
import numbers
import warnings
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from scbf.core import Problem, ScbfError, ScbfWarning
from scbf.core._internal import (
    ActionMap,
    Array,
    DivergenceCheck,
    Environment,
    LayoutReader,
    Layouts,
    Values,
    compile_tape,
    domain,
    nearest_action,
    require,
    spaces,
    survives,
    values_in,
)
from scbf.envs import _registry
from scbf.envs._observer import Observer
from scbf.envs._plant import Control, Outcome, inputs_of, spaces_of

_TRIED_STARTS = 50


class ExternalPlant:
    """Runs episodes on copies of the environment that a problem file names. It pickles without them.

    Args:
        reward: A formula in the states and inputs, in place of the environment's own reward.
        trusted: Modules to import first, which may register environments.
    """

    batch = 50

    def __init__(self, named: Environment, problem: Problem, reward: str | None, trusted: Sequence[str]) -> None:
        self.named, self.problem, self.reward, self.trusted = named, problem, reward, tuple(trusted)
        self.observer = Observer(named.states, problem)
        self.formula = None if reward is None else compile_tape([reward], [*problem.states, *problem.inputs])
        self._idle: list[list[ExternalEnv]] = []  # a worker's threads each take a batch of their own
        weakref.finalize(self, _close, self._idle)

    def __reduce__(self) -> tuple[Any, ...]:
        return ExternalPlant, (self.named, self.problem, self.reward, self.trusted)

    def make(self, render_mode: str | None = None) -> gym.Env[Any, Any]:
        """The environment as it is."""
        return _registry.make(self.named, self.trusted, self.problem.horizon, render_mode)

    def check(self) -> None:
        """Refuse an environment that does not fit the problem, and warn of one that starts elsewhere."""
        with contextlib.closing(self.make()) as env:
            dt = getattr(spaces.own_problem(env) or env.unwrapped, "dt", None)
            if isinstance(dt, numbers.Real) and not math.isclose(dt, self.problem.dt, rel_tol=1e-3):
                raise ScbfError(
                    f"{self.named.id} steps every {dt:g} s, but dt is {self.problem.dt:g}. Write dt = {dt:g}."
                )
            spaces.check_environment(env, self.problem, self.observer if self.named.states else None)
            where, actions, starts = domain(self.problem), ActionMap(env, self.problem), []
            action = actions.shaped(actions.write(nearest_action(self.problem, where.actions.middle)))
            for seed in range(_TRIED_STARTS):
                try:
                    observation, first = env.reset(seed=seed)
                    second = env.step(action)[-1]
                except Exception as error:  # a bad keyword often shows only now, and as anything
                    raise ScbfError(
                        f"{self.named.id} failed on its first step: {_registry.reason(error)}. "
                        "Check keywords in [environment]."
                    ) from error
                for info in (first, second):
                    LayoutReader(env, where.parameters).after_step(info)
                self.observer.check(observation)
                starts.append(self.observer(observation))
        _check_starts(self.named.id, self.problem, np.array(starts))

    def episodes(self, control: Control, count: int, rng: np.random.Generator) -> Iterator[Outcome]:
        """Up to the horizon, in step with each other. One that is over rests at its last safe state."""
        try:
            envs = self._idle.pop()
        except IndexError:
            envs = []
        try:
            envs += [ExternalEnv(weakref.proxy(self)) for _ in range(count - len(envs))]
            x = np.array([env.reset(seed=int(rng.integers(2**31)))[0] for env in envs[:count]])
            running, laid = np.ones(count, dtype=bool), Layouts(domain(self.problem).parameters, count)
            laid.put([env.values for env in envs[:count]])
            while running.any():
                u = nearest_action(self.problem, control(x, laid.values))
                x_next, rewards, (over, failed, ended) = x.copy(), np.zeros(count), np.zeros((3, count), dtype=bool)
                for i in np.flatnonzero(running):
                    x_next[i], rewards[i], terminated, truncated, info = envs[i].apply(u[i])
                    over[i], failed[i], ended[i] = terminated or truncated, info["failed"], info["ended_early"]
                laid.put([env.values for env in envs[:count]])
                yield Outcome(running, x_next, rewards, failed, ended, laid.values)
                running = running & ~over
                x = np.where(running[:, None], x_next, x)
        finally:
            self._idle.append(envs)


class ExternalEnv(gym.Env[Array, Any]):
    """Like an ``SDEEnv``, it observes the state, takes the inputs or the number of a choice, and stops at the horizon.

    Each step's ``info`` says whether it ``failed``, by leaving the safe set, and whether the environment
    ``ended_early``, of its own accord and inside the safe set. It has the parameters' vectors as lists, whose
    lengths may differ within one of Gymnasium's batches.

    Args:
        ends_on_failure: False lets an episode go on outside the safe set, as collecting data needs.
    """

    def __init__(self, plant: ExternalPlant, render_mode: str | None = None, ends_on_failure: bool = True) -> None:
        self.plant, self._env, self._ends_on_failure = plant, plant.make(render_mode), ends_on_failure
        self.problem, self.render_mode = plant.problem, render_mode
        self.observation_space, self.action_space = spaces_of(self.problem)
        self._actions, own = ActionMap(self._env, self.problem), spaces.own_problem(self._env)
        self._layouts = LayoutReader(self._env, domain(self.problem).parameters)
        self.values: Values = {}
        same_states = own and not plant.named.states and list(own.states) == list(self.problem.states)
        self.metadata = {
            "render_modes": ["rgb_array"],
            "resets_to_state": bool(same_states and self._env.metadata.get("resets_to_state")),
        }
        self._check_physics = DivergenceCheck(self._env)
        self._x, self._steps = np.zeros(len(self.problem.states)), 0
        self._intervened = False  # a safety wrapper sets it before each step, for the picture

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        observation, theirs = self._env.reset(seed=seed, options=options or None)
        self._x, self._steps, self._intervened = self.plant.observer(observation), 0, False
        return self._x.copy(), self._read(theirs)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        return self.apply(inputs_of(self.problem, action, 1)[0])

    def apply(self, u: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """A step under inputs that the problem allows."""
        action = self._actions.shaped(self._actions.write(u))
        observation, reward, terminated, truncated, theirs = self._env.step(action)
        self._check_physics()
        info = self._read(theirs)
        self._x = x = self.plant.observer(observation)
        self._steps += 1
        if self.plant.formula is not None:
            reward = self.plant.formula(np.concatenate([x, u]))[0]
        failed = not survives(self.problem, x[None], self._layouts.now)[0]
        early = bool(terminated or truncated) and not failed and self._steps < self.problem.horizon
        terminated = bool(terminated or (failed and self._ends_on_failure))
        info |= {"failed": failed, "ended_early": early}
        info |= {key: theirs[key] for key in ("disturbance", "cost") if key in theirs}
        return x.copy(), float(reward), terminated, bool(truncated), info

    def render(self) -> Any:
        """The environment's own picture, under a caption that says who is in control."""
        from scbf.envs._render import captioned, status

        spec = self._env.spec
        if spec and str(spec.entry_point).startswith(("gymnasium.envs.classic_control.", "gymnasium.envs.box2d.")):
            require("pygame", "render", f"Drawing {spec.id}")
        try:
            frame: Any = self._env.render() if "rgb_array" in self._env.metadata.get("render_modes", ()) else None
        except Exception as error:  # graphics drivers raise anything
            cure = " Set MUJOCO_GL to glfw, egl or osmesa, whichever is installed." if "mujoco" in str(spec) else ""
            raise ScbfError(f"{self.plant.named.id} could not draw: {_registry.reason(error)}.{cure}") from error
        if np.ndim(frame) != 3:
            raise ScbfError(f"{self.plant.named.id} draws no rgb_array. For a plot of its paths, use `scbf run`.")
        return captioned(frame, *status(self.problem, self._x, self._layouts.now[0], self._steps, self._intervened))

    def close(self) -> None:
        self._env.close()

    def _read(self, theirs: dict[str, Any]) -> dict[str, Any]:
        self._layouts.after_step(theirs)
        self.values = values_in(theirs, self._layouts.parameters)
        return {name: value.tolist() for name, value in self.values.items()}


def _check_starts(name: str, problem: Problem, starts: Array) -> None:
    where = domain(problem)
    if len(unsafe := starts[~survives(problem, starts)]):
        raise ScbfError(
            f"{name} can start outside the safe set, at {where.describe(unsafe[0])}. "
            "Check the states' formulas, widen the safe set, or narrow its resets with keywords."
        )
    slack = 1e-6 * np.ptp(where.box, axis=0)
    # An angle is in its range if it is so after any number of turns.
    past = starts - (where.start_box[0] - slack)
    past = np.where(where.wraps, past % np.ptp(where.box, axis=0), past)
    outside = ((past < 0) | (past > np.ptp(where.start_box, axis=0) + 2 * slack)).any(axis=0)
    if seen := [
        f"{where.names[i]} from {starts[:, i].min():.3g} to {starts[:, i].max():.3g}" for i in np.flatnonzero(outside)
    ]:
        warnings.warn(
            f"{name} starts outside [start], with {' and '.join(seen)}. A certificate covers only [start]: widen it.",
            ScbfWarning,
            stacklevel=3,
        )


def _close(batches: list[list[ExternalEnv]]) -> None:
    for envs in batches:
        for env in envs:
            env.close()
