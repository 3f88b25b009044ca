"""The paper's filters with parameters and with choices."""

import dataclasses
import itertools
import pickle

import numpy as np
import pytest
import qpsolvers
from scipy.optimize import minimize

import oracles
from scbf.core import Model, Problem, ScbfError
from scbf.filters import DDSCBFFilter, Lyapunov, ReciprocalFilter, SCBFFilter, ZeroingFilter

ROBOT = Model.from_equations({"x": "vx", "y": "vy", "vx": "ax", "vy": "ay"}, ["ax", "ay"], {"vx": 0.1, "vy": 0.1})
DISC, LOW, HIGH = "(x - {})**2 + (y - {})**2 >= 0.49", -np.ones(2), np.ones(2)
RANGES = {"hx": (-3, 3), "hy": (-3, 3)}


def arena(*safe, **more):
    states = {"x": (-3, 3), "y": (-3, 3), "vx": (-1, 1), "vy": (-1, 1)}
    return Problem(states, {"ax": (-1, 1), "ay": (-1, 1)}, safe, dict.fromkeys(states, 0), 0.05, 100, **more)


DISCS = arena(DISC.format("hx", "hy"), parameters=RANGES)


def draws(count, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(-1, 1, (count, 4)) * [2, 2, 0.4, 0.4], rng.uniform(-1.2, 1.2, (count, 2))


def named(centres):
    return {"hx": centres[..., 0], "hy": centres[..., 1]}


def zeroing_rows(x, centres):
    """(A + 1)**2 h = 2 d . u + 2 |v|**2 + 4 d . v + h, where d points from a disc to the robot."""
    d, v = x[:2] - centres, x[2:]
    return 2 * d, 2 * v @ v + 4 * d @ v + (d**2).sum(axis=1) - 0.49


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (SCBFFilter, {}),
        (ReciprocalFilter, {}),
        (ZeroingFilter, {"gains": [1, 3]}),
        (ZeroingFilter, {"goal": Lyapunov("(vx - 1)**2 + vy**2")}),
        (ZeroingFilter, {"solver": "daqp"}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_entries_give_the_action_that_fixed_constraints_do(kind, options):
    centres, (x, u) = np.array([[1, 0.5], [0.8, -0.7], [1.5, 1.4]]), draws(400)
    fixed = kind(ROBOT, arena("vx <= 0.8", "y <= 2.5", *(DISC.format(*at) for at in centres)), **options)
    problem = arena("y <= wall", "vx <= 0.8", DISC.format("hx", "hy"), parameters={"wall": (0, 3), **RANGES})
    shield, values = kind(ROBOT, problem, **options), {"wall": 2.5, **named(centres)}
    expected, singly = fixed(x, u), [shield(*pair, values) for pair in zip(x, u, strict=True)]
    found = shield(x, u, {"wall": 2.5, **named(np.tile(centres, (len(x), 1, 1)))})
    assert shield.relative_degrees == (2, 1, 2)
    assert np.array_equal(found.action, [decision.action for decision in singly])
    assert np.array_equal(found.feasible, expected.feasible)
    assert (found.feasible & found.intervened).sum() > 50
    assert np.abs(found.action - expected.action)[found.feasible].max() < 1e-8


def test_any_number_of_entries_gives_an_independent_solvers_action_feasible_or_not():
    shield, rng, feasible = pickle.loads(pickle.dumps(ZeroingFilter(ROBOT, DISCS))), np.random.default_rng(0), []
    for x, u, count in zip(*draws(240), itertools.cycle([1, 2, 5, 9, 14, 20])):
        centres = np.clip(x[:2] + rng.normal(0, 0.8, (count, 2)), -3, 3)
        action, met = oracles.filtered(*zeroing_rows(x, centres), LOW, HIGH, u)
        decision = shield(x, u, named(centres))
        assert decision.feasible == met and np.abs(decision.action - action).max() < 1e-6
        feasible.append(met)
    assert 0.2 < np.mean(feasible) < 0.8


def test_a_thousand_entries_are_all_met_or_violated_least():
    shield, rng, feasible = ZeroingFilter(ROBOT, DISCS), np.random.default_rng(0), []
    for x, u, nearest in zip(*draws(30), itertools.cycle([0.0, 0.9])):
        angles, x[:2] = rng.uniform(0, 2 * np.pi, 1000), 0
        centres = rng.uniform(nearest, 2, (1000, 1)) * np.c_[np.cos(angles), np.sin(angles)]
        (a, b), decision = zeroing_rows(x, centres), shield(x, u, named(centres))
        action = qpsolvers.solve_qp(np.eye(2), -u, -a, b, lb=LOW, ub=HIGH, solver="daqp", primal_tol=1e-10)
        assert decision.feasible == (action is not None)
        if action is None:

            def violation(u, a=a, b=b):
                return (short := np.minimum(a @ u + b, 0)) @ short, 2 * short @ a

            action = minimize(violation, np.zeros(2), jac=True, bounds=[(-1, 1)] * 2, tol=1e-14).x
        assert np.abs(decision.action - action).max() < 1e-6
        feasible.append(decision.feasible)
    assert 5 < sum(feasible) < 25


@pytest.mark.parametrize("solver", [None, "daqp"])
def test_no_entry_leaves_only_the_limits_and_padding_is_no_entry(solver):
    shield, (x, u) = ZeroingFilter(ROBOT, DISCS, solver=solver), draws(3)
    for decision in (shield(x, u, {"hx": [], "hy": []}), shield(x, u, named(np.full((3, 2, 2), np.nan)))):
        assert np.array_equal(decision.action, np.clip(u, -1, 1)) and decision.feasible.all()
    rushing = np.tile([0, 0, 0.5, 0], (3, 1))
    ragged = shield(rushing, [1.0, 0.0], {"hx": [[], [0.8], [-2, 0.8]], "hy": [[], [0], [2, 0]]})
    assert ragged.action[:, 0] == pytest.approx([1, -0.95 / 1.6, -0.95 / 1.6])
    assert shield(np.empty((0, 4)), np.empty((0, 2)), {"hx": [], "hy": []}).action.shape == (0, 2)
    with pytest.raises(ScbfError, match="hx has no value"):
        shield(x[0], u[0])
    with pytest.raises(ScbfError, match="state"):
        shield([np.nan, 0, 0, 0], u[0], {"hx": [], "hy": []})


def test_a_row_that_reads_no_parameter_still_comes_and_goes_with_its_entry():
    shield = SCBFFilter(ROBOT, arena("vx <= limit", parameters={"limit": (0, 1)}))  # A h = -ax, whatever the limit
    assert shield(np.zeros((2, 4)), [1.0, 0.0], {"limit": [[0.5], []]}).action[:, 0].tolist() == [0, 1]


def test_a_row_that_is_undefined_at_an_entry_is_infeasible():
    problem = arena("sqrt((x - hx)**2 + (y - hy)**2) >= 0.3", parameters=RANGES)
    for each in (problem, dataclasses.replace(problem, choices=[[1, 0], [-1, 0]])):
        shield = ZeroingFilter(ROBOT, each)
        assert [shield(np.zeros(4), [1, 0], {"hx": at, "hy": 0}).feasible for at in (0, 2)] == [False, True]


def test_a_choice_is_allowed_if_it_meets_every_row_and_otherwise_the_least_violation_is_applied():
    choices = np.array(list(itertools.product([-1, 0.1, 1], [-1, 0, 0.7])))
    shield, rng = ZeroingFilter(ROBOT, dataclasses.replace(DISCS, choices=choices)), np.random.default_rng(0)
    x, u = draws(300)
    centres = x[:, None, :2] + rng.uniform(-1, 1, (300, 6, 2))
    decision, allowed = shield(x, u, named(centres)), shield.allowed(x, named(centres))
    for k, (a, b) in enumerate(map(zeroing_rows, x, centres)):
        violations = (np.minimum(choices @ a.T + b, 0) ** 2).sum(axis=1)
        best = violations == violations.min()
        assert np.array_equal(allowed[k], best) and decision.feasible[k] == (violations.min() == 0)
        assert np.array_equal(decision.action[k], min(choices[best], key=lambda row: np.linalg.norm(row - u[k])))
    assert 0.1 < decision.feasible.mean() < 0.9


def test_a_choice_exactly_on_a_fixed_condition_is_allowed():
    shield = ZeroingFilter(ROBOT, arena("vx <= 0.3", choices=[[-1, 0], [0.2, 0], [1, 0]]))
    assert shield.allowed([[0, 0, 0.1, 0], [0, 0, 0.11, 0]]).tolist() == [[True, True, False], [True, False, False]]
    assert shield([0, 0, 0.1, 0], [1, 0]).action.tolist() == [0.2, 0]


def test_what_takes_no_choices_or_parameters_says_so():
    listed = arena("vx <= 0.5", choices=[[-1, 0], [1, 0]])
    for problem, word in ((DISCS, "parameters"), (listed, "choices")):
        for kind in (SCBFFilter, ZeroingFilter):
            bound = kind(ROBOT, problem).bound()
            assert bound.value is None and not bound.holds and word in bound.text
        with pytest.raises(ScbfError, match=word):
            DDSCBFFilter(ROBOT, problem, None)
    with pytest.raises(ScbfError, match="choices"):
        ZeroingFilter(ROBOT, listed, goal=Lyapunov("vx**2"))
