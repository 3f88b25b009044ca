"""A problem's choices and parameters, and how values are read into layouts."""

import dataclasses
import pickle

import numpy as np
import pytest

from scbf.core import Problem, ScbfError
from scbf.core._internal import domain

NAN = np.nan
PLAIN = Problem({"x": (-5, 5), "y": (-5, 5)}, {"u": (-1, 1), "w": (0, 2)}, ["y <= 4"], {"x": 0, "y": 0}, 0.1, 10)
PROBLEM = dataclasses.replace(
    PLAIN,
    safe=["y <= 4", "(x - hx)**2 + (y - hy)**2 >= r**2", "x <= wall"],
    parameters={"hx": (-2, 2), "hy": (-2, 2), "r": (0.1, 1), "wall": (1, 4)},
)
GOOD = {"hx": [1, -1], "hy": [0, 2], "r": 0.5, "wall": 3}


def read(batch=None, **values):
    layouts = domain(PROBLEM).parameters.read(GOOD | values, batch)
    assert layouts.dtype == np.float64 and layouts.flags.c_contiguous and layouts.flags.writeable
    return layouts


@pytest.mark.parametrize(
    ("values", "entries"),
    [
        ({}, [[1, 0, 0.5, 3], [-1, 2, 0.5, NAN]]),
        ({"hx": 1, "hy": np.float32(0)}, [[1, 0, 0.5, 3]]),
        ({"r": np.float32([0.5, 0.25]), "wall": (3, 2)}, [[1, 0, 0.5, 3], [-1, 2, 0.25, 2]]),
        ({"hx": [1], "hy": [0], "r": [0.5], "wall": [3, 2]}, [[1, 0, 0.5, 3], [NAN, NAN, NAN, 2]]),
        ({"hx": [], "hy": []}, [[NAN, NAN, 0.5, 3]]),
        ({"hx": [], "hy": [], "r": [], "wall": []}, np.empty((0, 4))),
        ({"hx": [NAN, 1], "hy": [NAN, 0], "cost": "not a parameter"}, [[NAN, NAN, 0.5, 3], [1, 0, 0.5, NAN]]),
    ],
)
def test_a_number_joins_each_entry_of_its_constraint_and_otherwise_stands_once(values, entries):
    np.testing.assert_array_equal(read(**values), [entries])


def test_a_batch_has_a_row_for_each_state_and_shorter_ones_are_padded():
    expected = [[[1, 0, 0.5, 3], [NAN, NAN, 0.5, NAN]], [[1, 0, 0.5, 2], [2, 1, 0.5, NAN]]]
    ragged = np.array([np.array([0.0]), np.array([0.0, 1.0])], dtype=object)
    np.testing.assert_array_equal(read(2, hx=[[1], [1, 2]], hy=ragged, wall=[3, 2]), expected)
    np.testing.assert_array_equal(read(2, hx=[[1, NAN], [1, 2]], hy=[[0, NAN], [0, 1]], wall=[3, 2]), expected)
    np.testing.assert_array_equal(read(3, hx=[[1, -1]], hy=[[0, 2]]), np.tile(read(), (3, 1, 1)))
    assert read(0).shape == (0, 0, 4)


def test_layouts_are_a_copy_and_single_precision_may_round_past_a_range():
    given = {name: np.ones(1) for name in GOOD}
    assert not any(np.shares_memory(read(**given), value) for value in given.values())
    assert read(r=np.nextafter(np.float32(0.1), np.float32(0)))[0, 0, 2] < 0.1


@pytest.mark.parametrize(
    ("values", "batch", "words"),
    [
        ({"wall": None}, None, "wall has no value"),
        ({"wall": NAN}, None, "wall is NaN"),
        ({"hx": 0, "hy": 0, "wall": NAN}, None, "wall is NaN"),
        ({"hy": [0, 2.5]}, None, "hy is 2.5, outside its range of -2 to 2"),
        ({"hx": 0, "hy": 0, "r": 0}, None, "r is 0, outside"),
        ({"hx": [0, np.inf]}, None, "hx is inf"),
        ({"hx": [[0], [0]], "hy": [[0], [-3]]}, 2, "hy is -3"),
        ({"hy": [0]}, None, "hx and hy share a constraint"),
        ({"hx": [NAN, 0], "hy": [0, NAN]}, None, "hx and hy share a constraint"),
        ({"hx": "near"}, None, "hx must be an array of numbers"),
        ({"hx": 0, "hy": 0, "wall": 10**400}, None, "wall must be an array of numbers"),
        (dict.fromkeys(GOOD, np.ones((2, 2))), None, r"hx has shape \(2, 2\)"),
        ({}, 3, "a row for each of the 3 states"),
    ],
)
def test_a_value_that_is_missing_or_wrong_is_named(values, batch, words):
    with pytest.raises(ScbfError, match=words):
        read(batch, **values)


@pytest.mark.parametrize("values", [None, {}, [1, 2], 3.0, "hx", np.zeros(4)])
def test_a_problem_with_parameters_is_never_judged_without_them(values):
    with pytest.raises(ScbfError, match="hx has no value"):
        PROBLEM.is_safe([0, 0], values)


def test_values_for_a_problem_without_parameters_are_refused():
    assert PLAIN.is_safe([0, 0], {})
    with pytest.raises(ScbfError, match="no parameters"):
        PLAIN.is_safe([0, 0], GOOD)


def test_a_state_is_safe_if_every_constraint_holds_for_every_entry():
    rng = np.random.default_rng(0)
    x, centres, wall = rng.uniform(-3, 4.5, (500, 2)), rng.uniform(-2, 2, (500, 6, 2)), rng.uniform(1, 4, 500)
    centres[rng.random((500, 6)) < 0.3] = NAN
    hit = (np.linalg.norm(x[:, None] - centres, axis=2) < 0.9).any(axis=1)
    values = {"hx": centres[..., 0], "hy": centres[..., 1], "r": 0.9, "wall": wall}
    expected = ~hit & (x[:, 0] <= wall) & (x[:, 1] <= 4)
    assert np.array_equal(pickle.loads(pickle.dumps(PROBLEM)).is_safe(x, values), expected)
    assert [PROBLEM.is_safe(at, GOOD) for at in ([0, 0], [0.9, 0], [3.1, 0], [0, 4.1])] == [True, False, False, False]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parameters": {"limit": (0, 1)}}, "limit stands in no constraint"),
        ({"parameters": {"x": (0, 1)}}, "x"),
        ({"parameters": {"limit": (1, 0)}, "safe": ["x <= limit"]}, "reversed"),
        ({"parameters": {"limit": (0, 1)}, "safe": ["y <= 4", "limit >= 0.5"]}, "must depend on states"),
        ({"parameters": ["limit"]}, "dictionary"),
        ({"choices": [[0, 0]]}, "number of choices"),
        ({"choices": [0, 1]}, "a value for each of u, w"),
        ({"choices": [[0, 0], [0, 3]]}, "Choice 1 has w = 3"),
        ({"choices": [[0, 0], [1, 1], [0, 0]]}, "stands twice"),
        ({"choices": [[0, 0], [NAN, 1]]}, "choices"),
    ],
)
def test_a_declaration_that_is_wrong_is_named(changes, words):
    with pytest.raises(ScbfError, match=words):
        dataclasses.replace(PLAIN, **changes)


def test_choices_keep_their_order_and_indicators_have_none():
    numbers = dataclasses.replace(PLAIN, inputs={"u": (-1, 1)}, choices=[1, -1, 0.2])
    engines = dataclasses.replace(PLAIN, choices=[[-1, 0], [1, 0], [-1, 2]])
    assert numbers.choices == ((1,), (-1,), (0.2,))
    assert domain(numbers).actions.index(np.array([[0.7], [-0.5], [-0.3]])).tolist() == [0, 1, 2]
    assert domain(engines).actions.unordered and not domain(numbers).actions.unordered
