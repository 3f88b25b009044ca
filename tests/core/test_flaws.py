"""Disturbances, delay, sensors, tails and memory, as they are written down and stored."""

import dataclasses
import pickle

import numpy as np
import pytest

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import as_inputs, check_pair, compile_tape, domain, read_problem_file, revised
from scbf.core._symbolic import sde

DRIFT = {"p": "v + p*wind", "v": "2*u - v + 3*wind"}
FLAWS = {"delay": 2, "sensor": {"p": 0.1}, "tails": 5.0, "memory": {"v": (0.6, 1.5)}}
PROBLEM = Problem(
    {"p": (-2, 2), "v": (-3, 3)}, {"u": (-1, 1)}, ["p <= 1"], {"p": 0, "v": 0}, 0.1, 50, disturbances={"wind": (-1, 2)}
)


def written(**changes):
    return Model.from_equations(**{"drift": DRIFT, "inputs": ["u"], "noise": 0.1, "disturbances": ["wind"], **changes})


def test_a_disturbance_enters_the_drift_and_is_otherwise_0():
    model, x = written(), np.array([2.0, 1.0])
    assert model.drift(x, [1], [[0.5], [0]]).tolist() == [[2, 2.5], [1, 1]]
    assert model.drift(x, [1]).tolist() == [1, 1]
    assert as_inputs(model).drift(x, [1, 0.5]).tolist() == [2, 2.5]
    assert compile_tape([e for row in sde(model).equations.f_and_g for e in row], model.states)(x).tolist() == [
        1,
        0,
        -1,
        2,
    ]
    assert sde(model).disturbance_tape(x).tolist() == [2, 3]
    assert domain(PROBLEM).disturbance_box.tolist() == [[-1], [2]]


def test_flaws_are_printed_and_survive_a_file_and_a_pickle(tmp_path):
    (model := written(**FLAWS)).save(tmp_path / "m.json")
    for again in (Model.load(tmp_path / "m.json"), pickle.loads(pickle.dumps(model))):
        assert {name: getattr(again, name) for name in FLAWS} == FLAWS and again.disturbances == ("wind",)
    for words in (
        "Delay: 2 steps",
        "on p: 0.1",
        "5 degrees",
        "dv/dt: 0.6, with a correlation time of 1.5 s",
        "Disturbances: wind",
    ):
        assert words in str(model)
    assert not sde(written()).flaws.any
    assert sde(written(tails=4)).flaws.any and not sde(written(tails=4)).flaws.needs_loop


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"drift": {"p": "v", "v": "u*wind"}}, "not affine in the disturbance wind"),
        ({"drift": {"p": "v", "v": "u + wind**2"}}, "not affine in the disturbance wind"),
        ({"noise": {"v": "wind"}}, "noise depends on a disturbance"),
        ({"disturbances": ["wind", "u"]}, "used twice"),
        ({"delay": 0.5}, "whole number"),
        ({"sensor": 0.5}, "must be a dictionary"),
        ({"sensor": {"q": 1}}, "Unknown state 'q' in sensor"),
        ({"sensor": {"p": -1}}, "cannot be negative"),
        ({"tails": 2}, "no variance"),
        ({"memory": {"v": 0.5}}, "must be a pair"),
        ({"memory": {"v": (0.5, 0)}}, "correlation time of the noise on v must be above 0"),
    ],
)
def test_a_mistake_is_named(changes, words):
    with pytest.raises(ScbfError, match=words):
        written(**changes)


def test_a_problem_must_bound_the_models_disturbances_and_constrain_none():
    with pytest.raises(ScbfError, match=r"disturbances are \(wind\) but the problem's are \(none\)"):
        check_pair(written(), dataclasses.replace(PROBLEM, disturbances={}))
    with pytest.raises(ScbfError, match="states alone"):
        dataclasses.replace(PROBLEM, safe=["p + wind <= 1"])


@pytest.mark.parametrize(
    ("learned_at", "dt", "delay", "words"),
    [(100, 0.1, 0, "time_unit"), (1e-4, 0.1, 0, "time_unit"), (0.05, 0.1, 1, "delay"), (0.1, 6, 0, "responds")],
)
def test_a_step_that_makes_no_sense_beside_the_models_is_refused(learned_at, dt, delay, words):
    with pytest.raises(ScbfError, match=words):
        check_pair(revised(written(delay=delay), dt=learned_at), dataclasses.replace(PROBLEM, dt=dt))


def test_a_log_may_be_quicker_or_slower_than_the_controller():
    for learned_at, delay in ((0.001, 0), (0.5, 0), (0.101, 2)):
        check_pair(revised(written(delay=delay), dt=learned_at), PROBLEM)


def test_a_problem_file_holds_all_of_it(tmp_path):
    head = 'dt = 0.1\nhorizon = 50\nsafe = ["p <= 1"]\ndelay = 2\ntails = 5\n'
    tables = (
        "[states]\np = [-2, 2]\nv = [-3, 3]\n[inputs]\nu = [-1, 1]\n[disturbances]\nwind = [-1, 2]\n"
        "[start]\np = 0\nv = 0\n[sensor]\np = 0.1\n[memory]\nv = [0.6, 1.5]\n"
    )
    (path := tmp_path / "p.toml").write_text(head + tables + '[drift]\np = "v"\nv = "u + wind"\n')
    file = read_problem_file(path)
    assert file.problem == PROBLEM and {name: getattr(file.model, name) for name in FLAWS} == FLAWS
    path.write_text(head + tables)
    with pytest.raises(ScbfError, match=r"no \[drift\]"):
        Problem.load(path)
