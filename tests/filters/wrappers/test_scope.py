import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from scbf.core import Model, Problem, ScbfWarning
from scbf.filters import RiskFilter, SafetyWrapper, VectorSafetyWrapper


class Foreign(gym.Env):
    """A plant with no ``Problem``. Its episodes take their starts and lengths in turn."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float32)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float32)

    def __init__(self, episodes):
        self.episodes = iter([*episodes, *[(0.1, 5)] * 100])

    def reset(self, *, seed=None, options=None):
        self.x, self.left = next(self.episodes)
        return np.float32([self.x]), {}

    def step(self, action):
        self.x, self.left = self.x + 0.01, self.left - 1
        return np.float32([self.x]), 0.0, False, self.left == 0, {}


@pytest.fixture(scope="module")
def shield():
    problem = Problem({"x": (-1, 1)}, {"u": (-1, 1)}, ["abs(x) <= 0.9"], {"x": (-0.1, 0.1)}, 0.1, 20)
    return RiskFilter(Model.from_equations({"x": "u"}, ["u"], 0.1), problem)


@pytest.mark.parametrize("mode", [None, *AutoresetMode])
@pytest.mark.parametrize(
    ("episodes", "expected"),
    [
        ([(0.1, 20), (-0.1, 7), (0.0, 20)], []),
        ([(0.0, 20), (0.3, 7), (0.5, 7)], ["starts at (x = 0.3)"]),
        ([(0.0, 7), (0.0, 21), (0.0, 25)], ["past the horizon of 20"]),
    ],
)
def test_a_start_or_a_length_outside_the_certificate_gets_one_warning(shield, mode, episodes, expected):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ScbfWarning)
        if mode is None:
            env = SafetyWrapper(Foreign(episodes), shield, watch=False)
        else:
            envs = SyncVectorEnv([lambda: Foreign([]), lambda: Foreign(episodes)], autoreset_mode=mode)
            env = VectorSafetyWrapper(envs, shield, watch=False)
        env.reset()
        for _ in range(70):
            ended = env.step(np.zeros(env.action_space.shape))[3]
            if mode in (None, AutoresetMode.DISABLED) and np.any(ended):
                env.reset(options=mode and {"reset_mask": ended})
    found = [str(each.message) for each in caught if each.category is ScbfWarning]
    assert len(found) == len(expected) and all(part in text for part, text in zip(expected, found, strict=True))
