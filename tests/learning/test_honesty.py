"""``info["certified"]`` is true only where the certificate speaks."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest

import systems
from episodes import play
from scbf.core import Model, Problem, ScbfError, ScbfWarning
from scbf.envs import SDEEnv
from scbf.identification import Transitions
from scbf.learning import LearningWrapper, VectorLearningWrapper, _builder

PROBLEM = systems.scalar()[1]


class Line(gym.Env):
    """It goes on after failing, and can be started elsewhere or knocked away."""

    observation_space, action_space = gym.spaces.Box(-99, 99, (1,), np.float64), gym.spaces.Box(-1, 1, (1,))
    start, length, knock = 0.0, 100, None

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.steps = np.array([self.start]), 0
        return self.x, {}

    def step(self, action):
        self.x, self.steps = self.x + 0.1 * (0.3 + action) + 0.063 * self.np_random.standard_normal(), self.steps + 1
        return self.x + 3 * (self.steps == self.knock), 0.0, False, self.steps >= self.length, {}


@pytest.fixture(scope="module")
def data():
    return systems.transitions(systems.scalar(), 6000)


@pytest.fixture
def env(data):
    return LearningWrapper(Line(), PROBLEM, seed=0, data=data)


def test_another_start_and_the_steps_past_the_horizon_are_filtered_and_not_certified(env):
    env.unwrapped.length = 130
    with pytest.warns(ScbfWarning, match="past the horizon"):
        (long,) = play(env, 1)
    env.unwrapped.start = 0.5
    with pytest.warns(ScbfWarning, match="starts at"):
        (moved,) = play(env, 1)
    assert long.column("certified").tolist() == [True] * 100 + [False] * 30 and not moved.column("certified").any()
    assert not moved.column("exploring").any() and 0.5 < moved.x.max() < 1


def test_an_environment_with_a_tighter_safe_set_is_not_certified(data):
    plant = SDEEnv(systems.scalar()[0], dataclasses.replace(PROBLEM, safe=["abs(x) <= 0.9"]))
    with pytest.warns(ScbfWarning, match="tighter"):
        assert not play(LearningWrapper(plant, PROBLEM, data=data), 1)[0].column("certified").any()


def test_failures_that_the_watch_cannot_see_refute_a_certificate_however_long_it_has_held(env, monkeypatch):
    monkeypatch.setattr(_builder, "_GROWN", 50)
    play(env, 40)
    monkeypatch.setattr("scbf.filters._wrappers.watch.Watch.__call__", lambda *_: -1)
    env.unwrapped.knock = 10
    with pytest.warns(ScbfWarning, match="more certified episodes have failed"):
        played = play(env, 3)
    assert played[0].column("certified").tolist() == [True] * 10 + [False] * 90 and env.shield is None
    assert [(episode.failed, episode.certified) for episode in env.history[-3:]] == [(True, True)] * 3


def test_failures_at_the_promised_rate_refute_nothing():
    builder, rng = LearningWrapper(Line(), PROBLEM)._learner.builder, np.random.default_rng(0)
    builder.progress.valid = True
    assert not any(builder.is_refuted(failed) for failed in rng.random(2000) < 0.01)
    assert any(builder.is_refuted(failed) for failed in rng.random(300) < 0.07)


def test_a_withdrawal_is_saved_at_once(data, tmp_path):
    env = LearningWrapper(Line(), PROBLEM, seed=0, data=data, folder=tmp_path)
    env.reset()
    env.unwrapped.knock = 1
    with pytest.warns(ScbfWarning, match="withdraws"):
        env.step([0.0])
    assert LearningWrapper(Line(), PROBLEM, folder=tmp_path).shield is None


def test_steps_after_the_end_are_no_episodes(env):
    play(env, 1)
    infos = [env.step([0.0])[-1] for _ in range(5)]
    assert len(env.history) == 1 and not any(info["certified"] for info in infos)


def test_data_from_elsewhere_certify_nothing_at_the_start():
    rng, wide = np.random.default_rng(0), dataclasses.replace(PROBLEM, states={"x": (-10, 10)}, safe=["abs(x) <= 9"])
    x, u = rng.uniform(5, 8, 3000), rng.uniform(-1, 1, 3000)
    far = Transitions(x, u, x + 0.1 * u + 0.01 * rng.standard_normal(3000), dt=0.1, states=["x"], inputs=["u"])
    assert not play(LearningWrapper(Line(), wide, data=far), 1)[0].column("certified").any()


def test_data_of_a_slightly_other_step_are_refused(data):
    with pytest.raises(ScbfError, match=r"steps last 0\.104"):
        LearningWrapper(Line(), PROBLEM, data=dataclasses.replace(data, dt=1.04 * data.dt))


def test_states_in_another_order_are_noticed_at_the_first_reset():
    states = {"velocity": (-0.07, 0.07), "position": (-1.2, 0.6)}
    problem = Problem(states, {"u": (-1, 1)}, ["position >= -1"], {"position": -0.5, "velocity": 0}, 1, 200)
    with pytest.raises(ScbfError, match="far outside the range of velocity"):
        LearningWrapper(gym.make("MountainCarContinuous-v0"), problem).reset()


def test_a_plant_that_lives_outside_the_box_ends_in_an_error():
    problem = dataclasses.replace(PROBLEM, safe=["x >= -1"], open_edges={"x": "high"})
    env = LearningWrapper(SDEEnv(Model.from_equations({"x": "20 + u"}, ["u"], 0.1), problem), problem, seed=0)
    with pytest.raises(ScbfError, match="nearly always outside"):
        play(env, 100)


def test_a_build_that_is_interrupted_in_a_vector_needs_a_reset(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(_builder, "successor", interrupt)
    envs = VectorLearningWrapper(gym.vector.SyncVectorEnv([Line] * 2), PROBLEM, seed=0)
    envs.reset()
    with pytest.raises(KeyboardInterrupt):
        for _ in range(1000):
            envs.step(np.zeros((2, 1)))
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.zeros((2, 1)))
