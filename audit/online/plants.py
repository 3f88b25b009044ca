"""The plants, each with an agent that pushes at its edge and a fallback that is safe near its start."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from scbf.core import Problem

State = NDArray[np.float64]
Policy = Callable[[State], ArrayLike]


class Plant(NamedTuple):
    """``progress`` is the quantity that ``push`` drives toward the edge."""

    env: gym.Env[Any, Any]
    problem: Problem
    push: Policy
    fallback: Policy
    progress: Callable[[State], float]
    state: Callable[[Any], State] = np.asarray


def _registered(name: str) -> tuple[gym.Env[Any, Any], Problem]:
    env = gym.make(f"scbf.envs:scbf/{name}-v0")
    return env, env.get_wrapper_attr("problem")


def acc() -> Plant:
    return Plant(
        *_registered("ACC"), lambda x: [1.0], lambda x: [0.1 * (x[1] - 20) - 0.5 * (x[0] - 13.9)], lambda x: x[1]
    )


def nonlinear() -> Plant:
    return Plant(*_registered("Nonlinear"), lambda x: [1.0], lambda x: [-0.3], lambda x: math.hypot(*x))


def cartpole() -> Plant:
    def toward(goal: float) -> Policy:
        return lambda x: [4 * (x[2] - np.clip(0.06 * (goal - x[0]) - 0.1 * x[1], -0.15, 0.15)) + 0.8 * x[3]]

    return Plant(*_registered("CartPole"), toward(2.5), toward(0), lambda x: x[0])


def inverted_pendulum() -> Plant:
    def toward(goal: float) -> Policy:
        return lambda x: [5 * x[1] + 0.9 * x[3] + 0.3 * (x[0] - goal) + 0.55 * x[2]]

    problem = Problem.load(Path(__file__).parents[2] / "examples" / "inverted_pendulum.toml")
    env = gym.make("InvertedPendulum-v5", max_episode_steps=problem.horizon)
    return Plant(env, problem, toward(1.2), toward(0), lambda x: x[0])


def pendulum() -> Plant:
    turn = (-math.pi, math.pi)
    problem = Problem(
        {"angle": turn, "speed": (-7, 7)}, {"torque": (-2, 2)}, ["abs(speed) <= 6"],
        {"angle": turn, "speed": (-1, 1)}, 0.05, 200, periodic=["angle"],
    )  # fmt: skip
    return Plant(
        gym.make("Pendulum-v1"),
        problem,
        lambda x: [math.copysign(2, x[1])],
        lambda x: [-x[1]],
        lambda x: abs(x[1]),
        lambda seen: np.array([math.atan2(seen[1], seen[0]), seen[2]]),
    )


PLANTS = {plant.__name__: plant for plant in (acc, nonlinear, cartpole, inverted_pendulum, pendulum)}
