"""Wrappers read obstacles from info, and say which episodes the certificate covers."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from scbf.core import Model, Problem, ScbfError, ScbfWarning
from scbf.envs import SDEEnv, SDEVectorEnv
from scbf.filters import RiskFilter, SafetyWrapper, VectorSafetyWrapper, ZeroingFilter
from scbf.scripts import evaluate

MODEL = Model.from_equations({"p": "v", "v": "2*u - v"}, ["u"], {"v": 0.02})
PROBLEM = Problem(
    {"p": (-4, 4), "v": (-2.5, 2.5)}, {"u": (-1, 1)}, ["p <= wall"], {"p": 0, "v": 0}, 0.05, 50,
    parameters={"wall": (-1, 3)},
)  # fmt: skip


@functools.cache
def certified():
    return RiskFilter(MODEL, PROBLEM, 0.05, entries=2)


class Sensor(gym.Wrapper):
    """Reports the walls that a function of the step and the position gives, or none of them for ``None``."""

    def __init__(self, walls):
        super().__init__(SDEEnv(MODEL, PROBLEM, layout={"wall": []}))
        self.walls = walls

    def reset(self, **arguments):
        self.steps = 0
        return self.seen(self.env.reset(**arguments)[0])

    def step(self, action):
        self.steps += 1
        x, *rest, _ = self.env.step(action)
        return x, *rest, self.seen(x)[1]

    def seen(self, x):
        walls = self.walls(self.steps, x[0])
        return x, {} if walls is None else {"wall": walls}


def pushed(env):
    """Each step's flag, and the farthest position."""
    env.reset(seed=0)
    steps = [env.step([1.0]) for _ in range(50)]
    return [info["certified"] for *_, info in steps], max(x[0] for x, *_ in steps)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "walls",
    [
        lambda step, p: 1.5,
        lambda step, p: [1.5, 2.5][:: 1 if step % 2 else -1],
        lambda step, p: [1.5] if step > 3 else [],
        lambda step, p: [1.5, 3.0] if step < 20 else [1.5],
        lambda step, p: np.float32(1.51) if step % 2 else 1.51,
    ],
    ids=["still", "in any order", "seen in time", "out of sight", "rounded"],
)
def test_walls_that_stand_still_and_are_seen_in_time_are_certified(walls):
    flags, farthest = pushed(SafetyWrapper(Sensor(walls), certified()))
    assert all(flags) and 0.75 < farthest <= 1.5


@pytest.mark.parametrize(
    ("walls", "cause", "first"),
    [
        (lambda step, p: 1e-4, "begins too near", 1),
        (lambda step, p: [1.0] if step >= 20 else [], "appeared too late", 20),
        (lambda step, p: 2.0 - 0.01 * max(step - 9, 0), "has moved", 10),
        (lambda step, p: [2.0, 2.5, 3.0][: 2 + (step >= 5)], "more entries", 5),
    ],
)
def test_an_episode_is_uncertified_from_the_step_that_breaks_an_assumption(walls, cause, first):
    env = SafetyWrapper(plant := Sensor(walls), certified())
    with pytest.warns(ScbfWarning, match=cause):
        flags, farthest = pushed(env)
    assert flags == [step < first for step in range(1, 51)]
    assert farthest < min(np.ravel(walls(50, 0))) + 0.3  # it still brakes; unfiltered it reaches 3
    plant.walls = lambda step, p: 1.5
    assert all(pushed(env)[0])


@pytest.mark.parametrize(
    ("walls", "message"),
    [
        (None, "wall is missing"),
        (3.5, "wall is 3.5, outside its range of -1 to 3"),
        (np.nan, "wall is NaN"),
        ("far", "parameter wall"),
    ],
)
@pytest.mark.parametrize("step", [0, 2])
def test_a_missing_or_bad_value_is_named_and_the_last_one_never_stands_in(walls, message, step):
    env = SafetyWrapper(Sensor(lambda k, p: walls if k == step else 2.0), ZeroingFilter(MODEL, PROBLEM))
    with pytest.raises(ScbfError, match=message):
        env.reset(seed=0)
        env.step([1.0])
        env.step([1.0])
    with pytest.raises(gym.error.ResetNeeded):
        env.step([1.0])


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_each_copy_has_its_own_walls_and_its_own_flag(mode):
    envs = SDEVectorEnv(MODEL, PROBLEM, num_envs=3, layout={"wall": 2.0}, autoreset_mode=mode)
    envs, layouts = VectorSafetyWrapper(envs, certified()), [{"wall": [1.0, 2.5]}, {"wall": 1e-4}, {"wall": []}]
    with pytest.warns(ScbfWarning, match="too near"):
        envs.reset(seed=0, options={"layout": layouts})
    assert envs.step(np.ones((3, 1)))[-1]["certified"].tolist() == [True, False, True]
    x = np.array([envs.step(np.ones((3, 1)))[0] for _ in range(45)])
    assert x[-1, 0, 0] <= 1 and x[-1, 2, 0] > 2
    infos = [envs.step(np.ones((3, 1)))[-1] for _ in range(60)]
    assert infos[-1]["certified"].all() and not any(info["cost"][[0, 2]].any() for info in infos)


def test_stable_baselines_gets_the_flag_and_new_walls_at_each_reset():
    sb3 = pytest.importorskip("scbf.filters.sb3", exc_type=ScbfError)
    envs = SDEVectorEnv(MODEL, PROBLEM, num_envs=2, layout=lambda x, rng: {"wall": rng.uniform(1, 2)})
    env = sb3.BatchedVecEnv(VectorSafetyWrapper(envs, certified()))
    env.seed(0)
    env.reset()
    infos = [info for _ in range(150) for info in env.step(np.ones((2, 1)))[-1]]
    assert len({float(info["wall"]) for info in infos}) == 6
    assert all(info["certified"] and not info["cost"] for info in infos)


def test_evaluate_counts_the_episodes_that_the_certificate_does_not_cover():
    env = SDEEnv(MODEL, PROBLEM, layout=lambda x, rng: {"wall": -0.1 if rng.random() < 0.25 else 1.5})
    result = evaluate(env, certified(), "push", episodes=400)
    assert result.uncertified == pytest.approx(100, abs=35)  # 4 standard errors
    assert result.uncertified_failures == result.uncertified and result.failures - result.uncertified <= 0.05 * 300
    assert evaluate(env, None, "push", episodes=50).failures == 50
