import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import systems
from scbf.filters import SafetyWrapper, VectorSafetyWrapper, ZeroingFilter

ACC = "scbf.envs:scbf/ACC-v0"


@pytest.fixture(scope="module")
def zeroing():
    return ZeroingFilter(*systems.built_in("ACC"))


def test_a_filter_works_in_spawned_processes(acc_filter):
    envs = gym.vector.AsyncVectorEnv([lambda: SafetyWrapper(gym.make(ACC), acc_filter)] * 2, context="spawn")
    try:
        envs.reset(seed=0)
        infos = [envs.step(np.ones((2, 1), np.float32))[-1] for _ in range(80)]
    finally:
        envs.close()
    assert sum(info["intervened"].sum() for info in infos) > 20
    assert {info["cost"].dtype for info in infos} == {np.dtype(float)}


@pytest.mark.filterwarnings("error::scbf.core.ScbfWarning")
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("native", [True, False])
def test_the_vector_wrapper_counts_each_failure_once_in_every_autoreset_mode(mode, native, zeroing):
    options = (
        {"autoreset_mode": mode}
        if native
        else {"vectorization_mode": "sync", "vector_kwargs": {"autoreset_mode": mode}}
    )
    envs = VectorSafetyWrapper(gym.make_vec(ACC, 4, start=(18, 12), **options), zeroing, state=None if native else list)
    envs.reset(seed=0)
    failures = 0
    for _ in range(100):
        *_, terminated, truncated, info = envs.step(np.ones((4, 1), np.float32))
        assert np.array_equal(info["cost"], terminated)
        assert [info[key].dtype for key in ("cost", "intervened", "feasible", "applied_action")] == [
            float,
            bool,
            bool,
            np.float32,
        ]
        failures += terminated.sum()
        if mode is AutoresetMode.DISABLED and (terminated | truncated).any():
            envs.reset(options={"reset_mask": terminated | truncated})
    assert failures > 10
