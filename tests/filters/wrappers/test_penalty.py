"""What an agent is told of the filter's corrections."""

import gymnasium as gym
import numpy as np
import pytest

from scbf.core import Model, Problem, ScbfError
from scbf.envs import SDEEnv, SDEVectorEnv
from scbf.filters import SafetyWrapper, VectorSafetyWrapper, ZeroingFilter
from scbf.learning import LearningWrapper


def plant(unit=1.0, **more):
    """It moves at u/unit - 1 with no noise, and the filter allows up to 1 - x of that."""
    model = Model.from_equations({"x": f"u/{unit} - 1"}, ["u"])
    problem = Problem({"x": (-5, 2)}, {"u": (0, 2 * unit)}, ["x <= 1"], {"x": 0.75}, 0.1, 20, **more)
    return model, problem


@pytest.mark.parametrize(("unit", "reward"), [(1, 1), (100, 1), (1, -0.02)])
def test_the_automatic_penalty_is_the_same_share_of_the_reward_in_any_units(unit, reward):
    system = plant(unit)
    single = SafetyWrapper(SDEEnv(*system, reward), ZeroingFilter(*system), penalty="auto")
    batch = VectorSafetyWrapper(SDEVectorEnv(*system, reward, num_envs=2), ZeroingFilter(*system), penalty="auto")
    single.reset(seed=0), batch.reset(seed=0)
    price = 0.75**2 * abs(reward)
    _, paid, *_, info = single.step([2.0 * unit])
    assert (paid, info["penalty"]) == pytest.approx((reward - price, price))
    _, paid, *_, info = batch.step([[9.0 * unit], [0.0]])
    assert paid == pytest.approx([reward - price, reward]) and info["penalty"] == pytest.approx([price, 0])


@pytest.mark.parametrize("penalty", [-1, "often", np.nan])
def test_a_bad_penalty_is_refused(penalty):
    with pytest.raises(ScbfError, match="penalty"):
        SafetyWrapper(SDEEnv(*plant()), ZeroingFilter(*plant()), penalty=penalty)


def filled(env, algorithm="SAC"):
    """Each stored step's state, input, reward, and the input that would explain its motion."""
    sb3 = pytest.importorskip("stable_baselines3")
    from scbf.filters.sb3 import SafetyReplayBuffer

    options = {"buffer_size": 500, "learning_starts": 500, "replay_buffer_class": SafetyReplayBuffer, "seed": 0}
    buffer = getattr(sb3, algorithm)("MlpPolicy", env, **options).learn(60).replay_buffer
    x, x_next, action, reward = (
        each[: buffer.pos].ravel()
        for each in (buffer.observations, buffer.next_observations, buffer.actions, buffer.rewards)
    )
    return x, action + (algorithm == "SAC"), reward, 1 + (x_next - x) / 0.1


@pytest.mark.parametrize(("algorithm", "more"), [("SAC", {}), ("DQN", {"choices": [0, 1, 2]})])
def test_each_stored_step_is_what_the_filtered_plant_does_under_the_stored_action(algorithm, more):
    system = plant(**more)
    x, u, reward, moved = filled(SafetyWrapper(SDEEnv(*system), ZeroingFilter(*system), penalty=2), algorithm)
    most = np.floor(2 - x + 1e-9) if more else 2 - x
    assert moved == pytest.approx(np.minimum(u, most), abs=1e-4)
    assert reward == pytest.approx(1 - 2 * (u - moved) ** 2, abs=1e-4)
    assert np.sum(np.abs(u - moved) < 1e-5) == 60 < len(x)


def test_a_proposal_that_a_learning_wrapper_ignored_is_not_stored():
    model, problem = plant()
    x, u, reward, moved = filled(LearningWrapper(SDEEnv(model, problem), problem, seed=0, penalty=2))
    assert len(x) == 60 and moved == pytest.approx(u, abs=1e-4) and reward == pytest.approx(1, abs=1e-5)


def test_the_buffer_refuses_actions_in_other_units_and_an_environment_with_no_filter():
    env = SafetyWrapper(SDEEnv(*plant()), ZeroingFilter(*plant()))
    with pytest.raises(ScbfError, match="agent's units"):
        filled(gym.wrappers.RescaleAction(env, np.float32(-1), np.float32(1)))
    with pytest.raises(ScbfError, match="no filter"):
        filled(env.env)
