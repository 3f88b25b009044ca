import dataclasses

import numpy as np
import pytest

import systems
from scbf.core import Model, ScbfError
from scbf.envs import SDEEnv
from scbf.filters import Lyapunov, ReciprocalFilter, SCBFFilter, ZeroingFilter
from scbf.scripts import evaluate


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
