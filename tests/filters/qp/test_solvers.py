import dataclasses
import warnings

import daqp
import numpy as np
import pytest
import qpsolvers

import oracles
import systems
from scbf.core import Model, Problem, ScbfWarning
from scbf.filters import SCBFFilter, ZeroingFilter


def random_qps(m, k, count, seed, solver=None):
    """A filter whose rows are read off the state, so that any QP can be posed: ``a u + b >= 0``, in units of h."""
    rng, inputs = np.random.default_rng(seed), [f"u{j}" for j in range(m)]
    drift = {f"h{i}": " + ".join([f"b{i}", *(f"a{i}_{j}*u{j}" for j in range(m))]) for i in range(k)}
    drift |= {name: 0 for i in range(k) for name in (*(f"a{i}_{j}" for j in range(m)), f"b{i}")}
    low, high = -rng.uniform(0, 2, m), rng.uniform(0.1, 2, m)
    limits = dict(zip(inputs, zip(low, high, strict=True), strict=True))
    problem = Problem(
        dict.fromkeys(drift, (-1, 1)), limits, [f"h{i} >= -1" for i in range(k)], dict.fromkeys(drift, 0), 0.1, 10
    )
    shield = SCBFFilter(Model.from_equations(drift, inputs), problem, solver=solver)
    rows = rng.normal(size=(count, k, m + 1)) * (rng.random((count, k, m + 1)) > 0.1)
    rows[::7, -1] = rows[::7, 0] * 2  # parallel rows
    x, proposals = np.c_[np.zeros((count, k)), rows.reshape(count, -1)], rng.uniform(-2.5, 2.5, (count, m))
    rows /= np.array([chain.scale for chain in shield._chains])[
        :, None
    ]  # how violations are weighed against each other
    expected = [oracles.filtered(r[:, :-1], r[:, -1], low, high, u) for r, u in zip(rows, proposals, strict=True)]
    return shield, x, proposals, *map(np.array, zip(*expected, strict=True))


@pytest.mark.parametrize(("m", "k"), [(1, 1), (1, 4), (2, 1), (3, 1), (2, 2), (2, 5), (3, 4), (4, 3)])
def test_the_action_equals_an_independent_solve_feasible_or_not(m, k):
    shield, x, proposals, actions, feasible = random_qps(m, k, 500, seed=10 * m + k)
    decision = shield(x, proposals)
    assert 0.01 < feasible.mean() < 0.99
    assert np.abs(decision.action - actions).max() < 1e-6
    assert np.array_equal(decision.feasible, feasible)
    assert np.array_equal(
        decision.action[:50], [shield(*pair).action for pair in zip(x[:50], proposals[:50], strict=True)]
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", ["daqp", "clarabel"])
def test_any_installed_back_end_gives_the_same_action(solver):
    shield, x, proposals, actions, _ = random_qps(3, 4, 150, seed=0, solver=solver)
    assert np.abs(shield(x, proposals).action - actions).max() < 1e-6


def test_daqp_itself_finds_the_action_and_mutes_no_warning(monkeypatch):
    shield, x, proposals, actions, _ = random_qps(3, 4, 120, seed=0, solver="daqp")
    solve, answers, filters = daqp.solve, [], warnings.filters

    def recorded(*problem, **options):
        assert warnings.filters is filters  # catch_warnings would swap them, for every thread
        answers.append((result := solve(*problem, **options))[0].copy())
        return result

    monkeypatch.setattr(daqp, "solve", recorded)
    shield(x, proposals)
    assert len(answers) > 10
    assert all(np.abs(actions - answer).max(axis=1).min() < 1e-6 for answer in answers)


@pytest.mark.parametrize("lie", [0.0, np.nan, 1e3])
def test_a_solver_that_lies_is_named_and_not_believed(lie, monkeypatch):
    shield, x, proposals, actions, feasible = random_qps(3, 4, 100, seed=0, solver="clarabel")
    honest, calls = qpsolvers.solve_qp, []

    def lying(*problem, solver):
        calls.append(solver)
        return np.full(3, lie) if solver == "clarabel" else honest(*problem, solver=solver)

    monkeypatch.setattr(qpsolvers, "solve_qp", lying)
    with pytest.warns(ScbfWarning, match="solver clarabel gave"):
        decision = shield(x, proposals)
    assert "clarabel" in calls
    assert np.abs(decision.action - actions).max() < 1e-6
    assert np.array_equal(decision.feasible, feasible)


def test_acc_in_newtons_gives_the_same_answer():
    model, problem = systems.built_in("ACC")
    newtons = Model.from_equations({"v": "(u - 0.1 - 5*v - 0.25*v**2)/1650", "z": "13.89 - v"}, ["u"], 0.5)
    rng = np.random.default_rng(0)
    x, u = rng.uniform([0, 10], [25, 20], (500, 2)), rng.uniform(-1, 1, (500, 1))
    unit, physical = (
        ZeroingFilter(model, problem)(x, u),
        ZeroingFilter(newtons, dataclasses.replace(problem, inputs={"u": (-4856, 4856)}))(x, 4856 * u),
    )
    assert np.allclose(unit.action, physical.action / 4856, atol=1e-9)
    assert np.array_equal(unit.feasible, physical.feasible)
    assert set(unit.action[~unit.feasible, 0]) == {-1}


@pytest.mark.filterwarnings("ignore:The QP solver clarabel", "ignore:Clarabel")  # it cannot take such ranges
@pytest.mark.parametrize("solver", [None, "clarabel"])
@pytest.mark.parametrize("wide", [1e-9, 1e4, 1e7, 1e13])
def test_feasible_means_feasible_however_the_inputs_ranges_differ(wide, solver):
    rng = np.random.default_rng(0)
    g, units, count = rng.normal(size=(4, 3)), np.array([1, wide, wide**0.5]), 300 if solver else 3000
    drift = {f"x{i}": "0.5 + " + " + ".join(f"{k}*u{j}" for j, k in enumerate(row / units)) for i, row in enumerate(g)}
    limits = {f"u{j}": (-unit, unit) for j, unit in enumerate(units)}
    safe = [f"abs({name}) <= 1" for name in drift]
    problem = Problem(dict.fromkeys(drift, (-1.5, 1.5)), limits, safe, dict.fromkeys(drift, 0), 0.1, 50)
    shield = ZeroingFilter(Model.from_equations(drift, list(limits)), problem, gains=1, solver=solver)
    x = rng.uniform(-1, 1.5, (count, 4))
    action, _, feasible = shield(x, rng.uniform(-1, 1, (count, 3)) * units)
    excess = np.abs(x + 0.5 + action / units @ g.T).max(axis=1) - 1  # the conditions come to abs(x + x') <= 1
    assert np.all(np.abs(action) <= units) and excess[feasible].max() < 1e-6
    for row in x[~feasible][:60]:
        assert oracles.nearest(np.r_[g, -g], np.r_[1.5 + row, 0.5 - row], -np.ones(3), np.ones(3), np.zeros(3)) is None
