import gymnasium as gym
import numpy as np
import pytest

from scbf.filters import SafetyWrapper, VectorSafetyWrapper

sb3 = pytest.importorskip("stable_baselines3")
from stable_baselines3.common import env_checker, logger, vec_env  # noqa: E402

from scbf.filters.sb3 import BatchedVecEnv, SafetyCallback  # noqa: E402

ACC = "scbf.envs:scbf/ACC-v0"
pytestmark = pytest.mark.filterwarnings("ignore:.*it starts elsewhere")  # these start near the edge, to be short


def test_stable_baselines_checker_passes(acc_filter):
    env_checker.check_env(gym.make(ACC))
    env_checker.check_env(SafetyWrapper(gym.make(ACC), acc_filter))


@pytest.mark.parametrize("kind", ["dummy", "subprocess", "batched"])
def test_ppo_and_sac_train_behind_the_filter_under_vecnormalize(kind, acc_filter, tmp_path):
    def make():
        return SafetyWrapper(gym.make(ACC, start=(15, 13), horizon=60), acc_filter)

    env = {
        "dummy": lambda: vec_env.DummyVecEnv([make] * 2),
        "subprocess": lambda: vec_env.SubprocVecEnv([make] * 2, start_method="spawn"),
        "batched": lambda: BatchedVecEnv(
            VectorSafetyWrapper(gym.make_vec(ACC, 2, start=(15, 13), horizon=60), acc_filter)
        ),
    }[kind]()
    env = vec_env.VecNormalize(env)
    try:
        for agent in (
            sb3.PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0),
            sb3.SAC("MlpPolicy", env, learning_starts=230, seed=0),
        ):
            agent.set_logger(logger.configure(str(tmp_path), ["csv"]))
            agent.learn(256, callback=(safety := SafetyCallback()))
            assert (safety.steps, safety.episodes, safety.failures) == (256, 4, 0)
            assert 0 < safety.interventions < 200
            assert "safety/intervention_rate" in (tmp_path / "progress.csv").read_text()
    finally:
        env.close()


@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
def test_the_batched_adapter_steps_like_dummyvecenv(mode):
    settings = {"noise": 0, "horizon": 45}
    ours = BatchedVecEnv(gym.make_vec(ACC, 2, autoreset_mode=mode, **settings))
    theirs = vec_env.DummyVecEnv([lambda: gym.make(ACC, **settings)] * 2)
    assert np.allclose(ours.reset(), theirs.reset())
    for _ in range(100):
        a, b = (env.step(np.float32([[1], [0]])) for env in (ours, theirs))
        assert all(np.allclose(*pair) for pair in zip(a[:3], b[:3], strict=True))
        for i in np.flatnonzero(a[2]):
            assert all(
                np.allclose(a[3][i][key], b[3][i][key]) for key in ("terminal_observation", "TimeLimit.truncated")
            )


def test_the_callback_counts_failures_and_infeasible_steps(acc_filter):
    agent = sb3.PPO(
        "MlpPolicy", SafetyWrapper(gym.make(ACC, start=(24, 10.1)), acc_filter), n_steps=64, n_epochs=1, seed=0
    )
    agent.learn(64, callback=(safety := SafetyCallback()))
    assert safety.failures == safety.episodes == safety.infeasible_steps == 64
