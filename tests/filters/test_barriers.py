import dataclasses
import pickle
import warnings

import numpy as np
import pytest
import qpsolvers

import oracles
import systems
from scbf.core import Model, Problem, ScbfError, ScbfWarning
from scbf.envs import SDEEnv
from scbf.filters import Lyapunov, ReciprocalFilter, SCBFFilter, ZeroingFilter
from scbf.scripts import evaluate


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


@pytest.mark.parametrize("solver", ["daqp", "clarabel"])
def test_any_installed_back_end_gives_the_same_action(solver):
    shield, x, proposals, actions, _ = random_qps(3, 4, 150, seed=0, solver=solver)
    assert np.abs(shield(x, proposals).action - actions).max() < 1e-6


@pytest.mark.parametrize("lie", [0.0, np.nan, 1e3])
def test_a_solver_that_lies_is_not_believed(lie, monkeypatch):
    shield, x, proposals, actions, feasible = random_qps(3, 4, 100, seed=0, solver="clarabel")
    honest, calls = qpsolvers.solve_qp, []

    def lying(*problem, solver):
        calls.append(solver)
        return np.full(3, lie) if solver == "clarabel" else honest(*problem, solver=solver)

    monkeypatch.setattr(qpsolvers, "solve_qp", lying)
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


def test_the_zeroing_condition_is_the_stated_one_at_relative_degree_3():
    shield, (p, v, a) = (
        ZeroingFilter(systems.jerk()[0], dataclasses.replace(systems.jerk()[1], safe=["p <= 2"]), [1, 2, 3]),
        (1.5, 0.2, 0.1),
    )
    # (A + 1)(A + 2)(A + 3) h = h''' + 6 h'' + 11 h' + 6 h, with h = 2 - p and h''' = a - 4 u.
    assert shield.relative_degrees == (3,)
    assert shield([p, v, a], [1]).action == pytest.approx((a - 6 * a - 11 * v + 6 * (2 - p)) / 4)


def test_a_negligible_or_doubtful_coupling_does_not_lower_the_relative_degree():
    from scbf.identification import identify

    system = systems.built_in("ACC")
    tiny = Model.from_equations({"v": "3*u", "z": "13.89 - v + 1e-10*u"}, ["u"], 0.5)
    dense = identify(systems.transitions(system), sparse=False)
    assert dense.coefficients["z"]["u"][0] != 0
    assert SCBFFilter(tiny, system[1]).relative_degrees == SCBFFilter(dense, system[1]).relative_degrees == (2,)


def test_an_input_that_never_arrives_and_a_missing_derivative_are_named():
    problem = systems.cart()[1]
    with pytest.raises(ScbfError, match="no input"):
        SCBFFilter(Model.from_equations({"p": "-p", "v": "u"}, ["u"]), problem)
    with pytest.raises(ScbfError, match="derivative that does not exist"):
        SCBFFilter(Model.from_equations({"p": "v + sign(p)", "v": "u"}, ["u"]), problem)


@pytest.fixture(params=["zeroing", "reciprocal", "risk"])
def shield(request, acc_filter):
    made = {"zeroing": ZeroingFilter, "reciprocal": ReciprocalFilter}.get(request.param)
    return made(*systems.built_in("ACC")) if made else pickle.loads(pickle.dumps(acc_filter))


def test_a_safe_proposal_comes_back_unchanged_and_nothing_is_written_to(shield):
    x, u = np.array([[10.0, 40.0], [20.0, 12.0]]), np.array([[0.123456789], [1.0]])
    x.flags.writeable = u.flags.writeable = False
    decision = shield(x, u)
    assert decision.action.tolist() == [[0.123456789], [-1.0]]
    assert decision.intervened.tolist() == [False, True]


def test_a_diverged_policy_gets_a_finite_safe_action_and_one_warning(shield):
    shield._warned = False
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        decisions = [shield([15, 13], [bad]) for bad in (np.nan, np.inf, -np.inf)]
    assert [warning.category for warning in caught] == [ScbfWarning]
    for decision in decisions:
        assert decision.intervened
        assert np.allclose(shield([15, 13], decision.action).action, decision.action)


def test_a_nan_state_and_wrong_shapes_are_errors_and_an_empty_batch_is_not(shield):
    for x, u, cause in (
        ([np.nan, 15], [0], "NaN"),
        ([1, 2, 3], [0], "shape"),
        (np.ones((3, 2)), np.ones((2, 1)), "shape"),
    ):
        with pytest.raises(ScbfError, match=cause):
            shield(x, u)
    assert shield(np.empty((0, 2)), np.empty((0, 1))).action.shape == (0, 1)


def test_the_papers_filter_keeps_81_percent_of_example_1_safe_and_so_does_the_learned_one():
    true, problem, learned = systems.learned("Nonlinear")
    known, estimated = (
        1 - evaluate(SDEEnv(true, problem), SCBFFilter(model, problem), "zero", episodes=4000).failure_rate
        for model in (true, learned)
    )
    assert known == pytest.approx(0.81, abs=0.025)  # four standard errors
    assert estimated == pytest.approx(known, abs=0.03)


def test_the_reciprocal_condition_is_the_stated_one():
    model, problem = systems.scalar()
    shield = ReciprocalFilter(model, dataclasses.replace(problem, safe=["x <= 1"]), rate=2)
    # With h = 1 - x: A(1/h) = (0.3 + u)/h**2 + sigma**2/h**3 <= 2 h.
    assert shield([0.6], [1]).action == pytest.approx(2 * 0.4**3 - 0.04 / 0.4 - 0.3)
    assert tuple(shield([1.2], [1])) == (-1, True, False)
    # At degree 2, p = Ah + h = 1 - position - v, whose noise is that of v.
    second = ReciprocalFilter(systems.cart()[0], dataclasses.replace(systems.cart()[1], safe=["p <= 1"]))
    assert second([0.2, 0.3], [1]).action == pytest.approx((0.5**3 - 0.09 / 0.5 - 0.3 + 0.03) / 2)


def test_a_lyapunov_goal_drives_acc_to_its_speed_and_yields_to_the_barrier():
    model, problem = systems.built_in("ACC", lead_speed=30, start=(10, 45))
    shield = ZeroingFilter(model, problem, goal=Lyapunov("(v - 22)**2"))
    env = SDEEnv(model, problem)
    x = env.reset(seed=0)[0]
    speeds = [(x := env.step(shield(x, [0]).action)[0])[0] for _ in range(300)]
    assert np.mean(speeds[150:]) == pytest.approx(22, abs=1)
    model, problem = systems.built_in("ACC")
    decision = ZeroingFilter(model, problem, goal=Lyapunov("(v - 22)**2", weight=1e6))([15, 12], [0])
    assert decision.action == pytest.approx(ZeroingFilter(model, problem)([15, 12], [1]).action)


def test_a_bound_says_whether_its_condition_holds():
    model, problem = systems.built_in("Nonlinear")
    bound = SCBFFilter(model, problem).bound()
    assert (bound.value, bound.holds) == (pytest.approx(0.5, abs=1e-6), False)
    x1, x2 = bound.counterexample
    assert 1.2 * x1**2 + 2 * x1 * x2 - 2 * x1**3 * x2 + 20 * x2**2 - 0.08 < 0
    zeroing = ZeroingFilter(model, problem, 0.2).bound()
    assert zeroing.value == pytest.approx(0.5 * np.exp(-0.2 * 3), abs=1e-6)
    model, problem = systems.built_in("ACC")
    infinite = SCBFFilter(model, dataclasses.replace(problem, safe=["(z - 10)**5 >= 0"])).bound()
    assert infinite.value is None and "no bound" in str(infinite)


def test_a_bound_whose_condition_holds_is_kept_in_simulation():
    model, problem = systems.scalar()
    problem = dataclasses.replace(problem, safe=["x**2 <= 1"], dt=0.01, horizon=300)
    shield = ZeroingFilter(model, problem, 0.1)
    bound = shield.bound()
    assert bound.holds and bound.value == pytest.approx(np.exp(-0.3))
    assert oracles.within_risk(evaluate(SDEEnv(model, problem), shield).failures, 1000, 1 - bound.value)


@pytest.mark.parametrize(("name", "safe"), [("Nonlinear", "x1**2 + x2**2 <= 1"), ("ACC", "(z - 10)**5 >= 0")])
def test_the_neural_baseline_learns_the_diffusions_part(name, safe):
    pytest.importorskip("torch")
    from scbf.envs import SDEVectorEnv
    from scbf.filters import DDSCBFFilter

    model, problem = systems.built_in(name, noise=1.0, dt=0.02)
    near = {"states": {"v": (12, 16), "z": (10, 15)}, "start": {"v": 14, "z": 12}} if name == "ACC" else {}
    problem = dataclasses.replace(problem, safe=[safe], **near)  # far from the edge, the diffusion hardly matters
    blind = systems.built_in(name, noise=0)[0]
    neural = DDSCBFFilter(
        blind, problem, SDEVectorEnv(model, problem, num_envs=20_000), points=200, replicates=5000, seed=0
    )
    x = problem._draw_safe(np.random.default_rng(1), 2000)
    exact = SCBFFilter(model, problem)(x, [1]).action
    errors = [np.abs(each(x, [1]).action - exact).mean() for each in (neural, SCBFFilter(blind, problem))]
    assert errors[0] < 0.6 * errors[1]
