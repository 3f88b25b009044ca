import dataclasses

import numpy as np
import pytest
from conftest import ROOT

import systems
from scbf.core import Model, Problem, ScbfError
from scbf.filters import SCBFFilter


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"inputs": {"u": (1, -1)}}, "reversed"),
        ({"start": {"p": 1.1, "v": 0}}, "outside the safe set"),
        ({"start": {"p": (0, 1.1), "v": 0}}, "outside the safe set"),
        ({"start": {"p": 0}}, "no value for v"),
        ({"safe": ["q <= 1"]}, "Unknown name 'q'"),
        ({"safe": ["p == 1"]}, "not an inequality"),
        ({"safe": ["u <= 1"]}, "states alone"),
        ({"dt": 0}, "dt must be above 0"),
        ({"dt": float("nan")}, "finite"),
        ({"horizon": 2.5}, "whole number"),
        ({"periodic": ["angle"]}, "Unknown state 'angle'"),
        ({"open_edges": {"v": "top"}}, "Unknown edge"),
    ],
)
def test_a_mistake_in_a_problem_is_named(change, cause):
    with pytest.raises(ScbfError, match=cause):
        dataclasses.replace(systems.cart()[1], **change)


def test_a_model_and_a_problem_that_disagree_are_refused():
    with pytest.raises(ScbfError, match="same order"):
        SCBFFilter(Model.from_equations({"v": "u", "p": "v"}, ["u"]), systems.cart()[1])


def test_a_model_takes_any_batch_shape_and_refuses_a_wrong_one():
    model, _ = systems.rover()
    assert model.drift(np.zeros((3, 4, 2)), [1, 0]).shape == (3, 4, 2)
    assert model.noise(np.zeros((3, 2))).shape == (3, 2, 2)
    with pytest.raises(ScbfError, match="last axis must hold 2"):
        model.drift([1, 2, 3], [0, 0])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_problem_file_saved_on_windows_reads_like_a_clean_one(encoding, tmp_path):
    clean = ROOT / "examples" / "boiler.toml"
    (tmp_path / "p.toml").write_bytes(f"# 20 °C\n{clean.read_text()}".replace("\n", "\r\n").encode(encoding))
    assert Problem.load(tmp_path / "p.toml") == Problem.load(clean) == systems.boiler()[1]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[noise]", '[noise]\nreward = "1"', "above the first table"),
        ("horizon", "horizont", "Did you mean 'horizon'"),
        ("dt = 0.1", "dt = ", "not valid TOML"),
        ("dt = ", "dt =\xa0", "no-break spaces"),
        ("dt =", "version = 2\ndt =", "newer"),
    ],
)
def test_a_mistake_in_a_problem_file_is_named(old, new, cause, tmp_path):
    (tmp_path / "p.toml").write_text((ROOT / "examples" / "boiler.toml").read_text().replace(old, new))
    with pytest.raises(ScbfError, match=cause):
        Problem.load(tmp_path / "p.toml")


@pytest.mark.filterwarnings("error")
def test_bounds_copied_from_a_float32_space_give_no_warning():
    low, high = np.float32([-1.5, 0.5])
    assert Problem({"x": (low, high)}, {"u": (low, high)}, ["x <= 0"], {"x": low}, high, 5).states["x"] == (-1.5, 0.5)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("x <= -0.5 or x >= -0.2", lambda x, y: (x <= -0.5) | (x >= -0.2)),
        ("x <= 0.5 and -0.3 <= y <= 0.4", lambda x, y: (x <= 0.5) & (y >= -0.3) & (y <= 0.4)),
        (
            "x >= 0.6 or abs(y) <= 0.2 and x <= 0.3 or y > 0.9",
            lambda x, y: (x >= 0.6) | (abs(y) <= 0.2) & (x <= 0.3) | (y > 0.9),
        ),
        ("(x <= 0.2 or y <= 0.2) and x + y >= -1", lambda x, y: ((x <= 0.2) | (y <= 0.2)) & (x + y >= -1)),
        ("not (0.2 <= x <= 0.6 and y >= 0.1)", lambda x, y: ~((x >= 0.2) & (x <= 0.6) & (y >= 0.1))),
        ("(x <= 0.2) | (y <= 0.2) & (x <= 0.7)", lambda x, y: (x <= 0.2) | (y <= 0.2) & (x <= 0.7)),
    ],
)
def test_a_constraint_may_join_inequalities(text, truth):
    problem = Problem(dict.fromkeys("xy", (-1, 1)), {"u": (-1, 1)}, [text], {"x": 0, "y": 0}, 0.1, 10)
    points = np.random.default_rng(0).uniform(-1, 1, (2000, 2))
    assert np.array_equal(problem.is_safe(points), truth(*points.T))


@pytest.mark.parametrize(
    "text", ["x <= 1 or y", "x or y <= 1", "x <= 1 | y <= 1", "x <= 1 or y == 0", "x <= 1 or u <= 0"]
)
def test_a_joined_constraint_with_a_part_that_is_no_inequality_of_states_is_refused(text):
    with pytest.raises(ScbfError, match=r"not an inequality|write 'and' or 'or'|states alone"):
        Problem(dict.fromkeys("xy", (-1, 1)), {"u": (-1, 1)}, [text], {"x": 0, "y": 0}, 0.1, 10)
