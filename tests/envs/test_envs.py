import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode

import systems
from scbf.core import ScbfError
from scbf.core._plane import FILTERED
from scbf.envs import SDEEnv, scripted_policy
from scbf.filters import SafetyWrapper, ZeroingFilter

IDS = ["scbf.envs:scbf/ACC-v0", "scbf.envs:scbf/Nonlinear-v0"]


def wrapped(env):
    return SafetyWrapper(env, ZeroingFilter(env.unwrapped.model, env.unwrapped.problem))


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
@pytest.mark.parametrize("name", IDS)
def test_gymnasiums_checker_passes_bare_and_wrapped(name):
    check_env(gym.make(name).unwrapped)
    check_env(wrapped(gym.make(name)))


def test_a_step_without_noise_is_the_euler_step_of_the_stated_physics():
    env = gym.make(IDS[0], noise=0, mass=2000)
    env.reset(seed=0, options={"state": [20, 30]})
    x, reward, *_ = env.step(np.float32([0.5]))
    v = 20 + 0.1 * (2428 - 0.1 - 100 - 100) / 2000
    assert np.allclose([*x, reward], [v, 30 + 0.1 * (13.89 - 20), 1 - ((v - 22) / 22) ** 2])


def test_an_episode_terminates_on_failing_and_is_truncated_at_the_horizon():
    env = gym.make(IDS[0], horizon=2, noise=0)
    env.reset(seed=0)
    assert [env.step(np.float32([0]))[2:4] for _ in range(2)] == [(False, False), (False, True)]
    env.reset(options={"state": [25, 10.1]})
    assert env.step(np.float32([0]))[2:4] == (True, False)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_batched_environment_behaves_like_gymnasiums_own(mode):
    settings = {"num_envs": 3, "noise": 0, "horizon": 45}
    ours = gym.make_vec(IDS[0], autoreset_mode=mode, **settings)
    theirs = gym.make_vec(IDS[0], vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode}, **settings)
    assert np.array_equal(ours.reset(seed=0)[0], theirs.reset(seed=0)[0])
    for _ in range(100):
        a, b = (envs.step(np.float32([[1], [0], [0.9]])) for envs in (ours, theirs))
        assert all(np.allclose(*pair) for pair in zip(a[:4], b[:4], strict=True))
        ended = a[2] | a[3]
        if mode is AutoresetMode.SAME_STEP and ended.any():
            assert np.allclose(*(np.stack(step[4]["final_obs"][ended]) for step in (a, b)))
        if mode is AutoresetMode.DISABLED and ended.any():
            assert np.allclose(*(envs.reset(options={"reset_mask": ended.copy()})[0] for envs in (ours, theirs)))


def test_an_unknown_setting_and_a_nan_action_are_refused():
    with pytest.raises(ScbfError, match="Did you mean 'mass'"):
        gym.make(IDS[0], mas=1)
    env = SDEEnv(*systems.cart())
    env.reset()
    with pytest.raises(ScbfError, match="NaN"):
        env.step([np.nan])


def test_scripted_policies_do_what_their_names_say():
    problem, x = systems.built_in("ACC")[1], [[10, 15], [25, 15]]
    actions = {name: scripted_policy(name, problem)(x).ravel().tolist() for name in ("zero", "push", "cruise")}
    assert actions == {"zero": [0, 0], "push": [1, 1], "cruise": [1, -1]}
    runup = scripted_policy("runup", problem)
    assert [runup(x[0])[0] for _ in range(91)] == [-1] * 30 + [1] * 60 + [-1]
    assert np.array_equal(*(scripted_policy("random", problem, 3)(x) for _ in range(2)))


@pytest.mark.parametrize("name", IDS)
def test_the_picture_shows_when_the_filter_steps_in(name):
    def orange(frame):
        return (frame == list(bytes.fromhex(FILTERED[1:]))).all(axis=-1).sum()

    env = wrapped(gym.make(name, render_mode="rgb_array"))
    env.reset(seed=0)
    before = orange(env.render())
    assert any(env.step(np.float32([1]))[-1]["intervened"] for _ in range(100))
    assert orange(env.render()) > before + 30


def test_a_window_and_a_video_can_be_made(tmp_path):
    pygame = pytest.importorskip("pygame")
    env = gym.make(IDS[0], render_mode="human")
    env.reset(seed=0)
    assert pygame.surfarray.array3d(pygame.display.get_surface()).std() > 10
    env.close()
    env = gym.wrappers.RecordVideo(wrapped(gym.make(IDS[0], render_mode="rgb_array")), str(tmp_path / "videos"))
    env.reset(seed=0)
    for _ in range(5):
        env.step(np.float32([1]))
    env.close()
    assert next(tmp_path.glob("videos/*.mp4")).stat().st_size > 1000
