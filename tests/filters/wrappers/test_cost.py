from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorWrapper

from scbf.core import Model, Problem
from scbf.filters import SafetyWrapper, VectorSafetyWrapper, ZeroingFilter
from scbf.identification import collect

PROBLEM = Problem({"x": (-5, 5)}, {"u": (-1, 1)}, safe=["x <= 2.5"], start={"x": 0}, dt=1, horizon=4)


class Costly(gym.Env):
    """x rises by 1 a step whatever the input, so the third step is unsafe. The first and the fourth have a cost."""

    action_space = gym.spaces.Box(-1, 1, (1,), np.float64)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, six=False):
        self.six = six

    def reset(self, *, seed=None, options=None):
        self.x = 0.0
        return np.array([self.x]), {}

    def step(self, action):
        self.x += 1
        cost = {1: 0.375, 4: 0.5}.get(self.x, 0.0)
        if self.six:
            return np.array([self.x]), 1.0, cost, False, self.x == 4, {}
        return np.array([self.x]), 1.0, False, self.x == 4, {"cost": cost} if cost else {}


class Free(Costly):
    def step(self, action):
        return *super().step(action)[:4], {}


class SixValues(VectorWrapper):
    def step(self, actions):
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        return observations, rewards, info.get("cost", np.zeros(2)), terminated, truncated, {}


@pytest.fixture(scope="module")
def shield():
    return ZeroingFilter(Model.from_equations({"x": "u"}, ["u"], {"x": 1}), PROBLEM)


@pytest.mark.parametrize("six", [False, True])
def test_an_environments_own_cost_survives(six, shield):
    env = SafetyWrapper(Costly(six), shield)
    env.reset()
    steps = [env.step([0.0]) for _ in range(4)]
    assert [len(step) for step in steps] == [5 + six] * 4 and steps[-1][-2]
    assert [step[2] if six else step[-1]["cost"] for step in steps] == [0.375, 0, 0, 0.5]
    assert [(step[-1]["cost"], step[-1]["unsafe"]) for step in steps] == [(0.375, 0), (0, 0), (0, 1), (0.5, 1)]


@pytest.mark.parametrize("six", [False, True])
def test_a_vector_environments_own_cost_survives(six, shield):
    envs = SyncVectorEnv([Costly] * 2)
    envs = VectorSafetyWrapper(SixValues(envs) if six else envs, shield)
    envs.reset()
    steps = [envs.step(np.zeros((2, 1))) for _ in range(4)]
    assert [len(step) for step in steps] == [5 + six] * 4
    assert [(step[-1]["cost"][1], step[-1]["unsafe"][1]) for step in steps] == [(0.375, 0), (0, 0), (0, 1), (0.5, 1)]


def test_an_inner_wrappers_cost_is_not_the_environments(shield):
    env = SafetyWrapper(SafetyWrapper(Free(), shield), shield)
    env.reset()
    infos = [env.step([0.0])[-1] for _ in range(3)]
    assert [info["cost"] for info in infos] == [0, 0, 1] and "unsafe" not in infos[-1]


@pytest.mark.parametrize("mode", [AutoresetMode.SAME_STEP, AutoresetMode.NEXT_STEP])
def test_the_callback_counts_failures_and_not_costs(mode, shield):
    pytest.importorskip("stable_baselines3")
    from scbf.filters.sb3 import BatchedVecEnv, SafetyCallback

    env = BatchedVecEnv(VectorSafetyWrapper(SyncVectorEnv([Costly] * 2, autoreset_mode=mode), shield))
    callback, seen = SafetyCallback(), []
    callback.init_callback(SimpleNamespace(get_env=lambda: env, num_timesteps=0))
    env.reset()
    callback.on_training_start({}, {})
    for _ in range(4):
        *_, dones, infos = env.step(np.zeros((2, 1)))
        callback.update_locals({"infos": infos, "dones": dones})
        callback.on_step()
        seen.append((infos[0].get("cost", 0), callback.failures))
    assert seen == [(0.375, 0), (0, 0), (0, 2), (0.5, 2)]


def test_collect_takes_six_values():
    data = collect(Costly(six=True), PROBLEM, steps=40, seed=0)
    assert len(data) == 40 and np.all(data.x_next - data.x == 1)


def test_an_environment_that_has_a_key_of_ours_keeps_its_cost(shield):
    class Chatty(Costly):
        def step(self, action):
            return *super().step(action)[:4], {"cost": 7.0, "intervened": True}

    env = SafetyWrapper(Chatty(), shield)
    env.reset()
    info = env.step([0.0])[-1]
    assert (info["cost"], info["unsafe"], info["intervened"]) == (7, False, False)


class Leaping(Costly):
    """It is unsafe on the second of its 12 steps alone."""

    def step(self, action):
        self.x += 1
        return np.array([4.9 * (self.x == 2)]), 1.0, False, self.x == 12, {}


@pytest.mark.parametrize("repeat", [1, 4])
@pytest.mark.parametrize("batched", [False, True])
def test_the_callback_counts_the_plants_steps_across_calls_and_repeats(repeat, batched, shield):
    sb3 = pytest.importorskip("stable_baselines3")
    from scbf.filters.sb3 import BatchedVecEnv, SafetyCallback

    changed = []

    class Repeated(gym.Wrapper):
        def step(self, action):
            steps = [self.env.step(action) for _ in range(repeat)]
            changed.extend(step[-1]["intervened"] for step in steps)
            return steps[-1]

    env = Repeated(SafetyWrapper(Leaping(), shield, watch=False))
    agent = sb3.PPO("MlpPolicy", BatchedVecEnv(SyncVectorEnv([lambda: env])) if batched else env, 1e-3, 2, 2, 1)
    safety = SafetyCallback()
    for _ in range(12 // repeat):
        agent.learn(2, callback=safety, reset_num_timesteps=False)
    assert (safety.steps, safety.episodes) == (24, 2)
    assert safety.failures == safety.infeasible_steps == 2 and safety.interventions == sum(changed)
