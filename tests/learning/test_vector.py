import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import systems
from scbf.envs import SDEEnv, SDEVectorEnv
from scbf.learning import LearningWrapper, VectorLearningWrapper

MODEL, PROBLEM = systems.scalar(noise=0.1)


@pytest.mark.filterwarnings("error::scbf.core.ScbfWarning")
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("native", [True, False])
def test_the_plants_share_a_learner_and_no_reset_is_taken_for_a_step(mode, native):
    makers = [lambda k=k: gym.wrappers.TimeLimit(SDEEnv(MODEL, PROBLEM), 100 - 7 * k) for k in range(3)]
    plants = (
        SDEVectorEnv(MODEL, PROBLEM, num_envs=3, autoreset_mode=mode)
        if native
        else SyncVectorEnv(makers, autoreset_mode=mode)
    )
    envs, ends, began = VectorLearningWrapper(plants, PROBLEM, seed=0), 0, np.zeros(3, dtype=bool)
    envs.reset()
    certified, fresh, failed = began, np.zeros(3, dtype=int), 0
    for _ in range(1500):  # past the second build
        *_, terminated, truncated, info = envs.step(np.ones((3, 1)))
        assert np.array_equal(info["certified"][fresh <= 0], certified[fresh <= 0])  # it changes between episodes
        certified, ended = info["certified"], terminated | truncated
        ends, failed, fresh = ends + ended.sum(), failed + terminated.sum(), np.where(ended, 2, fresh - 1)
        if mode is AutoresetMode.DISABLED and ended.any():
            envs.reset(options={"reset_mask": ended})
    data = envs.data
    assert certified.all() and failed <= 1 and len(envs.history) == ends
    assert len(data) == sum(episode.steps for episode in envs.history)
    assert np.abs(data.x_next - data.x - 0.1 * MODEL.drift(data.x, data.u)).max() < 5 * 0.1 * 0.1**0.5
    assert data.x.max() > 0.8


def test_ppo_trains_behind_either_twin():
    sb3 = pytest.importorskip("stable_baselines3")
    from scbf.filters.sb3 import BatchedVecEnv, SafetyCallback

    single = LearningWrapper(SDEEnv(MODEL, PROBLEM, reward="x"), PROBLEM, seed=0)
    vector = VectorLearningWrapper(SDEVectorEnv(MODEL, PROBLEM, "x", num_envs=4), PROBLEM, seed=0)
    for wrapper, env in ((single, single), (vector, BatchedVecEnv(vector))):
        sb3.PPO("MlpPolicy", env, n_steps=128, n_epochs=1, seed=0).learn(1500, callback=(safety := SafetyCallback()))
        assert wrapper.history[-1].certified and safety.episodes == len(wrapper.history) and safety.failures <= 1
