import dataclasses
import functools
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from scbf.core import Model, Problem
from scbf.filters import RiskFilter

DT, HORIZON, SIGMA, RISK = 0.05, 100, 0.15, 0.05
# Each curve, and the same in NumPy. All take [-1, 1] onto itself.
CURVES = {
    "u": lambda u: u,
    "u**3": lambda u: u**3,
    "max(min(u/0.05, 1), -1)": lambda u: np.clip(u / 0.05, -1, 1),
    "sin(3*u)": lambda u: np.sin(3 * u),
}
LINE = Problem({"x": (-1.2, 1.2)}, {"u": (-1, 1)}, ["-1 <= x <= 1"], {"x": 0}, DT, HORIZON)


@functools.cache
def on_line(curve):
    return RiskFilter(Model.from_equations({"x": f"0.6*x + {curve}"}, ["u"], {"x": SIGMA}), LINE, risk=RISK)


def failures(shield, rate, proposal, sigma, episodes=2000):
    """By a simulation that shares no code with the model."""
    rng, x, failed = np.random.default_rng(1), np.zeros((episodes, len(sigma))), np.zeros(episodes, dtype=bool)
    for _ in range(HORIZON):
        u = shield(x, proposal(x)).action
        x = x + DT * rate(x, u) + DT**0.5 * np.multiply(sigma, rng.standard_normal(x.shape))
        failed |= ~shield.problem.is_safe(x)
    return int(failed.sum())


def within_risk(count, episodes=2000):
    return count <= stats.binom.ppf(0.999, episodes, RISK)


@pytest.mark.parametrize("curve", list(CURVES)[1:])
def test_a_curve_gets_the_filter_of_the_equivalent_affine_plant(curve):
    shield, twin, effect = on_line(curve), on_line("u"), CURVES[curve]
    assert shield.certificate.kind == "computed"
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 4000, 1))
    decision, expected = shield(x, u), twin(x, effect(u))
    assert decision.intervened.mean() > 0.02
    assert np.allclose(effect(decision.action), expected.action, atol=0.03)

    line = np.linspace(-1, 1, 2001)
    strongest = line[effect(line).argmax()]
    count = failures(shield, lambda x, u: 0.6 * x + effect(u), lambda x: np.full_like(x, strongest), [SIGMA])
    assert count > 0 and within_risk(count)


def test_the_nearest_action_is_found_on_either_side_of_a_peak():
    shield, line = on_line("sin(3*u)"), np.linspace(-1, 1, 2001)
    x, u = np.random.default_rng(0).uniform([[[0.6]], [[0]]], [[[0.9]], [[1]]], (2, 500, 1))
    decision, rule = shield(x, u), shield._rule
    limit = rule.q(x, rule.actions[None]).min(axis=1, keepdims=True) + rule.allowance
    nearest = np.where(rule.q(x, line[None, :, None]) <= limit, np.abs(line - u), np.inf).min(axis=1)
    assert np.any(decision.action > u) and np.any(decision.action < u)
    assert np.all(np.abs(decision.action - u)[:, 0] <= nearest + 0.002)


def test_an_input_that_cannot_be_parted_from_the_state_is_computed_and_stored(tmp_path):
    model = Model.from_equations({"x": "0.6*x + cos(3*x + 3.2*u)"}, ["u"], {"x": SIGMA})
    shield = RiskFilter(model, LINE, risk=RISK)
    x = np.linspace(-0.95, 0.95, 39)[:, None]
    assert shield.certificate.kind == "computed"
    assert np.allclose(
        shield.risk_at(x), on_line("u").risk_at(x), rtol=0.3, atol=1e-4
    )  # some input gives any push from -1 to 1
    assert within_risk(
        failures(shield, lambda x, u: 0.6 * x + np.cos(3 * x + 3.2 * u), lambda x: -x * 3 / 3.2, [SIGMA])
    )

    shield.save(path := tmp_path / "filter.npz")
    script = (
        "import sys; from scbf.filters import RiskFilter; shield = RiskFilter.load(sys.argv[1]); "
        "print(shield([0.9], [-0.85]).action[0], 'sympy' in sys.modules)"
    )
    action, imported = subprocess.check_output([sys.executable, "-c", script, path], text=True).split()
    assert float(action) == shield([0.9], [-0.85]).action[0] != -0.85 and imported == "False"


def test_choices_get_a_computed_filter_that_always_leaves_one(tmp_path):
    """Eight indicators, and having none on, are nine levels of the affine plant's input."""
    pushes, names = np.array([0, 1, -0.25, 0.5, -1, 0.25, -0.75, 0.75, -0.5]), list("abcdefgh")
    rows, drift = np.eye(9)[:, 1:], " + ".join(f"{push}*{name}" for push, name in zip(pushes[1:], names, strict=True))
    problem = dataclasses.replace(LINE, inputs=dict.fromkeys(names, (0, 1)), choices=rows.tolist())
    model = Model.from_equations({"x": f"0.6*x + {drift}"}, names, {"x": SIGMA})
    RiskFilter(model, problem, risk=RISK).save(tmp_path / "filter.npz")
    shield, x = RiskFilter.load(tmp_path / "filter.npz"), np.linspace(-0.9, 0.9, 181)[:, None]
    assert shield.certificate.kind == "computed"
    changes = np.array([np.abs(on_line("u")(x, [push]).action[:, 0] - push) for push in pushes]).T
    assert np.mean(shield.allowed(x) == (changes == 0)) > 0.99 and not shield.allowed(x).all()
    count = failures(shield, lambda x, u: 0.6 * x + (u @ pushes[1:])[:, None], lambda x: rows[1], [SIGMA])
    assert count > 0 and within_risk(count)

    outside = shield([[1.1], [-1.1]], rows[0])
    assert not outside.feasible.any() and (outside.action @ pushes[1:]).tolist() == [-1, 1]
    assert shield.allowed([1.1]).tolist() == (pushes == -1).tolist()
