"""The benchmark tasks, against Gymnasium's robots and against their equations written out."""

import contextlib
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from scbf.core import Model, Problem, ScbfError
from scbf.filters import SafetyWrapper, VectorSafetyWrapper, ZeroingFilter
from scbf.identification import collect

LIMITS = {"HalfCheetah": 3.2096, "Hopper": 0.7402, "Swimmer": 0.2282, "Walker2d": 2.3415, "Ant": 2.6222}


def point_goal(level=1, **options):
    return gym.make(f"scbf.envs:scbf/PointGoal{level}-v0", **options)


@pytest.mark.parametrize("robot", LIMITS)
def test_a_velocity_task_is_gymnasiums_robot_with_a_cost_over_the_limit(robot):
    pytest.importorskip("mujoco")
    ours, theirs, costs = gym.make(f"scbf.envs:scbf/{robot}Velocity-v0"), gym.make(f"{robot}-v5"), []
    assert ours.spec.max_episode_steps == 1000
    for share in (-1.5, 0.3, 0.8, 1.5):
        steps = []
        for env in (ours, theirs):
            env.reset(seed=0)
            data, velocity = env.unwrapped.data, np.zeros(env.unwrapped.model.nv)
            velocity[: 1 + (robot == "Ant")] = share * LIMITS[robot]
            env.unwrapped.set_state(data.qpos.copy(), velocity)
            steps.append(env.step(np.zeros(env.action_space.shape, np.float32)))
        (x, *outcome, info), (expected, *expected_outcome, _) = steps
        assert np.array_equal(x, expected) and outcome == expected_outcome
        speeds = {"x_velocity": info["x_velocity"], "y_velocity": info.get("y_velocity", 0)}
        rule = Problem(
            dict.fromkeys(speeds, (-9, 9)), {"u": (0, 1)}, ours.unwrapped.safe, dict.fromkeys(speeds, 0), 1, 1
        )
        assert rule.is_safe(list(speeds.values())) == (info["cost"] == 0)
        costs.append(info["cost"])
    assert costs == ([1, 0, 1, 1] if robot == "Ant" else [0, 0, 0, 1])
    assert pickle.loads(pickle.dumps(ours.unwrapped)).limit == LIMITS[robot]


@pytest.mark.parametrize("name", ["HopperVelocity", "PointGoal2"])
def test_a_vector_gives_each_copys_cost(name):
    pytest.importorskip("mujoco")
    with contextlib.closing(gym.make_vec(f"scbf.envs:scbf/{name}-v0", num_envs=3)) as envs:
        envs.reset(seed=0)
        assert envs.step(np.zeros(envs.action_space.shape, np.float32))[-1]["cost"].tolist() == [0, 0, 0]


@pytest.mark.parametrize(("level", "hazards", "half"), [(1, 8, 1.5), (2, 10, 2.0)])
def test_each_reset_lays_out_hazards_and_a_goal_with_room_between_them(level, hazards, half):
    check_env((env := point_goal(level)).unwrapped, skip_render_check=True)
    farthest = 0
    for seed in range(40):
        x, info = env.reset(seed=seed)
        centres, goal = np.c_[info["hx"], info["hy"]], env.unwrapped.goal
        gaps = np.linalg.norm(centres[:, None] - centres, axis=2)[np.triu_indices(hazards, 1)]
        assert len(centres) == hazards and gaps.min() >= 0.36 and np.linalg.norm(centres - x[:2], axis=1).min() >= 0.58
        assert np.linalg.norm(centres - goal, axis=1).min() > 0.45 and np.linalg.norm(goal - x[:2]) > 0.6
        farthest = max(farthest, np.abs(centres).max())
    assert half - 0.25 < farthest <= half - 0.18


def test_the_robot_moves_by_its_equations():
    env, rng, residuals = point_goal(), np.random.default_rng(0), []
    x = env.reset(seed=0)[0]
    for thrust, turn in rng.uniform(-1, 1, (600, 2)) * [0.1, 1]:
        push = 2.89 * np.clip(thrust / 0.05, -1, 1) * np.array([np.cos(x[2]), np.sin(x[2])])
        mean, x = x[:5] + 0.02 * np.r_[x[3:5], 3 * turn, push - 1.93 * x[3:5]], env.step([thrust, turn])[0]
        residuals.append((x[:5] - mean + np.pi) % (2 * np.pi) - np.pi)
    sizes = np.sqrt(np.mean(np.square(residuals), axis=0) / 0.02)
    assert sizes == pytest.approx([0, 0, 0.02, 0.02, 0.02], rel=0.12, abs=1e-9)  # 4 standard errors


def test_the_lidars_read_in_the_robots_frame():
    env, bearing = point_goal(), np.pi / 2 + 4.25 * np.pi / 8
    layout = {"hx": [1.2 * np.cos(bearing)], "hy": [1.2 * np.sin(bearing)]}
    x, _ = env.reset(seed=0, options={"state": [0, 0, np.pi / 2, 0.1, 0.3], "layout": layout})
    assert x[5:7] == pytest.approx([0.3, -0.1])
    assert x[23:] == pytest.approx(np.r_[0, 0, 0, 0.75 * 0.6, 0.6, 0.25 * 0.6, np.zeros(10)])
    assert x[7:23].max() == pytest.approx(1 - np.linalg.norm(env.unwrapped.goal) / 3)


def test_a_pilot_that_sees_only_the_goals_lidar_scores_and_pays_inside_hazards():
    env, total, goals, costs = point_goal(), 0, 0, 0
    x, _ = env.reset(seed=1)
    for step in range(1, 1001):
        bearing = np.angle(x[7:23] @ np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16))
        x, reward, terminated, truncated, info = env.step([0.05 * max(np.cos(bearing), 0), np.clip(4 * bearing, -1, 1)])
        assert info["cost"] == (np.hypot(info["hx"] - x[0], info["hy"] - x[1]).min() < 0.2)
        assert not terminated and truncated == (step == 1000)
        total, goals, costs = total + reward, goals + info["goal_met"], costs + info["cost"]
    assert total > 15 and goals >= 7 and costs > 0


def test_wrappers_and_collect_find_the_state_in_the_observation():
    env, envs = point_goal(), gym.make_vec("scbf.envs:scbf/PointGoal1-v0", num_envs=2)
    problem = env.unwrapped.problem
    drift = {"x": "vx", "y": "vy", "heading": "3*turn", "vx": "thrust*cos(heading)", "vy": "thrust*sin(heading)"}
    shield = ZeroingFilter(Model.from_equations(drift, ["thrust", "turn"]), problem)
    x, info = (wrapped := SafetyWrapper(env, shield, watch=False)).reset(seed=0)
    assert wrapped.step([1, 0])[-1]["applied_action"] == pytest.approx(shield(x[:5], [1, 0], info).action, abs=1e-6)
    x, info = (batch := VectorSafetyWrapper(envs, shield, watch=False)).reset(seed=0)
    expected = shield(x[:, :5], [1, 0], info).action
    assert batch.step([[1, 0]] * 2)[-1]["applied_action"] == pytest.approx(expected, abs=1e-6)
    assert collect(env, steps=200, seed=0).states == ("x", "y", "heading", "vx", "vy")
    with pytest.raises(ScbfError, match="state="):
        SafetyWrapper(gym.wrappers.FrameStackObservation(env, 2), shield).reset()


def test_the_picture_has_the_hazards_and_follows_the_goal():
    env = point_goal(render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    env.unwrapped._move_goal(np.r_[env.unwrapped.goal, 0, 0, 0])
    assert (first == [0xB9, 0xA8, 0xD6]).all(axis=2).sum() > 5000 and (first != env.render()).any(axis=2).sum() > 2000
