"""Gymnasium's wrappers and workers, between a filter or ``collect`` and the plant."""

import contextlib
import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from scbf.core import Model, Problem, ScbfError, ScbfWarning
from scbf.envs import SDEEnv
from scbf.filters import SafetyWrapper, VectorSafetyWrapper, ZeroingFilter
from scbf.identification import collect, collect_replicates

pytestmark = pytest.mark.filterwarnings("error::scbf.core.ScbfWarning")
MODEL = Model.from_equations({"x": "1 + u"}, ["u"], 1e-3)
PROBLEM = Problem({"x": (-20, 20)}, {"u": (-2, 2)}, ["x <= 4"], {"x": 0}, dt=1, horizon=3)


def plant():
    return SDEEnv(MODEL, PROBLEM)


class Scaled(wrappers.NormalizeObservation):
    pass


class Halved(gym.ActionWrapper):
    def action(self, action):
        return action / 2


@pytest.fixture(scope="module")
def shield():
    return ZeroingFilter(MODEL, PROBLEM, 0.5)


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize(
    ("wrap", "outcome"),
    [
        (wrappers.NormalizeObservation, ScbfError),
        (Scaled, ScbfError),
        (lambda env: wrappers.TransformObservation(env, lambda x: 2 * x, None), ScbfWarning),
        (lambda env: wrappers.StickyAction(env, 0.5), ScbfWarning),
        (Halved, ScbfWarning),
    ],
)
def test_a_wrapper_on_any_one_environment_is_noticed(kind, wrap, outcome, shield):
    def second():
        env = wrap(plant())
        env.observation_space = env.unwrapped.observation_space
        return env

    with contextlib.closing(kind([plant, second])) as envs:
        with pytest.raises(outcome, match=f"{type(second()).__name__} changes"):
            VectorSafetyWrapper(envs, shield)
        assert envs.reset(seed=0)[0].shape == (2, 1)


def test_workers_survive_a_spec_that_does_not_pickle_and_a_missing_dt():
    with contextlib.closing(
        AsyncVectorEnv([lambda: wrappers.TransformReward(gym.make("Pendulum-v1"), lambda r: r)])
    ) as envs:
        problem = Problem(dict.fromkeys("csw", (-9, 9)), {"u": (-2, 2)}, ["w <= 8"], dict.fromkeys("csw", 0), 0.05, 9)
        assert len(collect(envs, problem, steps=5, seed=0)) == 5
    with contextlib.closing(AsyncVectorEnv([lambda: gym.make("MountainCarContinuous-v0")])) as envs:
        with pytest.raises(ScbfError, match="dt"):
            collect(envs, steps=5)
        envs.reset()


@pytest.mark.parametrize(
    "make",
    [
        lambda: wrappers.ClipAction(gym.make("Pendulum-v1")),
        lambda: wrappers.vector.ClipAction(gym.make_vec("Pendulum-v1", 2, "sync")),
        lambda: gym.make_vec("Pendulum-v1", 2, "async", wrappers=[wrappers.ClipAction]),
    ],
)
def test_the_limits_behind_clip_action_are_the_true_ones(make):
    with contextlib.closing(make()) as env:
        data = collect(env, steps=100, seed=0)
        assert (data.u.min(), data.u.max()) == (-2, 2)
        with pytest.raises(ScbfError, match="go beyond"):
            collect(env, dataclasses.replace(PROBLEM, inputs={"u": (-3, 3)}), steps=5, state=lambda seen: seen[2:])


def test_an_inner_autoreset_starts_an_episode_as_reset_does():
    model = Model.from_equations({"x": "1 + u"}, ["u"], 1e-3, delay=1)
    shield = ZeroingFilter(model, PROBLEM, 0.5)
    auto, plain = (SafetyWrapper(wrap(SDEEnv(model, PROBLEM)), shield) for wrap in (wrappers.Autoreset, gym.Wrapper))
    auto.reset(seed=0), plain.reset(seed=0)
    for _ in range(5):
        for _ in range(PROBLEM.horizon):
            np.testing.assert_equal(auto.step([2.0]), plain.step([2.0]))
        x, *_, info = auto.step([2.0])
        assert x == plain.reset()[0]
        assert info["feasible"] and not (info["intervened"] or info["cost"] or info["model_mismatch"])


def test_without_shared_memory_no_reset_is_taken_for_a_step(shield):
    with contextlib.closing(AsyncVectorEnv([plant] * 2, shared_memory=False)) as envs:
        wrapped = VectorSafetyWrapper(envs, shield)
        for steps in (3, 7, 3):  # each leaves an episode just ended
            wrapped.reset(seed=0)
            assert not any(wrapped.step(np.zeros((2, 1)))[-1]["model_mismatch"].any() for _ in range(steps))
        data = collect(envs, steps=100, seed=0)
        assert np.allclose(data.x_next - data.x, 1 + data.u, atol=5e-3)  # five standard deviations
        probed = collect_replicates(envs, points=20, replicates=2, seed=0)
        assert np.allclose(probed.rates, 1 + probed.probes[:, None], atol=5e-3)


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_mujoco_that_diverges_is_named(kind, tmp_path, monkeypatch):
    pytest.importorskip("mujoco")
    monkeypatch.chdir(tmp_path)  # MuJoCo writes a log
    problem = Problem({"x": (-1, 1), "v": (-5, 5)}, {"u": (-3, 3)}, ["abs(x) <= 0.9"], {"x": 0, "v": 0}, 0.04, 100)
    shield = ZeroingFilter(Model.from_equations({"x": "v", "v": "8*u"}, ["u"], 0.1), problem)
    with contextlib.closing(kind([lambda: gym.make("InvertedPendulum-v5")] * 2)) as plants:
        envs = VectorSafetyWrapper(plants, shield, lambda seen: seen[::2], watch=False)
        for _ in range(2):
            envs.reset(seed=0)
            envs.step(np.zeros((2, 1)))
            plants.call("set_state", np.zeros(2), np.array([1e12, 0.0]))
            with pytest.raises(ScbfError, match="diverged"):
                envs.step(np.zeros((2, 1)))
