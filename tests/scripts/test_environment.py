"""The commands on a problem file that names a Gymnasium environment."""

import sys

import gymnasium as gym
import numpy as np
import pytest
from conftest import ROOT

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import FAILED, FILTERED, PATH
from scbf.filters import SafetyWrapper, ZeroingFilter
from scbf.identification import Transitions
from scbf.scripts._system import load_system, opened

PENDULUM = ROOT / "examples" / "inverted_pendulum.toml"
MODULE = '''
import gymnasium as gym
import numpy as np

class Puck(gym.Env):
    """It reports its position in centimetres, in a dictionary, and takes its speeds as a column."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}
    action_space = gym.spaces.Box(-2, 2, (2, 1))
    observation_space = gym.spaces.Dict({"cm": gym.spaces.Box(-np.inf, np.inf, (1, 2), float)})
    dt = 0.1

    def __init__(self, home=9, noise=0, render_mode=None):
        self.home, self.noise, self.render_mode = home, noise, render_mode

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = np.zeros(2)
        return {"cm": 100 * self.at[None]}, {}

    def step(self, action):
        assert action in self.action_space
        self.at += self.dt * action[:, 0] + self.np_random.normal(0, self.noise, 2)
        return {"cm": 100 * self.at[None]}, 2, self.at[0] > self.home, False, {}

    def render(self):
        return np.full((40, 200, 3), int(100 + 50 * self.at[0]), np.uint8)

gym.register("Puck-v0", entry_point=Puck, max_episode_steps=5)
'''
PROBLEM = """
dt = 0.1
horizon = 30
safe = ["x <= 0.95"]
states = { x = [-1.2, 1.2], y = [-4, 4] }
inputs = { east = [-1, 1], north = [-1, 1] }
start = { x = 0, y = 0 }

[environment]
id = "pucks:Puck-v0"
keywords = {}

[environment.states]
y = "obs['cm'][0][-1]/100"
x = "obs['cm'][0, 0]/100"
"""


@pytest.fixture
def puck(tmp_path, monkeypatch):
    """Writes the problem file with some changes, beside its module. Gives the arguments that name them."""
    (tmp_path / "pucks.py").write_text(MODULE)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def write(*changes):
        text = PROBLEM
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "puck.toml").write_text(text)
        return "puck.toml", "--import", "pucks"

    yield write
    sys.modules.pop("pucks", None)
    gym.registry.pop("Puck-v0", None)


@pytest.mark.parametrize(
    ("changes", "policy", "failures", "ended_early", "earned"),
    [
        ((), "east=0,north=5", 0, 0, 2 * 30),
        ((), "push", 60, 0, 2 * 10),
        (("{}", "{ home = 0.45 }"), "push", 0, 60, 2 * 5),
        (("{}", "{ home = 0.95 }"), "push", 60, 0, 2 * 10),
        (("dt =", 'reward = "y + north"\ndt ='), "east=0,north=5", 0, 0, 46.5 + 30),
    ],
)
def test_an_episode_ends_at_the_horizon_the_edge_or_by_itself(
    changes, policy, failures, ended_early, earned, scbf, puck
):
    arguments = "evaluate", *puck(*changes), "--filter", "none", "--policy", policy, "--episodes", 60
    found = scbf.json(*arguments)
    assert (found["episodes"], found["failures"], found["ended_early"]) == (60, failures, ended_early)
    assert found["mean_return"] == pytest.approx(earned)
    assert ("ended by itself" in scbf(*arguments)[1]) == bool(ended_early)


def test_workers_import_the_environment_and_give_the_same_result(scbf, puck):
    arguments = "evaluate", *puck("{}", "{ noise = 0.1 }"), "--filter", "none", "--policy", "random", "--episodes", 170
    alone, shared, other = (scbf.json(*arguments, *more) for more in ([], ["--jobs", 2], ["--seed", 1]))
    assert alone == shared != other
    assert 0 < alone["failures"] < 170


def test_collect_records_the_states_that_the_formulas_give(scbf, puck):
    data = Transitions.load(scbf.json("collect", *puck(), "--steps", 500)["files"][0])
    assert np.allclose(data.x_next - data.x, 0.1 * data.u)
    assert data.x[:, 0].max() > 0.95 and np.abs(data.u).max() == 1


def test_a_baseline_filter_is_learned_from_the_environment_and_holds_it(scbf, puck):
    found = scbf.json("evaluate", *puck(), "--filter", "zeroing", "--steps", 1000, "--episodes", 5)
    assert found["failures"] == 0 and found["mean_state"]["x"] > 0.5


def test_the_environments_own_picture_gets_a_caption_in_the_colour_of_who_is_in_control(scbf, puck):
    system = opened(load_system(puck()[0]), ["pucks"])
    shield = ZeroingFilter(Model.from_equations({"x": "east", "y": "north"}, ["east", "north"]), system.problem)
    bare, held = system.env("rgb_array"), SafetyWrapper(system.env("rgb_array"), shield)
    for env, steps, colour in ((bare, 1, PATH), (held, 10, FILTERED), (bare, 10, FAILED)):
        env.reset(seed=0)
        x = [env.step(np.float32([1, 0]))[0] for _ in range(steps)][-1]
        frame = env.render()
        assert frame[0, 0].tobytes().hex() == colour[1:]
        assert np.allclose(frame[-40:], 100 + 50 * x[0], atol=1)


def test_one_that_cannot_draw_is_refused_before_anything_is_learned(scbf, puck, tmp_path):
    (tmp_path / "pucks.py").write_text(MODULE.replace("return np.full", "np.full"))
    status, _, errors = scbf("animate", *puck(), "--steps", 1)
    assert status == 2 and "draws no rgb_array" in errors


def test_a_registered_system_takes_its_keywords_and_is_still_started_all_over_its_box(scbf, tmp_path):
    boxes = "states = { v = [0, 25], z = [9, 50] }\ninputs = { u = [-1, 1] }\nstart = { v = 10, z = 15 }"
    table = 'environment = { id = "scbf.envs:scbf/ACC-v0", keywords = { lead_speed = 5, noise = 0 } }'
    (tmp_path / "acc.toml").write_text(f'dt = 0.1\nhorizon = 300\nsafe = ["z >= 10"]\n{boxes}\n{table}')
    data = Transitions.load(scbf.json("collect", "acc.toml", "--steps", 300)["files"][0])
    assert np.allclose(data.x_next[:, 1] - data.x[:, 1], 0.1 * (5 - data.x[:, 0]))
    assert np.all(np.ptp(data.x, axis=0) > [24, 38])


@pytest.mark.parametrize(("home", "kind"), [(9, "failures"), (0.15, "ended_early")])
def test_training_tells_failures_from_the_environments_own_endings(home, kind, scbf, puck):
    pytest.importorskip("stable_baselines3")
    arguments = puck("{}", f"{{ home = {home} }}", "0.95", "0.3")
    (run,) = scbf.json("train", *arguments, "--no-filter", "--steps", 2000)["runs"]
    assert run["episodes"] > run[kind] == run["failures"] + run["ended_early"] > 10


def test_a_file_alone_imports_nothing(scbf, puck, tmp_path):
    sys.path.append(str(tmp_path))
    assert list(Problem.load(tmp_path / puck()[0]).states) == ["x", "y"]
    status, _, errors = scbf("collect", "puck.toml")
    assert status == 2 and "--import pucks" in errors
    assert "pucks" not in sys.modules


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("pucks:Puck-v0", "Pendulum-v7", "Did you mean 'Pendulum-v1'"),
        ("pucks:Puck-v0", "gymnasium:Puck-v0", "--import gymnasium"),
        ('id = "pucks:Puck-v0"', "", "Gymnasium id"),
        ("keywords =", "kwargs =", "'id', 'keywords', 'states'"),
        ("{}", "{ hom = 1 }", "unexpected keyword argument 'hom'"),
        ("{}", '{ home = "far" }', "failed on its first step"),
        ("{}", "{ max_episode_steps = 9 }", "horizon sets it"),
        ("dt = 0.1", "dt = 0.05", "Write dt = 0.1"),
        ("dt =", 'drift = { x = "east", y = "north" }\ndt =', "twice"),
        ("pucks:Puck-v0", "FrozenLake-v1", "has no choices"),
        (", north = [-1, 1]", "", "takes 2 inputs"),
        ("north = [-1, 1]", "north = [-3, 1]", "beyond the action space"),
        ("[0, 0]", "[0, 2]", "obs['cm'][0] is an array of shape (2,)"),
        ("[0, 0]", "[0]", "single numbers, as in obs['cm'][0][0]"),
        ("['cm'][0, 0]", "['mm'][0, 0]", "Unknown key 'mm'"),
        ("[0, 0]", "[0, :1]", "only obs takes brackets"),
        ("[0, 0]", "[0, 0].real", "only numbers, names"),
        ("[0, 0]/100", "[0, 0] + print(1)", "Unknown function 'print'"),
        ("[0, 0]/100", "[0, 0] + 1", "can start outside the safe set"),
        ("\"obs['cm'][0, 0]/100\"", "0", "does not read the observation"),
        ("y = \"obs['cm'][0][-1]/100\"", "", "no formula for y"),
        (PROBLEM[PROBLEM.index("[environment.states]") :], "", "dictionary of 'cm'"),
    ],
)
def test_a_mistake_in_an_environment_gets_one_line(old, new, cause, scbf, puck):
    status, output, errors = scbf("collect", *puck(old, new))
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert cause in errors


def test_resets_outside_the_stated_start_get_a_warning(scbf, puck):
    status, _, errors = scbf("collect", *puck("x = 0,", "x = [0.1, 0.2],"), "--steps", 10)
    assert status == 0 and "outside [start], with x from 0 to 0." in errors


def test_a_missing_mujoco_is_named_and_is_not_needed_to_read_the_file(scbf, monkeypatch):
    monkeypatch.setitem(sys.modules, "mujoco", None)
    assert Problem.load(PENDULUM).dt == 0.04
    status, _, errors = scbf("collect", PENDULUM)
    assert status == 2 and "[mujoco]" in errors


def test_the_examples_pilot_balances_mujocos_pole_and_drives_past_the_edge(scbf):
    pytest.importorskip("mujoco")
    found = scbf.json("evaluate", PENDULUM, "--filter", "none", "--episodes", 10)
    assert (found["plant"], found["failures"], found["ended_early"]) == ("InvertedPendulum-v5", 10, 0)
    assert found["mean_state"]["x"] > 0.3


def test_an_environment_may_give_safety_gymnasiums_six_values(puck, scbf, tmp_path):
    arguments = puck()
    (tmp_path / "pucks.py").write_text(MODULE.replace("}, 2, self.at[0]", "}, 2, 0.5, self.at[0]"))
    found = scbf.json("evaluate", *arguments, "--filter", "none", "--policy", "zero", "--episodes", 3)
    assert (found["failures"], found["mean_return"]) == (0, 2 * 30)
    scbf.json("collect", *arguments, "--steps", 50, "--out", "data.npz")
    data = Transitions.load(tmp_path / "data.npz")
    assert np.allclose(data.x_next - data.x, 0.1 * data.u, atol=1e-6)


def test_a_mujoco_simulation_that_diverges_is_not_taken_for_one_at_rest(tmp_path, monkeypatch):
    pytest.importorskip("mujoco")
    monkeypatch.chdir(tmp_path)  # MuJoCo writes a log
    env = opened(load_system(str(PENDULUM)), None).env()
    env.reset(seed=0)
    env.step([0.0])
    env._env.unwrapped.data.qvel[0] = 1e12
    with pytest.raises(ScbfError, match="diverged"):
        env.step([0.0])
