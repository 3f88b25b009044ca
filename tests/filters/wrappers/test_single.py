import dataclasses

import gymnasium as gym
import numpy as np
import pytest

import systems
from scbf.core import ScbfError, ScbfWarning
from scbf.envs import SDEEnv
from scbf.filters import SafetyWrapper, ZeroingFilter

ACC, PUSH = "scbf.envs:scbf/ACC-v0", np.float32([1])


@pytest.fixture(scope="module")
def zeroing():
    return ZeroingFilter(*systems.built_in("ACC"))


def test_info_reports_the_step_and_the_agents_buffer_is_untouched(zeroing):
    env, proposal = SafetyWrapper(gym.make(ACC, start=(24, 10.1)), zeroing, penalty=0.5), PUSH.copy()
    env.reset(seed=0)
    x, reward, terminated, _, info = env.step(proposal)
    assert proposal == 1 and terminated
    assert info == {
        "proposed_action": 1,
        "applied_action": -1,
        "intervened": True,
        "feasible": False,
        "cost": 1.0,
        "model_mismatch": False,
        "penalty": 2.0,
    }
    assert reward == pytest.approx(1 - ((x[0] - 22) / 22) ** 2 - 0.5 * 2**2)


def test_the_applied_action_is_in_the_space_even_where_a_limit_is_no_float32():
    model, problem = systems.cart()
    problem = dataclasses.replace(problem, inputs={"u": (-0.1, 0.3)})
    env = SafetyWrapper(SDEEnv(model, problem), ZeroingFilter(model, problem, 5))
    env.reset(seed=0)
    assert not env.step(env.action_space.high)[-1]["intervened"]
    for proposal in np.random.default_rng(0).uniform(-1, 1, (100, 1)):
        assert env.action_space.contains(env.step(proposal)[-1]["applied_action"])


def test_the_spec_makes_the_same_wrapped_environment(acc_filter):
    env = SafetyWrapper(gym.make(ACC), acc_filter, penalty=0.1)
    paths = []
    for each in (env, gym.make(env.spec)):
        each.reset(seed=3)
        paths.append([each.step(PUSH)[1] for _ in range(100)])
        assert isinstance(each, SafetyWrapper)
    assert paths[0] == paths[1]


def test_wrappers_that_change_units_must_go_outside(zeroing):
    with pytest.raises(ScbfError, match="Put it outside"):
        SafetyWrapper(gym.wrappers.NormalizeObservation(gym.make(ACC)), zeroing)
    with pytest.raises(ScbfError, match="Put it outside"):
        SafetyWrapper(gym.wrappers.RescaleAction(gym.make(ACC), np.float32(-2), np.float32(2)), zeroing)
    env = gym.wrappers.NormalizeObservation(SafetyWrapper(gym.make(ACC, noise=0), zeroing))
    env.reset(seed=0)
    assert not any(env.step(PUSH)[2] for _ in range(60))  # with no filter it fails on step 39


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"min_gap": 14}, "tighter"), ({"horizon": 3000}, "3,000 steps"), ({"start": (20, 30)}, "elsewhere")],
)
def test_a_filter_built_for_another_problem_gets_a_warning_and_failures_still_cost(change, cause, acc_filter):
    with pytest.warns(ScbfWarning, match=cause):
        env = SafetyWrapper(gym.make(ACC, **change), acc_filter)
    env.reset(seed=0)
    steps = [env.step(PUSH) for _ in range(60)]
    assert [step[4]["cost"] for step in steps] == [step[2] for step in steps]


def test_an_action_space_that_cannot_be_filtered_is_named(zeroing):
    with pytest.raises(ScbfError, match="2 actions, but the problem has no choices"):
        SafetyWrapper(gym.make("CartPole-v1"), zeroing)
