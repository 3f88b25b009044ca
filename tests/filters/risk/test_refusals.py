import dataclasses
import pickle
import re

import pytest
from scipy import stats

import systems
from scbf.core import Model, Problem, ScbfError
from scbf.envs import SDEEnv
from scbf.filters import RiskFilter, RiskUnreachable
from scbf.filters._risk import choice, margin
from scbf.filters._risk.certification.evidence import Cause, Diagnosis
from scbf.filters._risk.table import allowance
from scbf.identification import identify
from scbf.scripts import evaluate
from systems import assert_holds


@pytest.mark.filterwarnings("ignore::scbf.core.ScbfWarning")
@pytest.mark.parametrize(("name", "seed"), [("ACC", 0), ("Nonlinear", 0), ("Nonlinear", 1)])
def test_300_transitions_give_a_filter_that_holds(name, seed, tmp_path):
    system = systems.named(name)
    shield = RiskFilter(identify(systems.transitions(system, 300, seed)), system[1])
    assert (shield.certificate.kind == "simulated") == ("too few" in " ".join(str(shield.certificate).split()))
    shield.save(tmp_path / "f.npz")
    assert_holds(system, RiskFilter.load(tmp_path / "f.npz"), policies=["push", "riskiest"])


def test_too_few_data_are_refused_as_such():
    system = systems.scalar(noise=0.3)
    system = system[0], dataclasses.replace(system[1], dt=0.002, horizon=1000)
    with pytest.raises(RiskUnreachable, match="more data would help") as refusal:
        RiskFilter(identify(systems.transitions(system, 60)), system[1], method="computed")
    assert refusal.value.cause == "data"


def test_a_start_that_cannot_be_saved_is_refused_with_the_least_reachable_risk():
    model, problem = systems.scalar(start=0.97)
    with pytest.raises(RiskUnreachable, match="The start is the limit") as refusal:
        RiskFilter(model, problem, 0.01)
    least = pickle.loads(pickle.dumps(refusal.value)).least_risk
    first_step = stats.norm.sf(0.1, scale=0.2 * 0.1**0.5)
    braking = evaluate(SDEEnv(model, problem), None, {"u": "-10*x"}, episodes=20_000)
    assert first_step < least == pytest.approx(braking.failure_rate, abs=4 * (least / 20_000) ** 0.5)
    assert RiskFilter(model, problem, least).certificate.least_risk <= least


def test_inputs_too_weak_for_the_noise_are_refused_as_such():
    with pytest.raises(RiskUnreachable, match="The inputs are the limit"):
        RiskFilter(*systems.scalar(noise=0.8), 0.01)


def refused(*arguments, **settings):
    with pytest.raises(RiskUnreachable) as refusal:
        RiskFilter(*arguments, **settings)
    return refusal.value


@pytest.mark.parametrize("method", ["computed", "simulated"])
def test_a_hopeless_corner_is_blamed_on_the_start_and_the_start_that_is_named_works(method):
    model = Model.from_equations({"p": "v", "v": "u"}, ["u"], {"v": 0.1})
    start = {"p": (-1, 0.5), "v": (-0.5, 0.955)}
    problem = Problem({"p": (-3, 1.2), "v": (-2, 2)}, {"u": (-1, 1)}, ["p <= 1"], start, 0.1, 50)
    error = refused(model, problem, 0.02, method=method)
    assert error.cause == "start" and error.least_risk > 0.45
    p, v = map(float, re.search(r"From \(p = (\S+), v = (\S+)\)", str(error)).groups())
    assert RiskFilter(model, dataclasses.replace(problem, start={"p": p, "v": v}), 0.02, method=method)


def test_wider_limits_are_advised_only_where_they_work():
    model, problem = systems.scalar(noise=0.55)
    assert "4 times as wide would do" in str(refused(model, problem))
    assert RiskFilter(model, dataclasses.replace(problem, inputs={"u": (-4, 4)}))
    assert "would not do" in str(refused(*systems.scalar(noise=1.5)))


def test_a_box_that_is_too_tight_is_named():
    model = Model.from_equations({"x": "u", "w": "-w"}, ["u"], {"x": 0.1, "w": 0.5})
    problem = Problem({"x": (-2, 2), "w": (-0.9, 0.9)}, {"u": (-1, 1)}, ["abs(x) <= 1"], {"x": 0, "w": 0}, 0.1, 50)
    assert "edge of w, where the box ends" in str(refused(model, problem))


def test_the_least_risk_of_a_refuted_bound_can_be_asked_for():
    """The kick is far narrower than a cell, so only simulation notices it."""
    model = Model.from_equations({"x": "u + 50*exp(-((x - 0.5)/2e-4)**2)"}, ["u"], 0.3)
    problem = Problem({"x": (-1, 1.2)}, {"u": (-1, 1)}, ["x <= 1"], {"x": 0}, 0.1, 200)
    error = refused(model, problem, 0.01, method="computed")
    assert error.cause == "grid" and error.least_risk < 1
    assert RiskFilter(model, problem, error.least_risk, method="computed")


def test_the_least_risk_that_simulation_can_show_does_not_move_when_it_is_approached():
    model, problem = Model.from_equations({"x": "u"}, ["u"], 0.1, delay=1), systems.scalar()[1]
    problem = dataclasses.replace(problem, horizon=20)
    first = refused(model, problem, 1e-6)
    assert (
        first.cause == "simulation" and refused(model, problem, 0.99 * first.least_risk).least_risk == first.least_risk
    )


def test_a_constraint_with_a_kink_is_refused_for_the_cause_that_an_engine_found(monkeypatch):
    monkeypatch.setattr(choice, "SIMULATING", (margin,))
    monkeypatch.setattr(allowance.TableDraft, "diagnose", lambda self, failed: Diagnosis(Cause.GRID))
    model, problem = systems.scalar(noise=0.8)
    problem = dataclasses.replace(problem, safe=["x <= 1 or x >= 1.4"])
    assert refused(model, problem).cause == "grid"
    with pytest.raises(ScbfError, match="needs a derivative"):
        RiskFilter(model, problem, method="simulated")


@pytest.mark.parametrize("risk", [0, 1, 5, -0.1, float("nan"), "1%"])
def test_a_risk_outside_0_and_1_is_refused(risk):
    with pytest.raises(ScbfError, match="risk must"):
        RiskFilter(*systems.scalar(), risk)


def test_an_open_edge_with_danger_beyond_it_is_refused():
    model, problem = systems.scalar()
    with pytest.raises(ScbfError, match="marked open"):
        RiskFilter(model, dataclasses.replace(problem, states={"x": (-1.5, 0.5)}, open_edges={"x": "high"}))
