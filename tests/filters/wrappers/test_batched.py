"""BatchedVecEnv beside Stable-Baselines3's own DummyVecEnv."""

import contextlib

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import vector

from scbf.core import Model, Problem, ScbfError
from scbf.filters import SafetyWrapper, VectorSafetyWrapper, ZeroingFilter

DummyVecEnv = pytest.importorskip("stable_baselines3.common.vec_env").DummyVecEnv
from scbf.filters.sb3 import BatchedVecEnv  # noqa: E402


class Walk(gym.Env):
    """Ends after ``length`` steps: by a time limit if that is odd."""

    observation_space = gym.spaces.Box(-1000, 1000, (1,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float32)

    def __init__(self, length):
        self.length, self.stride = length, 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.steps = (options or {}).get("first", 0) + self.np_random.random(), 0
        return np.array([self.x]), {"steps": 0, "start": self.x}

    def step(self, action):
        self.x, self.steps = self.x + self.stride * float(action[0]), self.steps + 1
        over, odd = self.steps >= self.length, self.length % 2 == 1
        return np.array([self.x]), self.x, over and not odd, over and odd, {"steps": self.steps, "_own": {"x": self.x}}

    def times(self, factor):
        return factor * self.length


MAKERS = [lambda length=length: Walk(length) for length in (2, 3, 5)]


def assert_alike(ours, theirs):
    for options in ([{"first": 1}, {}, {"first": -2}], {"first": -1}, [{}, {"first": -3}, {}], None):
        for env in (ours, theirs):
            env.seed(7), env.set_options(options)
        results = [[env.reset()] for env in (ours, theirs)]
        for action in np.random.default_rng(0).uniform(-1, 1, (11, 3, 1)).astype(np.float32):
            for env, kept in zip((ours, theirs), results, strict=True):
                kept += [env.step(action), list(env.reset_infos)]
        np.testing.assert_equal(*results)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_it_steps_like_dummyvecenv(kind, mode):
    with contextlib.closing(BatchedVecEnv(kind(MAKERS, copy=False, autoreset_mode=mode))) as ours:
        assert_alike(ours, DummyVecEnv(MAKERS))


@pytest.mark.parametrize("mode", AutoresetMode)
def test_it_steps_like_dummyvecenv_behind_a_filter_with_memory(mode):
    problem = Problem({"x": (-9, 9)}, {"u": (-1, 1)}, ["x <= 1"], {"x": 0}, dt=1, horizon=5)
    shield = ZeroingFilter(Model.from_equations({"x": "u"}, ["u"], 0.1, delay=1), problem, 0.5)
    ours = VectorSafetyWrapper(SyncVectorEnv(MAKERS, autoreset_mode=mode), shield, watch=False)
    theirs = [lambda make=make: SafetyWrapper(make(), shield, watch=False) for make in MAKERS]
    assert_alike(BatchedVecEnv(ours), DummyVecEnv(theirs))


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_attributes_and_methods_are_those_of_each_environment(kind):
    makers = [*MAKERS[:2], lambda: gym.wrappers.TimeLimit(Walk(5), 9)]
    with contextlib.closing(BatchedVecEnv(kind(makers))) as ours:
        results = []
        for env in (ours, DummyVecEnv(makers)):
            env.set_attr("stride", [4])
            with pytest.raises(AttributeError):
                env.get_attr("missing")
            results.append(
                (env.get_attr("length", [2, 0]), env.get_attr("stride"), env.env_method("times", factor=2),
                 env.has_attr("times"), env.has_attr("missing"), env.env_is_wrapped(gym.wrappers.TimeLimit))
            )  # fmt: skip
        assert results[0] == results[1]
        if kind is SyncVectorEnv:
            ours.set_attr("length", 8, indices=1)
            assert ours.env_method("times", 2, indices=[0, 1]) == [4, 16]
        else:
            with pytest.raises(ScbfError, match="Leave indices out"):
                ours.set_attr("length", 8, indices=1)


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_gymnasiums_episode_statistics_are_right(kind):
    with contextlib.closing(BatchedVecEnv(vector.RecordEpisodeStatistics(kind(MAKERS)))) as env:
        env.reset()
        infos = [info for _ in range(6) for info in env.step(np.zeros((3, 1), np.float32))[3]]
    assert [info["episode"]["l"] for info in infos if "episode" in info] == [2, 3, 2, 5, 2, 3]


def test_what_cannot_restart_one_episode_alone_is_refused():
    for wrapper in (vector.NormalizeObservation, vector.NormalizeReward, vector.DictInfoToList):
        with pytest.raises(ScbfError, match=wrapper.__name__):
            BatchedVecEnv(wrapper(SyncVectorEnv(MAKERS)))
    with contextlib.closing(AsyncVectorEnv(MAKERS[:1], shared_memory=False)) as envs:  # noqa: SIM117
        with pytest.raises(ScbfError, match="shared_memory"):
            BatchedVecEnv(envs)
    env = BatchedVecEnv(gym.make_vec("CartPole-v1", 2))
    env.seed(0), env.reset()
    with pytest.raises(ScbfError, match="ignores reset_mask"):
        for step in range(30):
            env.step(np.array([1, step % 2]))


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize("container", [dict, tuple])
def test_dictionaries_and_tuples_of_observations_step_like_dummyvecenv(container, kind, mode):
    def pack(x, sign):
        return {"x": x, "sign": sign} if container is dict else (x, sign)

    space = (gym.spaces.Dict if container is dict else gym.spaces.Tuple)(
        pack(Walk.observation_space, gym.spaces.Discrete(2))
    )
    makers = [
        lambda make=make: gym.wrappers.TransformObservation(make(), lambda x: pack(x, int(x[0] > 0)), space)
        for make in MAKERS
    ]
    with contextlib.closing(BatchedVecEnv(kind(makers, copy=False, autoreset_mode=mode))) as ours:
        assert_alike(ours, DummyVecEnv(makers))
