"""On someone else's environment, the filter guards the state or says that it may not."""

import contextlib
import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from scbf.core import Model, Problem, ScbfError, ScbfWarning
from scbf.filters import SafetyWrapper, VectorSafetyWrapper, ZeroingFilter
from scbf.identification import collect
from scbf.learning import LearningWrapper

pytestmark = pytest.mark.filterwarnings("error::scbf.core.ScbfWarning")
PROBLEM = Problem({"x": (-2, 2), "v": (-2, 2)}, {"u": (-1, 1)}, ["x <= 1"], {"x": 0.5, "v": 0}, dt=0.1, horizon=9)
ONE = np.ones(2)


class Cart(gym.Env):
    observation_space, action_space, dt = gym.spaces.Box(-4, 4, (2,), np.float64), gym.spaces.Box(-1, 1, (1,)), 0.1

    def reset(self, *, seed=None, options=None):
        self.x = np.array([0.5, 0.0])
        return self.x, {}

    def step(self, action):
        self.x = self.x + 0.1 * np.array([self.x[1], action[0]])
        return self.x, 0.0, False, False, {}


class Keyed(Cart):
    def __init__(self, *keys):
        self.observation_space = gym.spaces.Dict({key: gym.spaces.Box(-4, 4, (), np.float64) for key in keys})


class Reversed(gym.ObservationWrapper):
    def observation(self, seen):
        return seen[::-1]


def transformed(function):
    return wrappers.TransformObservation(Cart(), function, None)


def flattened(*keys):
    return wrappers.FlattenObservation(Keyed(*keys))


def rescaled():
    return wrappers.RescaleObservation(Cart(), -ONE, ONE)


def same(seen):
    return seen[:2]


@pytest.fixture(scope="module")
def shield():
    return ZeroingFilter(Model.from_equations({"x": "v", "v": "u"}, ["u"], 0.01), PROBLEM)


@pytest.mark.parametrize("kind", [None, SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize(
    ("make", "state", "outcome", "cause"),
    [
        (lambda: flattened("x", "v"), None, ScbfError, "x is read from 'v'"),
        (lambda: flattened("x", "v"), same, ScbfError, "x is read from 'v'"),
        (lambda: flattened("x", "v"), lambda seen: seen[::-1], None, ""),
        (lambda: flattened("x", "y"), None, None, ""),
        (lambda: flattened("place", "pace"), None, ScbfWarning, "x is read from 'pace'"),
        (rescaled, same, ScbfError, "RescaleObservation changes the scale"),
        (rescaled, lambda seen: 2 * seen, ScbfWarning, "RescaleObservation changes the scale"),
        (rescaled, lambda seen: 4 * seen, None, ""),
        (lambda: wrappers.NormalizeObservation(Cart()), same, ScbfError, "NormalizeObservation changes the scale"),
        (lambda: transformed(lambda seen: seen / 3), same, ScbfWarning, "TransformObservation changes the scale"),
        (lambda: transformed(lambda seen: seen + 0.1), None, ScbfWarning, "TransformObservation changes the scale"),
        (lambda: transformed(lambda seen: [np.arctan2(*seen), np.hypot(*seen)]), None, None, ""),
        (lambda: Reversed(Cart()), None, ScbfWarning, "Reversed changes the order.* x is entry 1"),
        (lambda: Reversed(Cart()), same, ScbfWarning, "Reversed changes the order"),
        (lambda: Reversed(Cart()), lambda seen: seen[::-1], None, ""),
        (lambda: wrappers.DtypeObservation(Cart(), np.float32), None, None, ""),
        (lambda: wrappers.TimeAwareObservation(wrappers.TimeLimit(Cart(), 9)), same, None, ""),
    ],
)
def test_a_wrapper_that_reorders_or_rescales_is_traced(kind, make, state, outcome, cause, shield):
    with contextlib.closing(kind([make]) if kind else make()) as env:
        with pytest.raises(outcome, match=cause) if outcome else contextlib.nullcontext():
            (VectorSafetyWrapper if kind else SafetyWrapper)(env, shield, state)
        if outcome:
            with pytest.raises(outcome, match=cause):
                collect(env, PROBLEM, steps=5, state=state)


def test_a_vector_wrapper_is_traced_too(shield):
    envs = wrappers.vector.TransformObservation(SyncVectorEnv([Cart] * 3), lambda seen: seen[:, ::-1])
    with pytest.raises(ScbfWarning, match="changes the order"):
        VectorSafetyWrapper(envs, shield)
    with pytest.raises(ScbfError, match="x is read from 'v'"):
        VectorSafetyWrapper(wrappers.vector.FlattenObservation(SyncVectorEnv([lambda: Keyed("x", "v")] * 3)), shield)


def test_a_state_that_follows_the_running_statistics_is_taken_and_they_are_left_as_they_were(shield):
    env = wrappers.NormalizeObservation(Cart())
    SafetyWrapper(env, shield, lambda seen: env.obs_rms.mean + np.sqrt(env.obs_rms.var + env.epsilon) * seen)
    assert env.update_running_mean and not env.obs_rms.mean.any() and env.obs_rms.count < 1


def test_the_first_observation_gives_away_a_wrapper_that_cannot_be_traced(shield):
    class Hidden(gym.Wrapper):
        factor = 1

        def reset(self, **options):
            return self.factor * self.env.reset()[0][::-1], {}

    with pytest.raises(ScbfWarning, match=r"outside the problem's start.* order"):
        LearningWrapper(Hidden(Cart()), PROBLEM).reset()
    Hidden.factor = 10
    with pytest.raises(ScbfWarning, match="outside the ranges"):
        SafetyWrapper(Hidden(Cart()), shield).reset()


@pytest.mark.parametrize("kind", [None, SyncVectorEnv, AsyncVectorEnv])
def test_an_environments_own_dt_is_compared_also_behind_a_frame_skip(kind):
    for make, dt in ((Cart, 0.1), (lambda: wrappers.MaxAndSkipObservation(Cart(), 3), 0.3)):
        with contextlib.closing(kind([make]) if kind else make()) as env:
            assert collect(env, steps=3).dt == pytest.approx(dt)
            collect(env, dataclasses.replace(PROBLEM, dt=dt), steps=3)
            with pytest.raises(ScbfWarning, match=f"every {dt} s but the problem every 0.02 s"):
                collect(env, dataclasses.replace(PROBLEM, dt=0.02), steps=3)
