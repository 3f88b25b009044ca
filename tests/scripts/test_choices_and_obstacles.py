"""The commands, on problem files with choices and parameters."""

import gymnasium as gym
import numpy as np
import pytest
from conftest import ROOT
from PIL import Image

from oracles import within_risk
from scbf.core import Problem
from scbf.core._internal import read_problem_file
from scbf.envs import SDEEnv
from scbf.filters import RiskFilter

VALVE = """dt = 0.1
horizon = 30
safe = ["x <= 1"]
choices = [-1, 0.5, 1]
reward = "x"
states = { x = [-4, 1.5] }
inputs = { u = [-1, 1] }
start = { x = 0 }
drift = { x = "u - 0.3*x" }
noise = { x = 0.05 }
"""
OBSTACLES = ROOT / "examples" / "obstacles.toml"


def test_choices_go_through_run_a_saved_filter_and_animate(scbf, tmp_path):
    (tmp_path / "valve.toml").write_text(VALVE)
    plain, *_, filtered = scbf.json("run", "valve.toml", "--steps", 3000, "--episodes", 500, "--out", ".")["results"]
    assert plain["failures"] == 500 and within_risk(filtered["failures"], 500, 0.01) and filtered["intervened"] > 0
    assert RiskFilter.load("filter.npz").allowed([[0.0], [0.95]]).tolist() == [[True] * 3, [True, False, False]]
    assert within_risk(scbf.json("evaluate", "filter.npz", "--policy", "riskiest")["failures"], 1000, 0.01)
    scbf.json("animate", "valve.toml", "--steps", 3000, "--out", "valve.gif")
    assert Image.open("valve.gif").n_frames > 10


def test_a_discrete_agent_is_trained_saved_and_read_back(scbf, tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    from scbf.scripts._agent import load_agent

    (tmp_path / "valve.toml").write_text(VALVE)
    (run,) = scbf.json("train", "valve.toml", "--steps", 1, "--transitions", 3000)["runs"]
    x = np.linspace(-4, 1, 50)[:, None]
    expected = sb3.PPO.load(run["agent"]).predict(x, deterministic=True)[0]
    assert np.array_equal(load_agent(run["agent"], Problem.load("valve.toml"))(x), expected) and run["failures"] <= 2
    status, _, errors = scbf("train", "valve.toml", "--algo", "sac")
    assert status == 2 and "only continuous actions" in errors


def test_a_file_may_name_an_environment_that_gives_the_obstacles(scbf, tmp_path):
    file, text = read_problem_file(OBSTACLES), OBSTACLES.read_text().replace("layout = 6\n", "")
    gym.register("Puck-v0", lambda layout=6: SDEEnv(file.model, file.problem, layout=layout))
    named = text[: text.index("[drift]")] + '[environment]\nid = "Puck-v0"\n' + text[text.index("[policy]") :]
    (tmp_path / "puck.toml").write_text(named)
    try:
        rates = [
            scbf.json("evaluate", path, "--filter", "none", "--episodes", 50)["failure_rate"]
            for path in (OBSTACLES, "puck.toml")
        ]
        (tmp_path / "puck.toml").write_text(named.replace("hx", "cx"))
        status, _, errors = scbf("evaluate", "puck.toml", "--filter", "none")
    finally:
        del gym.registry["Puck-v0"]
    assert rates == pytest.approx([0.75, 0.75], abs=0.24)  # 1 - (1 - 0.5/2.4)**6, to 4 standard errors
    assert status == 2 and "cx is missing" in errors


def test_a_barrier_filter_gets_each_episodes_obstacles(scbf):
    read_problem_file(OBSTACLES).model.save("model.json")
    result = scbf.json("evaluate", OBSTACLES, "--filter", "zeroing", "--model", "model.json", "--episodes", 200)
    assert result["failure_rate"] < 0.4 and result["intervened"] > 0.05 and result["uncertified"] is None
