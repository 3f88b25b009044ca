"""One run behind the learning wrapper, and one behind its yardstick."""

import os
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from scbf.filters import RiskFilter, SafetyWrapper
from scbf.identification import collect, identify
from scbf.learning import LearningWrapper
from .plants import PLANTS, Plant, Policy, State

RISK, LAST = 0.01, 30


class Outcome(NamedTuple):
    """Failures are counted here, and not taken from the wrapper."""

    failed: int
    failed_certified: int
    first_certified: int
    """The episodes before the first that was certified."""
    start: float
    progress: float
    """Its mean over the second halves of the last episodes."""
    seconds: float
    """Of processor time, for all fitting and building."""


def learned(name: str, agent: str, fallback: bool, seed: int, episodes: int) -> Outcome:
    plant = PLANTS[name]()
    env = LearningWrapper(plant.env, plant.problem, RISK, plant.fallback if fallback else None, plant.state, seed=seed)
    return _play(env, plant, plant.push if agent == "push" else _flail(plant, seed), episodes)


def yardstick(name: str) -> Outcome:
    """The pushing agent behind a filter from 30,000 collected steps."""
    plant = PLANTS[name]()
    data = collect(plant.env, plant.problem, steps=30_000, seed=0, state=plant.state)
    before = _clock()
    shield = RiskFilter(identify(data), plant.problem, RISK)
    seconds = _clock() - before
    return _play(SafetyWrapper(plant.env, shield, plant.state), plant, plant.push, LAST)._replace(seconds=seconds)


def _flail(plant: Plant, seed: int) -> Policy:
    """Each input jumps between its limits, about every fifth step."""
    rng, limits = np.random.default_rng(seed), np.array(list(plant.problem.inputs.values()))
    sides = np.zeros(len(limits), dtype=int)

    def act(x: State) -> State:
        sides[:] ^= rng.random(len(sides)) < 0.2
        return np.array([limit[side] for limit, side in zip(limits, sides, strict=True)])

    return act


def _play(env: gym.Env[Any, Any], plant: Plant, policy: Policy, episodes: int) -> Outcome:
    failed, certified, paths, seconds = [], [], [], 0.0
    for _ in range(episodes):
        before = _clock()
        x = plant.state(env.reset()[0])
        seconds += _clock() - before
        path, ended = [plant.progress(x)], False
        while not ended:
            seen, _, terminated, truncated, info = env.step(policy(x))
            path.append(plant.progress(x := plant.state(seen)))
            ended = (unsafe := not plant.problem.is_safe(x)) or terminated or truncated
        failed.append(unsafe)
        certified.append(info.get("certified", True))
        paths.append(path)
    halves = [value for path in paths[-LAST:] for value in path[plant.problem.horizon // 2 :]]
    return Outcome(
        sum(failed), int(np.dot(failed, np.array(certified, dtype=int))), [*certified, True].index(True),
        float(np.mean([path[0] for path in paths])), float(np.mean(halves)), seconds,
    )  # fmt: skip


def _clock() -> float:
    """With the processes that train a backup."""
    return sum(os.times()[:4])
