"""Environments and problem files with choices and parameters."""

import dataclasses

import numpy as np
import pytest
from conftest import ROOT
from gymnasium.spaces import Discrete
from gymnasium.utils.env_checker import check_env

from scbf.core import Problem, ScbfError
from scbf.core._internal import read_problem_file
from scbf.envs import SDEEnv, SDEVectorEnv, scripted_policy
from scbf.scripts import evaluate

THRUSTERS, OBSTACLES = (ROOT / "examples" / f"{name}.toml" for name in ("thrusters", "obstacles"))
CART, PUCK = read_problem_file(THRUSTERS), read_problem_file(OBSTACLES)


@pytest.mark.parametrize("file", [CART, PUCK], ids=["choices", "parameters"])
def test_gymnasium_accepts_them(file):
    check_env(SDEEnv(file.model, file.problem), skip_render_check=True)


def test_action_k_applies_row_k():
    listed, free = SDEEnv(CART.model, CART.problem), SDEEnv(CART.model, dataclasses.replace(CART.problem, choices=()))
    batch = SDEVectorEnv(CART.model, CART.problem)
    assert listed.action_space == batch.single_action_space == Discrete(3)
    for env in (listed, free, batch):
        env.reset(seed=1)
    for k in (2, 2, 0, 1):
        assert np.array_equal(listed.step(k)[0], x := free.step([k - 1])[0]) and np.array_equal(batch.step([k])[0], [x])
    for wrong in (3, -1, 0.5, np.nan):
        with pytest.raises(ScbfError, match="choices, 0 to 2"):
            listed.step(wrong)


def test_a_policy_gives_the_numbers_of_choices_or_inputs():
    env = SDEEnv(CART.model, CART.problem)
    assert scripted_policy({"thrust": "position"}, CART.problem)([[-0.8, 0], [0.1, 0], [0.9, 0]]).tolist() == [0, 1, 2]
    policies = "push", lambda x: np.full(len(x), 2), lambda x: np.full((len(x), 1), 0.7)
    first, *others = (evaluate(env, None, policy, episodes=20) for policy in policies)
    assert others == [first, first] and first.mean_state["speed"] > 0
    with pytest.raises(ScbfError, match="as integers of shape"):
        evaluate(env, None, lambda x: np.ones((len(x), 1), int), episodes=20)


def test_obstacles_are_scattered_anew_clear_of_the_start_and_then_stand_still():
    problem = dataclasses.replace(PUCK.problem, start={"x": (-1, 1), "y": 0, "vx": 0, "vy": 0})
    envs = SDEVectorEnv(PUCK.model, problem, num_envs=200, layout=6)
    x, info = envs.reset(seed=0)
    assert info["hx"].shape == (200, 6) and len(np.unique(info["hx"])) == 1200 and np.abs(info["hy"]).max() <= 1.2
    assert np.hypot(info["hx"] - x[:, :1], info["hy"] - x[:, 1:2]).min() > 0.3
    assert np.array_equal(envs.step(np.zeros((200, 2)))[-1]["hx"], info["hx"])


def test_an_episode_ends_on_entering_any_obstacle():
    env = SDEEnv(PUCK.model, PUCK.problem, layout={"hx": [1, -1], "hy": [1, 0]})
    env.reset(seed=0, options={"state": [-2, 0, 0, 0]})
    while not (step := env.step([0.5, 0]))[2]:
        assert np.hypot(step[0][0] + 1, step[0][1]) >= 0.25
    assert np.hypot(step[0][0] + 1, step[0][1]) < 0.25
    env.reset(seed=0, options={"state": [-2, 0, 0, 0], "layout": {"hx": [], "hy": []}})
    assert not any(env.step([0.5, 0])[2] for _ in range(60))


def test_the_picture_shows_each_episodes_obstacles():
    env, columns = SDEEnv(PUCK.model, PUCK.problem, render_mode="rgb_array"), []
    for hx in ([-1], [1], []):
        env.reset(seed=0, options={"layout": {"hx": hx, "hy": [0] * len(hx)}})
        columns.append(np.nonzero((env.render() == [0xB9, 0xA8, 0xD6]).all(axis=2))[1])
    assert columns[0].max() < columns[1].min() and len(columns[0]) > 500 and not len(columns[2])


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ({"hx": 0}, "hy has no value"),
        ({"hx": 0, "hy": 0, "hz": 0}, "'hz'"),
        ({"hx": 5, "hy": 0}, "hx is 5, outside"),
        ({"hx": [0, 1], "hy": [0]}, "same length"),
        (-1, "layout"),
    ],
)
def test_a_bad_layout_is_named(layout, message):
    with pytest.raises(ScbfError, match=message):
        SDEEnv(PUCK.model, PUCK.problem, layout=layout)


@pytest.mark.parametrize(
    ("path", "old", "new", "message"),
    [
        (THRUSTERS, "[-1, 0, 1]", "[-1, 0, 2]", "Choice 2 has thrust = 2"),
        (THRUSTERS, "choices =", "layout = 3\nchoices =", "no parameters"),
        (THRUSTERS, "choices =", "entries = 3\nchoices =", r"no \[parameters\]"),
        (THRUSTERS, "[noise]", "[noise]\nchoices = [-1, 1]", "Move it above"),
        (OBSTACLES, "layout = 6", "layout = { hx = [0], hy = [2] }", "hy is 2, outside"),
        (OBSTACLES, "layout = 6", "entries = 0", "entries"),
        (OBSTACLES, "hy = [-1.2, 1.2]", "", "'hy'"),
    ],
)
def test_a_mistake_in_a_file_is_named(path, old, new, message, tmp_path):
    (tmp_path / "bad.toml").write_text(path.read_text().replace(old, new))
    with pytest.raises(ScbfError, match=message):
        Problem.load(tmp_path / "bad.toml")
