import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import systems
from scbf.core import Problem
from scbf.filters import SafetyWrapper, VectorSafetyWrapper, ZeroingFilter
from scbf.identification import collect, identify

ACC = "scbf.envs:scbf/ACC-v0"
PENDULUM = Problem(
    {"a": (-math.pi, math.pi), "w": (-7, 7)},
    {"u": (-2, 2)},
    ["abs(w) <= 6"],
    {"a": 0, "w": 0},
    0.05,
    200,
    periodic=["a"],
)


def angle_and_speed(observation):
    return [math.atan2(observation[1], observation[0]), observation[2]]


@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_no_transition_of_a_foreign_environment_spans_a_reset(mode):
    env = gym.make("Pendulum-v1", max_episode_steps=17)
    if mode:
        env = gym.make_vec("Pendulum-v1", 3, "sync", {"autoreset_mode": mode}, max_episode_steps=17)
    data = collect(env, PENDULUM, steps=1500, seed=0, state=angle_and_speed)
    expected = data.x[:, 1] + 0.05 * (15 * np.sin(data.x[:, 0]) + 3 * data.u[:, 0])
    assert len(data) == 1500
    assert np.allclose(data.x_next[:, 1], np.clip(expected, -8, 8), atol=1e-5)


def test_a_noise_free_system_with_a_wrapping_angle_is_learned_exactly():
    model = identify(collect(gym.make("Pendulum-v1"), PENDULUM, steps=4000, seed=0, state=angle_and_speed))
    assert np.allclose(
        model.drift([1.0, 2.0], [1.0]), [2 + 0.05 * (15 * math.sin(1) + 3), 15 * math.sin(1) + 3], atol=1e-4
    )
    assert np.abs(model.noise([1.0, 2.0])).max() < 1e-5


@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_behind_a_filter_the_applied_action_is_recorded(mode):
    model, problem = systems.built_in("ACC", noise=0)
    shield = ZeroingFilter(model, problem)
    env = SafetyWrapper(gym.make(ACC, noise=0), shield)
    if mode:
        env = VectorSafetyWrapper(gym.make_vec(ACC, 8, noise=0, autoreset_mode=mode), shield)
    data = collect(env, steps=3000, seed=0)
    assert np.allclose(data.x_next, data.x + 0.1 * model.drift(data.x, data.u), atol=1e-6)


def test_a_seed_fixes_everything():
    first, again, other = (collect(gym.make(ACC), steps=500, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(np.c_[first.x, first.u, first.x_next], np.c_[again.x, again.u, again.x_next])
    assert not np.array_equal(first.u, other.u)
