"""An environment simulates whatever its model has."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from scipy import stats

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import rollout
from scbf.envs import SDEEnv, SDEVectorEnv
from scbf.identification import Transitions, collect

DT, MANY = 0.1, 20_000


def pair(noise=0, edge=1e6, horizon=100, **flaws):
    problem = Problem({"x": (-1e7, 1e7)}, {"u": (-1, 1)}, [f"x <= {edge}"], {"x": 0}, DT, horizon)
    return Model.from_equations({"x": "u"}, ["u"], noise, **flaws), problem


def paths(steps, substeps=1, **flaws):
    envs = SDEVectorEnv(*pair(**flaws), num_envs=MANY, substeps=substeps)
    return np.hstack([envs.reset(seed=0)[0], *(envs.step(np.zeros((MANY, 1)))[0] for _ in range(steps))])


def test_a_flawless_model_draws_its_start_and_one_normal_a_step():
    env, rng = SDEEnv(*pair(noise=1)), np.random.default_rng(3)
    assert env.reset(seed=3)[1] == {}
    rng.random()
    assert np.allclose([env.step([0])[0][0] for _ in range(5)], np.cumsum(DT**0.5 * rng.standard_normal(5)))


@pytest.mark.parametrize("mode", AutoresetMode)
def test_an_action_acts_late_and_never_in_the_next_episode(mode):
    envs = SDEVectorEnv(*pair(edge=0.15, delay=2), num_envs=2, autoreset_mode=mode)
    envs.reset(seed=0)
    seen = [envs.step([[1], [0.1]]) for _ in range(4)]
    assert [step[2][0] for step in seen] == [False, False, False, True]
    if mode is AutoresetMode.DISABLED:
        envs.reset(options={"reset_mask": np.array([True, False])})
    elif mode is AutoresetMode.NEXT_STEP:
        envs.step([[1], [0.1]])
    after = np.array([envs.step([[1], [0.1]])[0][:, 0] for _ in range(3)])
    assert np.allclose(after[:, 0], [0, 0, 0.1]) and np.allclose(np.diff(after[:, 1]), 0.01)


@pytest.mark.parametrize("substeps", [1, 4])
def test_tails_are_students_at_the_same_variance(substeps):
    shocks = paths(1, substeps, noise=2, tails=4)[:, 1] / (2 * DT**0.5)
    assert stats.kstest(shocks, stats.t(4, scale=0.5**0.5).cdf).pvalue > 0.001


def test_a_push_is_stationary_and_fades():
    pushes = np.diff(paths(6, memory={"x": (0.6, 0.5)})) / DT
    assert np.allclose(pushes.std(axis=0), 0.6, rtol=4 / (2 * MANY) ** 0.5)
    assert np.corrcoef(pushes[:, 0], pushes[:, 5])[0, 1] == pytest.approx(np.exp(-1), abs=4 / MANY**0.5)


def test_the_policy_sees_the_sensor_and_failure_goes_by_the_truth():
    assert np.allclose(np.cov(paths(2, sensor={"x": 0.5}).T), 0.25 * np.eye(3), atol=4 * 0.25 * (2 / MANY) ** 0.5)
    model, problem = pair(edge=0.25, sensor={"x": 5})
    env = SDEEnv(model, problem)
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    steps = [env.step([1]) for _ in range(3)]
    assert [step[2] for step in steps] == [False, False, True]
    assert np.allclose([step[4]["true_state"][0] for step in steps], [0.1, 0.2, 0.3])
    seen = []
    run = rollout(model, problem, lambda x: seen.append(x) or x * 0 + 1, np.zeros((50, 1)), np.random.default_rng(0))
    assert [step.failed.sum() for step in run] == [0, 0, 50] and np.std(seen) > 4


def test_a_clock_moves_a_limit():
    model = Model.from_equations({"x": "u", "t": 1}, ["u"])
    problem = Problem({"x": (-2, 2), "t": (0, 2)}, {"u": (-1, 1)}, ["x <= 0.45 - t"], {"x": 0, "t": 0}, DT, 20)
    (env := SDEEnv(model, problem)).reset(seed=0)
    assert [env.step([0])[2] for _ in range(5)] == [False] * 4 + [True]


def test_the_leader_brakes_within_bounds_and_never_reverses():
    envs = gym.make_vec("scbf.envs:scbf/Following-v0", num_envs=50)
    envs.reset(seed=0)
    steps = [envs.step(np.full((50, 1), -1.0)) for _ in range(600)]
    lead, a = np.array([step[0][:, 1] for step in steps]), np.array([step[4]["disturbance"] for step in steps])
    assert (a.min(), a.max()) == (-2.5, 2) and 0 <= lead.min() < 0.3 and 31.7 < lead.max() <= 32
    env = gym.make("scbf/Following-v0", render_mode="rgb_array", disturbance=lambda x, steps, rng: -9.0 * (steps > 0))
    env.reset(seed=0)
    assert np.allclose([env.step(np.float32([0]))[0][1] for _ in range(3)], [15, 14.75, 14.5])
    assert env.render().std() > 10
    with pytest.raises(ScbfError, match="no disturbances"):
        SDEEnv(*pair(), disturbance=lambda x, steps, rng: 0)


@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_collect_records_the_disturbances(mode, tmp_path):
    name = "scbf.envs:scbf/Following-v0"
    env = gym.make_vec(name, num_envs=8, autoreset_mode=mode, horizon=4) if mode else gym.make(name)
    collect(env, steps=2000, seed=0).save(tmp_path / "t.npz")
    data = Transitions.load(tmp_path / "t.npz").split()[0]
    assert data.disturbances == ("a",) and data.d.std() > 1
    assert np.allclose((data.x_next - data.x)[:, 1], DT * data.d[:, 0])
