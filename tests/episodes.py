"""Drive an environment, and keep what it said."""

from typing import NamedTuple

import numpy as np


class Played(NamedTuple):
    """``x`` has the observation after each step."""

    x: np.ndarray
    infos: list

    def column(self, key):
        return np.array([info[key] for info in self.infos])


def push(x):
    return [1.0]


def play(env, episodes, policy=push):
    played = []
    for _ in range(episodes):
        (x, _), ended, path, infos = env.reset(), False, [], []
        while not ended:
            x, _, terminated, truncated, info = env.step(policy(x))
            ended = terminated or truncated
            path.append(x)
            infos.append(info)
        played.append(Played(np.array(path), infos))
    return played


def failures(played, problem):
    return sum(not problem.is_safe(episode.x).all() for episode in played)
