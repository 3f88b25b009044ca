import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from scbf.core import Problem, ScbfError
from scbf.identification import collect

VALVE = Problem({"x": (-9, 9)}, {"u": (-1, 2)}, ["x <= 8"], {"x": 0}, 0.1, 20, choices=[2, -1, 0.5])


class Echo(gym.Env):
    """Its next state is the action that it was given."""

    dt = 0.1

    def __init__(self, space):
        self.action_space, self.observation_space = space, Box(-9, 9, (int(np.prod(space.shape)),))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(self.observation_space.shape, np.float32), {}

    def step(self, action):
        assert self.action_space.contains(action)
        return np.ravel(action).astype(np.float32), 0.0, False, self.np_random.random() < 0.05, {}


@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_an_action_is_recorded_as_its_row_of_the_choices(mode):
    env = Echo(Discrete(3, start=-1))
    if mode:
        env = SyncVectorEnv([lambda: Echo(Discrete(3, start=-1))] * 3, autoreset_mode=mode)
    data = collect(env, VALVE, steps=400, seed=0)
    assert set(zip(data.x_next[:, 0], data.u[:, 0], strict=True)) == {(-1, 2), (0, -1), (1, 0.5)}


@pytest.mark.parametrize(
    ("space", "names", "action_of"),
    [
        (Discrete(2), ["action_0"], lambda u: u),
        (Discrete(9), [f"action_is_{k}" for k in range(1, 9)], lambda u: u @ np.arange(1, 9)[:, None]),
        (MultiBinary(2), ["action_0", "action_1"], lambda u: u),
        (
            MultiDiscrete([3, 2], start=[1, 0]),
            ["action_0_is_2", "action_0_is_3", "action_1"],
            lambda u: u @ [[1, 0], [2, 0], [0, 1]] + [1, 0],
        ),
    ],
)
def test_with_no_problem_actions_are_indicators_and_each_is_tried(space, names, action_of):
    data = collect(Echo(space), steps=1000, seed=0)
    assert list(data.inputs) == names and np.array_equal(action_of(data.u), data.x_next)
    counts = np.unique(data.u, axis=0, return_counts=True)[1]
    assert len(counts) == np.prod(getattr(space, "nvec", space.n if isinstance(space, Discrete) else 4))
    assert counts.min() > 0.45 * counts.mean()


def test_a_box_gets_only_the_problems_choices():
    assert set(collect(Echo(Box(-1, 2)), VALVE, steps=100, seed=0).x_next[:, 0]) == {2, -1, 0.5}


def test_a_problem_needs_a_choice_for_each_action():
    with pytest.raises(ScbfError, match="has 3 actions, but the problem has no choices"):
        collect(Echo(Discrete(3)), dataclasses.replace(VALVE, choices=()), steps=10)
