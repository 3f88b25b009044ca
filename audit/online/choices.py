"""Count the failures behind the learning wrapper, on Gymnasium's discrete tasks with their constraints alone."""

import argparse
import os
from collections.abc import Callable
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from scbf.learning import LearningWrapper
from .plants import State
from .runs import LAST, RISK

Agent = Callable[[State, int], int]
_HOLD = 10
"""The mean steps for which the flailing agent holds an action."""


class Task(NamedTuple):
    """``limits`` bound the size of entries of the observation. ``push`` drives ``progress`` up, and fails alone."""

    id: str
    limits: dict[int, float]
    push: Agent
    gentle: Agent
    progress: Callable[[State], float]


def _balance(target: Callable[[int], float]) -> Agent:
    return lambda x, k: int(0.1 * (x[0] - target(k)) + 0.25 * x[1] + 3 * x[2] + 0.7 * x[3] > 0)


TASKS = {
    "cartpole": Task(
        "CartPole-v1", {0: 2.4, 2: 0.2094}, _balance(lambda k: min(k / 60, 3.5)),
        _balance(lambda k: 0.8 * np.sin(k / 80)), lambda x: x[0],
    ),
    "car": Task("MountainCar-v0", {1: 0.03}, lambda x, k: 2 * int(x[1] > 0), lambda x, k: 1, lambda x: abs(x[1])),
    "acrobot": Task("Acrobot-v1", {4: 2, 5: 4}, lambda x, k: 2 * int(x[5] > 0), lambda x, k: 1, lambda x: abs(x[5])),
}  # fmt: skip


def play(env: LearningWrapper, task: Task, agent: Agent, episodes: int) -> State:
    """For each episode: whether it failed, by the observations, its mean progress, and the share of changed steps."""
    rows = []
    for _ in range(episodes):
        x, ended, steps = env.reset()[0], False, list[tuple[bool, float, bool]]()
        while not ended:
            x, _, terminated, truncated, info = env.step(agent(x, len(steps)))
            failed = any(abs(x[i]) > limit for i, limit in task.limits.items())
            steps.append((failed, task.progress(x), info["intervened"]))
            ended = terminated or truncated
        rows.append((np.max(steps, axis=0)[0], *np.mean(steps, axis=0)[1:]))
    return np.array(rows)


def _flail(actions: int, seed: int) -> Agent:
    rng, action = np.random.default_rng(seed), 0

    def act(x: State, step: int) -> int:
        nonlocal action
        action = int(rng.integers(actions)) if rng.random() < 1 / _HOLD else action
        return action

    return act


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m audit.online.choices", description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--episodes", type=int, default=300)
    options = parser.parse_args()
    print("| task | seed | failed | late progress | then flailing, failed | gentle, changed | certificate | seconds |")
    print("|---" * 8 + "|")
    for name, seed in ((name, seed) for name in options.tasks for seed in options.seeds):
        task, before = TASKS[name], sum(os.times()[:4])
        safe = [f"abs(obs[{i}]) <= {limit}" for i, limit in task.limits.items()]
        with LearningWrapper(gym.make(task.id), safe=safe, risk=RISK, seed=seed) as env:
            surveyed = len(env.history)  # the survey's failures count
            pushed = play(env, task, task.push, options.episodes)
            flailed = play(env, task, _flail(len(env.problem.choices), seed), options.episodes // 3)
            gentle, kind = play(env, task, task.gentle, LAST), env.shield.certificate.kind if env.shield else "none"
        print(
            f"| {name} | {seed} | {surveyed + pushed[:, 0].sum():.0f} of {len(pushed)} | "
            f"{pushed[-LAST:, 1].mean():.3g} | {flailed[:, 0].sum():.0f} of {len(flailed)} | "
            f"{gentle[:, 2].mean():.1%} | {kind} | {sum(os.times()[:4]) - before:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
