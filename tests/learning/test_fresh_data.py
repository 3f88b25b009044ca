"""What collection and the learner record is each step's own: its action, its disturbance and its noise."""

import contextlib
import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from episodes import play
from scbf.core import Model, Problem, ScbfError, ScbfWarning
from scbf.filters import SafetyWrapper, ZeroingFilter
from scbf.identification import Transitions, collect
from scbf.identification._internal import replays_noise
from scbf.learning import LearningWrapper, VectorLearningWrapper

pytestmark = pytest.mark.filterwarnings("error::scbf.core.ScbfWarning")
PROBLEM = Problem({"x": (-3, 3)}, {"u": (-1, 1)}, ["abs(x) <= 2"], {"x": 0}, dt=0.1, horizon=20)


class Line(gym.Env):
    """dx = u dt + noise dW. ``seeds`` makes it seed itself, and ``info`` gives a step's from its count and input."""

    observation_space, action_space = gym.spaces.Box(-9, 9, (1,), np.float64), gym.spaces.Box(-1, 1, (1,), np.float64)

    def __init__(self, noise=0.0, seeds=0, info=lambda steps, u: {}):
        self.noise, self.seeds, self.info, self.episodes = noise, seeds, info, 0

    def reset(self, *, seed=None, options=None):
        self.x, self.steps, self.episodes = np.zeros(1), 0, self.episodes + 1
        super().reset(seed=self.episodes % self.seeds if self.seeds else seed)
        return self.x, {}

    def step(self, action):
        self.x, self.steps = self.x + 0.1 * action + self.noise * self.np_random.normal(), self.steps + 1
        return self.x, 0.0, False, self.steps == 20, self.info(self.steps, action)


def noise_of(data, gain=1):
    return (data.x_next - data.x - 0.1 * gain * data.u).ravel()


def repeats(data):
    return np.count_nonzero(np.diff(np.sort(noise_of(data))) < 1e-12)


def learned(env, problem=PROBLEM, episodes=2):
    play(env := LearningWrapper(env, problem, seed=0), episodes)
    return env.data


def narrowly_filtered():
    problem = dataclasses.replace(PROBLEM, safe=["abs(x) <= 0.2"])
    return SafetyWrapper(Line(), ZeroingFilter(Model.from_equations({"x": "u"}, ["u"], 1e-3), problem), watch=False)


@pytest.mark.parametrize("value", [0.5, np.nan, "none"])
def test_an_environments_own_applied_action_is_ignored(value):
    env = Line(info=lambda steps, u: {"applied_action": [value], "proposed_action": u, "intervened": True})
    for data in (collect(env, PROBLEM, steps=40, seed=0), learned(env)):
        assert len(data) == 40 and np.allclose(noise_of(data), 0)


@pytest.mark.parametrize("kind", [None, SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize("limit", [1, 4])
def test_an_inner_filters_actions_are_recorded_in_the_problems_units(kind, limit):
    def make():
        env = narrowly_filtered()
        return env if limit == 1 else gym.wrappers.RescaleAction(env, -4.0, 4.0)

    with contextlib.closing(kind([make] * 2) if kind else make()) as env:
        data = collect(env, dataclasses.replace(PROBLEM, inputs={"u": (-limit, limit)}), steps=100, seed=0)
    assert len(data) == 100 and np.allclose(noise_of(data, 1 / limit), 0, atol=1e-7)


def test_a_learner_that_an_inner_filter_overrides_says_so():
    with pytest.warns(ScbfWarning, match="inside this one has changed"):
        assert np.allclose(noise_of(learned(narrowly_filtered())), 0)


def test_a_step_with_no_reading_of_its_disturbance_is_left_out():
    windy = dataclasses.replace(PROBLEM, disturbances={"wind": (-1, 1)})
    env = Line(info=lambda steps, u: {"disturbance": np.nan if steps == 7 else steps / 100})
    assert len(learned(env, windy)) == 38
    assert set(collect(env, windy, steps=60, seed=0).d.ravel()) == {k / 100 for k in range(1, 21) if k != 7}
    with pytest.raises(ScbfError, match="disturbance"):
        collect(Line(info=lambda steps, u: {"disturbance": np.nan}), windy, steps=60)


def test_a_list_of_infos_is_refused_before_any_step():
    envs = gym.wrappers.vector.DictInfoToList(SyncVectorEnv([Line] * 2))
    for use in (lambda: collect(envs, PROBLEM, steps=5), VectorLearningWrapper(envs, PROBLEM).reset):
        with pytest.raises(ScbfError, match="DictInfoToList"):
            use()
    assert envs.unwrapped.get_attr("steps") == (0, 0)


def test_a_seed_that_has_given_data_is_replaced_also_in_a_later_run(tmp_path):
    def episode():
        env.reset(seed=3)
        for _ in range(20):
            env.step([0.0])

    for _ in range(3):
        env = LearningWrapper(Line(0.02), PROBLEM, seed=0, folder=tmp_path)
        episode()
    with pytest.warns(ScbfWarning, match="seed 3 would repeat"):
        episode()
    assert len(env.data) == 80 and repeats(env.data) == 0


@pytest.mark.parametrize("seeds", [(0, 1), ([5, 5], [6, 6])])
def test_the_seeds_of_a_batch_do_not_overlap(seeds):
    envs = VectorLearningWrapper(SyncVectorEnv([lambda: Line(0.02)] * 2), PROBLEM)
    with pytest.warns(ScbfWarning, match="would repeat"):
        for seed in seeds:
            envs.reset(seed=seed)
            for _ in range(20):
                envs.step(np.zeros((2, 1)))
    assert len(envs.data) == 80 and repeats(envs.data) == 0


@pytest.mark.parametrize("seeds", [1, 3])
def test_an_environment_that_seeds_itself_is_noticed(seeds):
    with pytest.warns(ScbfWarning, match="same noise"):
        assert "same noise" in collect(Line(0.02, seeds), PROBLEM, steps=400, seed=0).notes[0]
    with pytest.warns(ScbfWarning, match="same noise"):
        learned(Line(0.02, seeds), episodes=8)


def test_fresh_noise_and_none_at_all_raise_no_alarm():
    for seed in range(30):
        assert not collect(Line(0.02), PROBLEM, steps=300, seed=seed).notes
    assert not collect(Line(seeds=1), PROBLEM, steps=600, seed=0).notes
    assert not collect(gym.make("Pendulum-v1", max_episode_steps=30), steps=2000, seed=0).notes


def test_a_misfit_under_an_input_that_chatters_raises_no_alarm():
    """It has no noise. What a regression leaves of ``x*u`` repeats along like paths, and changes sign at each step."""
    rng, steps = np.random.default_rng(0), np.arange(100)
    x = 1 + 0.01 * rng.random((32, 1)) + np.sin(steps / 10)
    u = np.where(rng.random(x.shape) < 0.04, -1, 1) * (-1.0) ** steps
    pushes = np.cumsum(x * u, axis=1)
    states = np.stack([x, np.c_[np.zeros(32), pushes[:, :-1]]], axis=2)
    rows = states[:, :-1].reshape(-1, 2), u[:, :-1].reshape(-1, 1), states[:, 1:].reshape(-1, 2)
    assert not replays_noise(Transitions(*rows, dt=0.1, states=["x", "y"], inputs=["u"]))
