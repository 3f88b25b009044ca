import subprocess
import sys

import numpy as np
import pytest
from conftest import ROOT
from PIL import Image

import systems
from oracles import within_risk
from scbf.identification._transitions import follows

BOILER = ROOT / "examples" / "boiler.toml"


def test_the_main_job_runs_without_torch_and_prints_equations_a_table_and_a_figure(tmp_path):
    program = (
        "import sys; sys.modules.update(torch=None, jax=None); from scbf.scripts._cli import main; main(['run', 'acc'])"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stderr == ""
    assert all(
        text in done.stdout
        for text in ("dz/dt = (13.", "no filter", "paper's filter, learned", "risk filter at 1%", "Promise")
    )
    assert Image.open(tmp_path / "scbf-out" / "acc" / "trajectories.png").width > 1000


def test_run_takes_a_problem_file_and_one_seed_gives_one_result(scbf):
    first, again = (scbf.json("run", BOILER, "--risk", 0.05, "--episodes", 300, "--seed", 4) for _ in range(2))
    assert first == again
    assert first["results"][0]["failures"] == 300
    assert within_risk(first["results"][-1]["failures"], 300, 0.05)


def test_the_road_from_a_log_to_an_evaluated_filter(scbf, tmp_path):
    assert scbf.json("collect", BOILER, "--steps", 20_000, "--out", "data.npz")["transitions"] == 20_000
    report = scbf.json("identify", "data.npz", "--out", "model.json")["report"]
    assert report["checks"]["fuel"]["coverage"] == pytest.approx(0.95, abs=0.02)
    (tmp_path / "problem.toml").write_text(BOILER.read_text().partition("# The true system")[0])
    assert scbf.json("build", "model.json", "problem.toml", "--out", "f.npz")["certificate"]["risk"] == 0.01
    for arguments, plant in (
        (["f.npz"], "model itself"),
        (["problem.toml", "--filter", "f.npz"], "model itself"),
        ([BOILER, "--filter", "f.npz"], "true"),
    ):
        found = scbf.json("evaluate", *arguments, "--policy", "riskiest")
        assert plant in found["plant"] and within_risk(found["failures"], 1000, 0.01)


@pytest.mark.parametrize("states", [["--states", "p", "v"], ["--states", "p,v"], ["--states", "p", "--states=v"]])
def test_lists_can_be_written_in_any_usual_way(states, scbf, tmp_path):
    data = systems.transitions(systems.cart(), 9000)
    rows = np.c_[np.cumsum(~follows(data)), data.x, data.u]
    np.savetxt(tmp_path / "$log^$.csv", rows, delimiter=",", header="episode,p,v,u", comments="")
    found = scbf.json(
        "identify", *states, "$log^$.csv", "--inputs", "u", "--dt", 0.05, "--basis", "v, max(p, 0)", "--known", "p=v"
    )
    assert found["model"]["coefficients"]["v"]["u"][0] == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "car"], "Use acc, nonlinear"),
        (["run", "Pendulum-v1"], "with this id under [environment]"),
        (["run", "acc", "--import", "json"], "applies only"),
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
    found = scbf.json("sweep", "nonlinear", "--risks", 0.05, "--episodes", 200)
    assert all(within_risk(each["failures"], 200, 0.05) for each in found["risk_filter"]["0.05"].values())
    assert Image.open(found["files"][0]).width > 500
    found = scbf.json("animate", BOILER)
    assert found["failed"] == {"no filter": True, "risk filter": False}
    assert Image.open(found["files"][0]).n_frames > 50


def test_identify_takes_disturbances_and_declared_flaws(scbf):
    rng, x = np.random.default_rng(0), np.zeros(2000)
    u, wind = rng.uniform(-1, 1, (2, 2000))
    for k in range(2, 1999):
        x[k + 1] = x[k] + 0.1 * (2 * u[k - 2] + wind[k] - x[k]) + 0.02 * rng.standard_normal()
    np.savetxt("log.csv", np.c_[x, u, wind], delimiter=",", header="x,u,wind", comments="")
    command = "identify", "log.csv", "--states", "x", "--inputs", "u", "--disturbances", "wind", "--dt", 0.1
    model = scbf.json(*command, "--tails", 8, "--sensor", "none", "--memory", "x=0.01:2")["model"]
    assert (model["delay"], model["tails"], model["sensor"], model["memory"]) == (2, 8, {}, {"x": [0.01, 2]})
    assert model["coefficients"]["x"]["wind"][0] == pytest.approx(1, abs=0.04)  # five errors
    assert "such as v=0.6:1" in scbf(*command, "--memory", "x=1")[2]
