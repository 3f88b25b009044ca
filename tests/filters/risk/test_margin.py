import dataclasses
from types import SimpleNamespace

import numpy as np

import oracles
import systems
from scbf.core import Model, Problem
from scbf.envs import SDEEnv
from scbf.filters import RiskFilter
from scbf.filters._risk import choice, margin
from scbf.scripts import evaluate
from systems import assert_holds


def test_as_a_last_resort_a_cart_pole_is_held_in_an_ellipsoid(tmp_path, monkeypatch):
    monkeypatch.setattr(choice, "SIMULATING", (margin,))
    system = systems.cart_pole()
    RiskFilter(*system, 0.05).save(tmp_path / "f.npz")
    shield = RiskFilter.load(tmp_path / "f.npz")
    assert "ellipsoid" in str(shield.certificate)
    assert_holds(system, shield)
    assert evaluate(SDEEnv(*system), shield, {"u": "0.1*p + 0.2*v + 3*t + 0.6*w"}, episodes=100).intervened < 0.05


def test_choices_are_held_within_the_risk_and_none_is_feasible_outside(monkeypatch):
    monkeypatch.setattr(choice, "SIMULATING", (margin,))
    model = Model.from_equations({"x": "u + w/100"}, ["u", "w"], 0.1)
    inputs, choices = {"u": (-1, 1), "w": (-50, 50)}, [[-1, 0], [0, -50], [0, 0], [0, 50], [1, 0]]
    problem = Problem({"x": (-2, 2)}, inputs, ["abs(x) <= 1"], {"x": 0}, 0.1, 40, choices=choices)
    shield = RiskFilter(model, problem, 0.05, method="simulated")
    assert shield.certificate.engine == "margin" and shield.allowed([0.0]).all()
    action, _, feasible = shield([[1.01], [-1.01]], [0, 0])
    assert action.tolist() == [[-1, 0], [1, 0]] and not feasible.any()

    def step(x, u, dw):
        assert (u[:, None] == choices).all(axis=2).any(axis=1).all()
        return x + 0.1 * (u[:, :1] + u[:, 1:] / 100) + 0.1 * dw

    count = oracles.failures_of(shield, step, lambda x: np.abs(x[:, 0]) <= 1, [0], lambda x: [1, 0])
    assert oracles.holds(count, 0.05)


def test_a_problem_with_parameters_is_left_to_other_engines():
    model, problem = systems.cart()
    walled = dataclasses.replace(problem, safe=["p <= wall"], parameters={"wall": (1, 2)})
    requests = (SimpleNamespace(model=model, problem=one, method=None) for one in (problem, walled))
    assert [margin.applies(request) for request in requests] == [True, False]
