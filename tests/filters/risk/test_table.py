import math

import numpy as np
import pytest

import systems
from scbf.core import Model, Problem
from scbf.core._internal import domain
from scbf.envs import SDEEnv
from scbf.filters import RiskFilter, RiskUnreachable
from scbf.filters._risk.table import allowance
from scbf.scripts import evaluate
from systems import assert_holds


def test_the_risk_map_matches_a_closed_form():
    """Braking is best, so the least risk is a drifting random walk's: exp(-2 mu (d + 0.5826 s) / sigma**2)."""
    model = Model.from_equations({"x": "u"}, ["u"], 1.0)
    problem = Problem({"x": (-10, 0.5)}, {"u": (-1, 1)}, ["x <= 0"], {"x": -5}, 0.02, 500, open_edges={"x": "low"})
    shield, distance = RiskFilter(model, problem, 0.01), np.array([0.5, 1, 2])
    assert np.allclose(shield.risk_at(-distance[:, None]), np.exp(-2 * (distance + 0.5826 * 0.02**0.5)), rtol=0.05)


def test_every_applied_action_is_allowed_and_about_the_nearest_with_two_inputs():
    shield, rng = systems.risk_filter("rover", 0.01), np.random.default_rng(0)
    x, u = domain(shield.problem).draw_safe(rng, 1500), rng.uniform(-1, 1, (1500, 2))
    decision = shield(x, u)
    changed = decision.intervened & decision.feasible
    x, u, action = x[changed], u[changed], decision.action[changed]
    limit = shield.risk_at(x) + shield._rule.allowance
    assert len(x) > 50 and np.all(shield.risk_at(x, action) <= limit + 1e-12)
    lattice = np.stack(np.meshgrid(*[np.linspace(-1, 1, 41)] * 2), axis=-1).reshape(-1, 2)
    distances = np.linalg.norm(lattice - u[:, None], axis=-1)
    nearest = np.where(shield.risk_at(x[:, None], lattice) <= limit[:, None] + 1e-15, distances, np.inf).min(axis=1)
    assert np.mean(np.linalg.norm(action - u, axis=1) <= nearest + 0.05) > 0.95


def test_with_no_noise_every_start_that_can_be_saved_is():
    """Here the leak is tiny long before the table has come down."""
    model = Model.from_equations({"a": "w + 0.75*sin(a) + 0.15*u", "w": "15*sin(a) + 3*u"}, ["u"])
    circle = (-math.pi, math.pi)
    problem = Problem(
        {"a": circle, "w": (-7, 7)},
        {"u": (-2, 2)},
        ["abs(w) <= 6"],
        {"a": circle, "w": (-1, 1)},
        0.05,
        200,
        periodic=["a"],
    )
    assert_holds((model, problem), RiskFilter(model, problem), policies=[{"u": "2*sign(w)"}])


@pytest.mark.parametrize("place", [7.03, 7.16])
def test_an_obstacle_smaller_than_a_cell_is_seen(place):
    model = Model.from_equations({"x": "a", "y": "b"}, ["a", "b"], 0.01)
    box, post = dict.fromkeys("xy", (-50, 50)), f"(x - {place})**2 + (y - 5.1)**2 >= 0.04**2"
    problem = Problem(box, dict.fromkeys("ab", (-1, 1)), [post], {"x": 0, "y": 0}, 0.1, 150)
    ram = {"a": f"{place} - x", "b": "5.1 - y"}
    assert evaluate(SDEEnv(model, problem), None, ram, episodes=100).failures == 100
    assert_holds((model, problem), RiskFilter(model, problem), episodes=200, policies=[ram])


def test_varying_noise_is_charged_for_every_action_and_not_only_the_extremes():
    drift, noise = {"p": "1.5*(a + b)", "w": "9*((a - b)/2 - w)"}, {"p": "0.02 + 0.1*(p + 1)*w**2", "w": 0.02}
    model, box = Model.from_equations(drift, ["a", "b"], noise), {"p": (-1.2, 4.2), "w": (-1.2, 1.2)}
    problem = Problem(box, dict.fromkeys("ab", (-1, 1)), ["-1 <= p <= 4"], {"p": 0, "w": 0}, 0.1, 100)
    shield, rng = RiskFilter(model, problem, method="computed"), np.random.default_rng(0)
    assert_holds((model, problem), shield, policies=[lambda x: np.c_[np.ones(len(x)), rng.choice([-1, 1], len(x))]])


def test_a_bound_that_simulation_refutes_is_not_called_computed(monkeypatch):
    honest = allowance._rule

    def too_generous(*arguments):
        shield = honest(*arguments)
        shield.allowance *= 8
        return shield

    monkeypatch.setattr(allowance, "_rule", too_generous)
    assert "failed its check" in " ".join(str(RiskFilter(*systems.scalar(), 0.05).certificate).split())
    with pytest.raises(RiskUnreachable, match="The grid is the limit"):
        RiskFilter(*systems.scalar(), 0.05, method="computed")


def test_a_stopped_car_far_behind_is_left_alone(acc_filter):
    assert tuple(acc_filter([-0.5, 200], [0.3])) == (0.3, False, True)
