import dataclasses
import warnings

import numpy as np
import pytest
from conftest import ROOT

import oracles
import systems
from scbf.core import Model, Problem, ScbfWarning
from scbf.filters import RiskFilter
from scbf.filters._risk.attack.plans import in_standard_terms
from scbf.identification import Transitions, identify


def test_the_evidence_is_data_and_is_printed(acc_filter):
    found, text = acc_filter.certificate, " ".join(str(acc_filter.certificate).split())
    assert (found.engine, found.catches, found.concerns) == ("table", 0.02, ())
    assert found.starts == {name: (value, value) for name, value in acc_filter.problem.start.items()}
    assert len(found.trials) == 5 and all(assumption in text for assumption in found.assumptions)
    printed = {"attack": "steepest descent", "run-up": "retreat, then steepest descent"}
    for policy, trial in found.trials.items():
        assert oracles.within_risk(trial["failures"], trial["episodes"], 0.01)
        name = printed.get(policy, policy.replace("push", "constant input"))
        assert f"- {name}: {trial['failures']} of {trial['episodes']:,} failed" in text
    assert "Evidence: computed" in text
    assert {found: 1}[dataclasses.replace(found)] == 1


def test_a_models_concerns_reach_the_warning_the_certificate_and_its_file(tmp_path):
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-1.5, 1.5, (5000, 1)), rng.uniform(-1, 1, (5000, 1))
    x_next = x + 0.1 * (0.3 + u) + 0.02 * rng.standard_normal(x.shape) + 0.2 * (rng.random(x.shape) < 0.005)
    identify(Transitions(x, u, x_next, dt=0.1, states=["x"], inputs=["u"])).save(tmp_path / "m.json")
    with pytest.warns(ScbfWarning, match="heavy tails"):
        RiskFilter(Model.load(tmp_path / "m.json"), systems.scalar()[1]).save(tmp_path / "f.npz")
    found = RiskFilter.load(tmp_path / "f.npz").certificate
    assert any("heavy tails" in concern for concern in found.concerns) and "Concerns:" in str(found)


def test_a_certificate_of_format_1_gets_the_fields_that_its_text_holds():
    found = RiskFilter.load(ROOT / "tests/fixtures/table-filter.npz").certificate
    assert (found.engine, found.trials) == ("table", {})
    assert found.assumptions[0].startswith("The episode starts at") and found.starts


@pytest.mark.parametrize("method", ["computed", "simulated"])
def test_a_certificate_covers_the_worst_corner_of_its_starts(method):
    model = Model.from_equations({"p": "v", "v": "u"}, ["u"], {"v": 0.1})
    start = {"p": (-1, 0.5), "v": (-0.5, 0.75)}
    problem = Problem({"p": (-3, 1.2), "v": (-2, 2)}, {"u": (-1, 1)}, ["p <= 1"], start, 0.1, 50)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScbfWarning)
        shield = RiskFilter(model, problem, 0.02, method=method)

    def step(x, u, dw):
        return x + 0.1 * np.c_[x[:, 1], u] + [0, 0.1] * dw

    assert oracles.holds(oracles.failures_of(shield, step, lambda x: x[:, 0] <= 1, [0.5, 0.75], lambda x: [1.0]), 0.02)


@pytest.mark.parametrize(
    ("kind", "printed"), [("random switching", "random switching"), ("attack", "steepest descent")]
)
def test_a_policy_is_printed_in_standard_terms_and_the_users_names_are_kept(kind, printed):
    start = "from angle_of_attack = 0.1"
    assert in_standard_terms(f"searched 1: {kind} {start}") == f"searched 1: {printed} {start}"
