import dataclasses

import numpy as np
import pytest

import oracles
import systems
from scbf.envs import SDEEnv
from scbf.filters import SCBFFilter, ZeroingFilter
from scbf.scripts import evaluate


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
