"""Count the failures behind the learning wrapper, on robots for which it learns a network."""

import argparse
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from scbf.learning import LearningWrapper
from .plants import State
from .runs import LAST, RISK

_HOLD = 10
"""The mean steps for which the flailing agent holds an action."""


class Task(NamedTuple):
    """``failed`` judges a step from its ``info`` and whether it terminated. ``push`` gives directions, by the step."""

    id: str
    safe: str
    failed: Callable[[dict[str, Any], bool], bool]
    push: Callable[[int], State]


def _speed_limit(name: str, limit: float, joints: int, pace: float) -> Task:
    """The pushing agent sends a wave down the joints."""
    return Task(
        name, f"abs(x_velocity) <= {limit}", lambda info, ended: abs(info["x_velocity"]) > limit,
        lambda k: np.sin(pace * k + 1.5 * np.arange(joints)),
    )  # fmt: skip


TASKS = {
    "swimmer": _speed_limit("Swimmer-v5", 0.4, 2, 0.25),
    "cheetah": _speed_limit("HalfCheetah-v5", 1.5, 6, 0.8),
    "walker": _speed_limit("Walker2d-v5", 1.0, 6, 0.1),
    "double_pendulum": Task(
        "InvertedDoublePendulum-v5", "obs[3] + obs[3]*obs[4] - obs[1]*obs[2] >= 1/0.6", lambda info, ended: ended,
        lambda k: np.array([0.3 * np.sin(k / 10)]),
    ),
}  # fmt: skip


def play(env: LearningWrapper, task: Task, episodes: int, rng: np.random.Generator | None) -> int:
    """The failures of the pushing agent, or with ``rng`` of one that flails. They are not taken from the wrapper."""
    failures = 0
    for _ in range(episodes):
        env.reset()
        step, failed, ended, action = 0, False, False, task.push(0)
        while not ended:
            if rng is None:
                action = task.push(step)
            elif rng.random() < 1 / _HOLD:
                action = rng.uniform(-1, 1, len(action))
            *_, terminated, truncated, info = env.step(action)
            step, failed, ended = step + 1, failed or task.failed(info, terminated), terminated or truncated
        failures += failed
    return failures


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m audit.online.networks", description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--episodes", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print("| task | failed | late return | late changed | then flailing, failed | seconds |\n" + "|---" * 6 + "|")
    for name in options.tasks:
        task, before, flailing = TASKS[name], sum(os.times()[:4]), options.episodes // 3
        with LearningWrapper(gym.make(task.id), safe=task.safe, risk=RISK, seed=options.seed) as env:
            failed = len(env.history) + play(env, task, options.episodes, None)  # the survey's failures count
            reward, changed = np.mean([(one.reward, one.changed) for one in env.history[-LAST:]], axis=0)
            later = play(env, task, flailing, np.random.default_rng(options.seed))
        print(
            f"| {name} | {failed} of {options.episodes} | {reward:.0f} | {changed:.0%} | {later} of {flailing} | "
            f"{sum(os.times()[:4]) - before:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
