"""A risk filter on an ensemble of networks."""

import numpy as np

from scbf.core import Problem
from scbf.filters import RiskFilter
from scbf.filters._risk.backup import job
from scbf.identification import Transitions, identify


def step(x, u, rng):
    return x + 0.1 * (np.tanh(3 * u) + 0.3 * x) + 0.02 * rng.standard_normal(x.shape)


def test_it_holds_the_true_plant_and_says_that_the_models_error_is_not_bounded(monkeypatch, tmp_path):
    monkeypatch.setattr(job, "budget_for", lambda model: job.Budget(200, 1, 3000, 1000, 32))
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-1, 1, (2, 3000, 1))
    model = identify(Transitions(x, u, step(x, u, rng), dt=0.1, states=["x"], inputs=["u"]), basis="network")
    problem = Problem({"x": (-1, 1)}, {"u": (-1, 1)}, ["x <= 0.8"], {"x": 0}, dt=0.1, horizon=25)
    RiskFilter(model, problem, risk=0.1).save(tmp_path / "filter.npz")
    shield = RiskFilter.load(tmp_path / "filter.npz")
    assert shield.certificate.kind == "simulated"
    assert any("network model" in line and "not bounded" in line for line in shield.certificate.assumptions)
    x, failed = np.zeros((300, 1)), np.zeros(300, dtype=bool)
    for _ in range(problem.horizon):
        x = step(x, shield(x, np.ones_like(x)).action, rng)
        failed |= ~problem.is_safe(x)
    assert failed.mean() <= 0.1 and x.mean() > 0.5
