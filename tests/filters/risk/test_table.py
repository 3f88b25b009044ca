import math

import numpy as np
import pytest
from scipy import stats

import oracles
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


@pytest.mark.parametrize(("horizon", "start"), [(300, 0.0), (300, 0.7), (4, 0.7), (1, 0.9), (3000, 0.0)])
def test_the_risk_map_is_that_of_one_horizon(horizon, start):
    """By symmetry, no policy beats heading for the middle. The chain of that policy is run on a fine mesh."""
    model = Model.from_equations({"x": "u"}, ["u"], 0.35)
    problem = Problem({"x": (-1.2, 1.2)}, {"u": (-0.5, 0.5)}, ["abs(x) <= 1"], {"x": 0}, 0.1, horizon)
    edges = np.linspace(-1, 1, 801)
    x = np.r_[(edges[1:] + edges[:-1]) / 2, start]
    moves = np.diff(stats.norm.cdf(edges, (x - np.clip(x, -0.05, 0.05))[:, None], 0.35 * 0.1**0.5), axis=1)
    survival = np.ones(len(x))
    for _ in range(horizon):
        survival = moves @ survival[:-1]
    assert RiskFilter(model, problem, 0.4).risk_at([start]) == pytest.approx(1 - survival[-1], rel=0.06)


def test_every_applied_action_is_allowed_and_about_the_nearest_with_two_inputs():
    shield, rng = systems.risk_filter("rover", 0.01), np.random.default_rng(0)
    x, u = domain(shield.problem).draw_safe(rng, 1500), rng.uniform(-1, 1, (1500, 2))
    decision = shield(x, u)
    changed = decision.intervened & decision.feasible
    x, u, action = x[changed], u[changed], decision.action[changed]
    rule = shield._rule
    limit = rule.q(x, rule.actions[None]).min(axis=1) + rule.allowance
    assert len(x) > 50 and np.all(rule.q(x, action[:, None])[:, 0] <= limit + 1e-12)
    lattice = np.stack(np.meshgrid(*[np.linspace(-1, 1, 41)] * 2), axis=-1).reshape(-1, 2)
    distances = np.linalg.norm(lattice - u[:, None], axis=-1)
    nearest = np.where(rule.q(x, lattice[None]) <= limit[:, None] + 1e-15, distances, np.inf).min(axis=1)
    assert np.mean(np.linalg.norm(action - u, axis=1) <= nearest + 0.05) > 0.95


def test_with_no_noise_every_start_that_can_be_saved_is():
    """Here the residual is tiny long before the table has come down."""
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
    assert_holds((model, problem), RiskFilter(model, problem), policies=[ram])


@pytest.mark.parametrize(
    "spelling",
    ["1/({d2}) <= 1e6", "exp(-({d2})/1e-6) + exp(-((x + 1)**2 + y**2)/1e-6) <= exp(-1)", "tanh(1e6*({d2}) - 1) >= 0"],
)
def test_a_small_obstacle_is_seen_however_it_is_spelled(spelling):
    model = Model.from_equations({"x": "a", "y": "b"}, ["a", "b"], 0.0005)
    safe, centre = [spelling.format(d2="(x - 0.5)**2 + (y - 0.3)**2")], np.array([0.5, 0.3])
    problem = Problem(dict.fromkeys("xy", (-2, 2)), dict.fromkeys("ab", (-1, 1)), safe, {"x": 0, "y": 0}, 0.1, 30)
    count = oracles.failures_of(
        RiskFilter(model, problem, method="computed"),
        lambda x, u, dw: x + 0.1 * u + 0.0005 * dw,
        lambda x: ((x - centre) ** 2).sum(axis=1) >= 1e-6,
        [0, 0],
        lambda x: np.clip(10 * (centre - x), -1, 1),
    )
    assert oracles.holds(count, 0.01)


@pytest.mark.parametrize("order", ["wp", "pw"])
def test_noise_that_depends_on_a_fast_state_is_charged_where_a_step_leaves(order):
    drift, box = {"w": "-6*w", "p": "u"}, {"w": (-1.5, 1.5), "p": (-1, 1.2)}
    model = Model.from_equations({name: drift[name] for name in order}, ["u"], {"w": 0.7, "p": "0.02 + 0.6*w**2"})
    problem = Problem({name: box[name] for name in order}, {"u": (-1, 1)}, ["p <= 1"], {"w": 0, "p": 0}, 0.1, 100)
    w, p = order.index("w"), order.index("p")

    def step(x, u, dw):
        return np.c_[0.4 * x[:, w] + 0.7 * dw[:, 0], x[:, p] + 0.1 * u[:, 0] + (0.02 + 0.6 * x[:, w] ** 2) * dw[:, 1]][
            :, [w, p]
        ]

    shield = RiskFilter(model, problem, 0.02, method="computed")
    assert oracles.failures_of(shield, step, lambda x: x[:, p] <= 1, [0, 0], lambda x: [1.0])(5000, 0) <= 100


def test_varying_noise_is_charged_for_every_action_and_not_only_the_extremes():
    drift, noise = {"p": "1.5*(a + b)", "w": "9*((a - b)/2 - w)"}, {"p": "0.02 + 0.1*(p + 1)*w**2", "w": 0.02}
    model, box = Model.from_equations(drift, ["a", "b"], noise), {"p": (-1.2, 4.2), "w": (-1.2, 1.2)}
    problem = Problem(box, dict.fromkeys("ab", (-1, 1)), ["-1 <= p <= 4"], {"p": 0, "w": 0}, 0.1, 100)
    shield, rng = RiskFilter(model, problem, method="computed"), np.random.default_rng(0)
    assert_holds((model, problem), shield, policies=[lambda x: np.c_[np.ones(len(x)), rng.choice([-1, 1], len(x))]])


def test_a_bound_that_simulation_refutes_is_not_called_computed(monkeypatch):
    honest = allowance.TableDraft._rule

    def too_generous(*arguments):
        shield = honest(*arguments)
        shield.allowance *= 8
        return shield

    monkeypatch.setattr(allowance.TableDraft, "_rule", too_generous)
    assert "failed its check" in " ".join(str(RiskFilter(*systems.scalar(), 0.05).certificate).split())
    with pytest.raises(RiskUnreachable, match="The grid is the limit"):
        RiskFilter(*systems.scalar(), 0.05, method="computed")


def test_a_stopped_car_far_behind_is_left_alone(acc_filter):
    assert tuple(acc_filter([-0.5, 200], [0.3])) == (0.3, False, True)


def test_an_either_or_constraint_keeps_a_policy_out_of_a_square_and_lets_it_round():
    model = Model.from_equations({"x": "a", "y": "b"}, ["a", "b"], 0.03)
    safe = ["x <= 0.2 or x >= 0.6 or abs(y) >= 0.3"]
    problem = Problem(dict.fromkeys("xy", (-1, 1)), dict.fromkeys("ab", (-1, 1)), safe, {"x": -0.5, "y": 0}, 0.1, 40)
    shield, step = RiskFilter(model, problem, 0.02), lambda x, u, dw: x + 0.1 * u + 0.03 * dw
    outside = lambda x: np.maximum(np.abs(x[:, 0] - 0.4) - 0.2, np.abs(x[:, 1]) - 0.3) >= 0  # noqa: E731
    assert oracles.holds(oracles.failures_of(shield, step, outside, [-0.5, 0], lambda x: 5 * ([0.4, 0] - x)), 0.02)
    assert shield.certificate.kind == "computed" and not shield([0.15, 0.55], [1.0, 0.0]).intervened
