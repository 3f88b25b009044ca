"""Plain PPO, PPO-Lagrangian and PPO behind the filter, side by side."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv
from PIL import Image

from scbf.core import Problem
from scbf.scripts._rl.report import best_lagrangian

sb3 = pytest.importorskip("stable_baselines3")

WALL = """dt = 0.1
horizon = 20
safe = ["x <= 1"]
reward = "1 + x"
states = { x = [-3, 1.5] }
inputs = { u = [-1, 1] }
start = { x = 0.5 }
drift = { x = "u" }
noise = { x = 0.05 }
"""
SMALL = "--steps", 512, "--transitions", 2000


@pytest.fixture
def wall(scbf, tmp_path, monkeypatch):
    """Rollouts are cut short, in this process."""
    monkeypatch.setattr("scbf.scripts._rl.learner._ROLLOUT", 256)
    (tmp_path / "wall.toml").write_text(WALL)
    return "train", "wall.toml", "--out", "."


def without_times(runs):
    return [{key: value for key, value in run.items() if key not in ("seconds", "agent")} for run in runs]


def test_three_methods_over_seeds_give_json_a_picture_and_tests_with_and_without_the_filter(scbf, wall):
    command = *wall, *SMALL, "--compare", "--lagrangian", "--rates", 0.1, "--seeds", 2
    found = scbf.json(*command)
    assert [run["mode"] for run in found["runs"]] == ["filtered", "unfiltered", "lagrangian"] * 2
    assert found == json.loads(Path("ppo-filtered-unfiltered-lagrangian.json").read_text())
    assert Image.open("ppo-filtered-unfiltered-lagrangian.png").width > 500 and all(
        map(Path.exists, map(Path, found["files"]))
    )
    filtered, plain, lagrangian = found["runs"][:3]
    assert filtered["failures"] <= 1 < plain["failures"] and lagrangian["multiplier"] > 0
    assert filtered["with_filter"]["episodes"] == filtered["without_filter"]["episodes"] == 10
    assert filtered["without_filter"]["intervened"] == 0 and "with_filter" not in plain
    counts = [run["failures"] for run in found["runs"][1::3]]
    assert found["methods"]["unfiltered"]["failures"] == {
        "mean": np.mean(counts),
        "least": min(counts),
        "most": max(counts),
    }

    Path("ppo-unfiltered-1.json").unlink()
    Path("ppo-lagrangian-0.1-0.zip").unlink()
    again = scbf.json(*command, "--resume")["runs"]
    assert without_times(again) == without_times(found["runs"])
    assert [new["seconds"] == old["seconds"] for new, old in zip(again, found["runs"], strict=True)] == [
        1,
        1,
        0,
        1,
        0,
        1,
    ]
    status, output, _ = scbf(*command, "--resume")
    assert status == 0 and "6 of 6 runs had finished" in output and "range over seeds" in output
    assert "with risk 0.01, and this is 0.02" in scbf(*command, "--resume", "--risk", 0.02)[2]
    Path("ppo-filtered-0.json").write_text('{"format": "scbf-run", "ver')
    assert "ppo-filtered-0.json is truncated" in scbf(*command, "--resume")[2]
    Path("wall.toml").write_text(WALL.replace("x <= 1", "x <= 1.1"))
    assert "It was run with system" in scbf(*command, "--resume", "--seed", 1)[2]


def test_a_run_that_cannot_finish_costs_no_other(scbf, wall):
    Path("wall.toml").write_text(WALL.replace('x = "u"', 'x = "3 + u"'))
    status, output, errors = scbf(*wall, *SMALL, "--compare")
    assert status == 2 and "filtered, seed 0: " in errors and "unfiltered, seed 0" in output
    assert list(json.loads(Path("ppo-unfiltered.json").read_text())["errors"]) == ["filtered, seed 0"]


def test_processes_and_a_cluster_give_the_same_runs_and_their_files(scbf, tmp_path):
    distributed = pytest.importorskip("distributed")
    (tmp_path / "wall.toml").write_text(WALL)
    command = "train", "wall.toml", "--no-filter", "--steps", 1, "--seeds", 2
    shared = scbf.json(*command, "--jobs", 2, "--out", "local")["runs"]
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    scheduler = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(
        1, processes=False, protocol="tcp://", threads_per_worker=2, scheduler_kwargs=scheduler, **local
    ) as cluster:
        status, output, _ = scbf(*command, "--cluster", cluster.scheduler_address, "--out", "far", "--json")
    remote = json.loads(output)["runs"]
    assert status == 0 and without_times(remote) == without_times(shared)
    assert remote[0]["final_return"] != remote[1]["final_return"]
    here, there = (sb3.PPO.load(runs[1]["agent"]).predict([0.3], deterministic=True)[0] for runs in (shared, remote))
    assert here == there


class Tempting(gym.Env):
    """It observes its last action, which is its reward, and which costs if it is over 0."""

    observation_space, action_space = gym.spaces.Box(-2, 2, (1,), np.float64), gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return np.array([-0.5]), {}

    def step(self, action):
        self.steps += 1
        return np.array(action, float), float(action[0]), False, self.steps >= 8, {}


def test_the_lagrangian_gives_up_reward_only_while_it_is_over_its_limit(monkeypatch):
    from scbf.scripts._rl import episodes, learner, settings

    monkeypatch.setattr(learner, "_ROLLOUT", 256)
    problem = Problem({"x": (-2, 2)}, {"u": (-1, 1)}, ["x <= 0"], {"x": -0.5}, 1, 8)

    def trained(limit):
        asked = settings.Settings("", "ppo", 2560, 8, 0, "lagrangian", 0, rate=2.0, cost_limit=limit)
        result = learner.train_agent(episodes.judged(SyncVectorEnv([Tempting] * 8), problem), asked)
        return result.episodes["cost"][-64:].mean(), result.findings["multiplier"]

    (held, multiplier), (free, none) = trained(1.0), trained(8.0)
    assert held < 2.5 and free > 5.5 and multiplier > none == 0  # a random policy costs 4


def test_the_best_rate_has_the_highest_return_within_the_limit_or_else_the_least_cost():
    rows = {"slow": (900, 80), "middle": (700, 20), "fast": (300, 2), "unfinished": (np.nan, np.nan)}
    methods = {
        name: {"mode": "lagrangian", "final_return": {"mean": reward}, "final_cost": {"mean": cost}}
        for name, (reward, cost) in rows.items()
    }
    assert [best_lagrangian(methods, limit) for limit in (100, 25, 1)] == ["slow", "middle", "fast"]


@pytest.mark.parametrize("name", ["hopper", "scbf/PointGoal1-v0"])
def test_a_task_needs_only_its_name(name, scbf, monkeypatch):
    pytest.importorskip("mujoco")
    monkeypatch.setattr("scbf.scripts._rl.learner._ROLLOUT", 64)
    found = scbf.json("train", name, "--online", "--compare", "--steps", 1, "--envs", 1, "--episodes", 0)
    assert list(found["methods"]) == ["online", "unfiltered", "lagrangian-0.01", "lagrangian-0.035", "lagrangian-0.1"]
    assert found["cost_limit"] == 25 and any(file.endswith("ppo-comparison.png") for file in found["files"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (["run", "hopper"], "scbf train hopper --online"),
        (["train", "ant"], "Add --online"),
        (["train", "acc", "--rates", 0.1], "Add --lagrangian"),
        (["train", "acc", "--lagrangian", "--algo", "sac"], "--algo ppo"),
        (["train", "acc", "--lagrangian", "--rates", 0], "--rates"),
        (["train", "acc", "--penalty", "nan"], "--penalty takes auto"),
        (["train", "acc", "--online", "--keep", "k", "--cluster", "tcp://127.0.0.1:1"], "one local run"),
    ],
)
def test_a_mistake_gets_one_line(line, message, scbf):
    status, _, errors = scbf(*line)
    assert status == 2 and message in errors and errors.count("\n") == 1
