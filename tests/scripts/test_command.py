import importlib.util
import json
import subprocess
import sys

import numpy as np
import pytest
from conftest import ROOT
from PIL import Image

import systems
from oracles import within_risk

BOILER = ROOT / "examples" / "boiler.toml"


def result(call, *arguments):
    status, output, errors = call(*arguments, "--json")
    assert (status, errors) == (0, "")
    return json.loads(output)


def test_the_main_job_runs_without_torch_and_prints_equations_a_table_and_a_figure(tmp_path):
    program = "import sys; sys.modules['torch'] = None; from scbf.scripts._cli import main; main(['run', 'acc'])"
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stderr == ""
    assert all(
        text in done.stdout
        for text in ("dz/dt = (13.", "no filter", "paper's filter, learned", "risk filter at 1%", "Promise")
    )
    assert Image.open(tmp_path / "scbf-out" / "acc" / "trajectories.png").width > 1000


def test_run_takes_a_problem_file_and_one_seed_gives_one_result(scbf):
    first, again = (result(scbf, "run", BOILER, "--risk", 0.05, "--episodes", 300, "--seed", 4) for _ in range(2))
    assert first == again
    assert first["results"][0]["failures"] == 300
    assert within_risk(first["results"][-1]["failures"], 300, 0.05)


def test_the_road_from_a_log_to_an_evaluated_filter(scbf, tmp_path):
    assert result(scbf, "collect", BOILER, "--steps", 20_000, "--out", "data.npz")["transitions"] == 20_000
    report = result(scbf, "identify", "data.npz", "--out", "model.json")["report"]
    assert report["checks"]["fuel"]["coverage"] == pytest.approx(0.95, abs=0.02)
    (tmp_path / "problem.toml").write_text(BOILER.read_text().partition("# The true system")[0])
    assert result(scbf, "build", "model.json", "problem.toml", "--out", "f.npz")["certificate"]["risk"] == 0.01
    for arguments, plant in (
        (["f.npz"], "model itself"),
        (["problem.toml", "--filter", "f.npz"], "model itself"),
        ([BOILER, "--filter", "f.npz"], "true"),
    ):
        found = result(scbf, "evaluate", *arguments, "--policy", "riskiest")
        assert plant in found["plant"] and within_risk(found["failures"], 1000, 0.01)


@pytest.mark.parametrize("states", [["--states", "p", "v"], ["--states", "p,v"], ["--states", "p", "--states=v"]])
def test_lists_can_be_written_in_any_usual_way(states, scbf, tmp_path):
    data = systems.transitions(systems.cart(), 9000)
    rows = np.c_[np.cumsum(~data._follows), data.x, data.u]
    np.savetxt(tmp_path / "$log^$.csv", rows, delimiter=",", header="episode,p,v,u", comments="")
    found = result(
        scbf,
        "identify",
        *states,
        "$log^$.csv",
        "--inputs",
        "u",
        "--dt",
        0.05,
        "--basis",
        "v, max(p, 0)",
        "--known",
        "p=v",
    )
    assert found["model"]["coefficients"]["v"]["u"][0] == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "car"], "Use acc, nonlinear"),
        (["run", "none.toml"], "missing"),
        (["run", "acc", "--risk", "5"], "between 0 and 1"),
        (["run", "acc", "--risk", "low"], "--risk"),
        (["run", "acc", "--policy", "pushy"], "Did you mean 'push'"),
        (["run", "acc", "--steps", "10"], "too few rows"),
        (["run", "acc", "--out", BOILER], "is a file"),
        (["run"], "SYSTEM"),
        (["fly"], "fly"),
        (["identify", BOILER], "--states"),
        (["identify", BOILER, "--out", BOILER], "overwrite an input"),
        (["build", BOILER, "acc"], "not a model file"),
        (["evaluate", "acc", "--filter", "best"], "Unknown filter"),
        (["evaluate", "acc", "--filter", "none", "--policy", "riskiest"], "risk filter"),
        (["evaluate", "acc", "--filter", "zeroing", "--risk", "0.1"], "applies only"),
        (["build", BOILER, "model.json"], "swapped"),
        (["train", "acc", "--algo", "dqn"], "'ppo', 'sac'"),
        (["bench", "--part", "all"], "Unknown part"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(arguments, cause, scbf, tmp_path):
    status, output, errors = scbf(*arguments, "--json")
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert cause in errors
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("module", "extra", "arguments"),
    [
        ("stable_baselines3", "rl", ["train", "acc"]),
        ("distributed", "cluster", ["evaluate", "acc", "--cluster", "tcp://127.0.0.1:1"]),
        ("cbfpy", "bench", ["bench", "--part", "peers"]),
    ],
)
def test_a_missing_extra_is_named(module, extra, arguments, scbf, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    status, _, errors = scbf(*arguments)
    assert status == 2 and f"[{extra}]" in errors


def test_sweep_and_animate_draw_what_they_measure(scbf):
    found = result(scbf, "sweep", "nonlinear", "--risks", 0.05, "--episodes", 200)
    assert all(within_risk(each["failures"], 200, 0.05) for each in found["risk_filter"]["0.05"].values())
    assert Image.open(found["files"][0]).width > 500
    found = result(scbf, "animate", BOILER)
    assert found["failed"] == {"no filter": True, "risk filter": False}
    assert Image.open(found["files"][0]).n_frames > 50


def test_the_quick_paper_makes_every_table_and_figure(scbf):
    found = result(scbf, "paper", "--quick")
    errors = found["example_1"]["errors"]
    assert sum(errors["10"]) > 3 * sum(errors["100"])
    methods = found["example_1"]["safety"][0]["methods"]
    assert (
        methods["no filter"]["safe"][-1]
        < methods["SCBF, known model"]["safe"][-1]
        < methods["risk filter, 1% in 1 s"]["safe"][-1]
    )
    assert found["example_2"]["safety"][0]["bound"]["value"] is None
    assert len([Image.open(path) for path in found["files"]]) == 4


@pytest.mark.parametrize(("part", "needs", "rows"), [("scaling", "numpy", 10), ("training", "stable_baselines3", 2)])
def test_the_quick_benchmark_runs(part, needs, rows, scbf):
    pytest.importorskip(needs)
    assert len(result(scbf, "bench", "--quick", "--part", part)[part]) == rows


def test_the_benchmark_agrees_with_cbfpy_before_it_times_it():
    if not importlib.util.find_spec("cbfpy"):
        pytest.skip("needs the bench extra")
    command = [sys.executable, "-m", "scbf.scripts", "bench", "--quick", "--part", "peers", "--json"]
    rows = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["peers"]
    assert len(rows) == 9 and rows[0]["difference"] < 1e-6


@pytest.mark.parametrize(("algo", "steps"), [("ppo", 4000), ("sac", 400)])
def test_a_trained_agent_is_saved_whole_and_can_be_evaluated(algo, steps, scbf):
    sb3 = pytest.importorskip("stable_baselines3")
    from scbf.scripts._agent import load_agent

    runs = result(
        scbf,
        "train",
        "scbf/Nonlinear-v0",
        "--algo",
        algo,
        "--steps",
        steps,
        "--compare",
        "--envs",
        1 if algo == "sac" else 8,
    )["runs"]
    assert within_risk(runs[0]["failures"], runs[0]["episodes"], 0.01)
    path, problem = runs[0]["agent"], systems.named("Nonlinear")[1]
    x = problem._draw_safe(np.random.default_rng(0), 50)
    assert np.allclose(
        load_agent(path, problem)(x), getattr(sb3, algo.upper()).load(path).predict(x, deterministic=True)[0], atol=1e-5
    )
    found = result(
        scbf, "evaluate", "nonlinear", "--agent", path, "--filter", path.replace(".zip", ".npz"), "--episodes", 100
    )
    assert within_risk(found["failures"], 100, 0.01)


@pytest.mark.parametrize("algo", ["PPO", "SAC"])
def test_a_saved_agent_acts_on_raw_states_as_it_did_on_normalised_ones(algo, tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    from scbf.envs import SDEEnv
    from scbf.scripts._agent import load_agent, save_agent

    model, problem = systems.boiler()
    learner, (mean, spread) = (
        getattr(sb3, algo)("MlpPolicy", SDEEnv(model, problem), seed=0),
        np.array([[3e5, 0.1], [1e5, 0.05]]),
    )
    x = problem._draw_safe(np.random.default_rng(0), 50)
    expected = learner.predict((x - mean) / spread, deterministic=True)[0]
    save_agent(tmp_path / "a.zip", learner, mean, spread)
    assert np.allclose(load_agent(tmp_path / "a.zip", problem)(x), expected, atol=1e-6)
