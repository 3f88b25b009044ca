import dataclasses
import pickle

import pytest
from scipy import stats

import systems
from scbf.core import ScbfError
from scbf.envs import SDEEnv
from scbf.filters import RiskFilter, RiskUnreachable
from scbf.identification import identify
from scbf.scripts import evaluate
from systems import assert_holds


@pytest.mark.filterwarnings("ignore::scbf.core.ScbfWarning")
@pytest.mark.parametrize(("name", "seed"), [("ACC", 0), ("Nonlinear", 0)])
def test_300_transitions_give_a_filter_that_holds_or_a_refusal_that_blames_the_data(name, seed, tmp_path):
    system = systems.named(name)
    try:
        shield = RiskFilter(identify(systems.transitions(system, 300, seed)), system[1])
    except RiskUnreachable as error:
        assert "more data would help" in str(error)
    else:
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
    assert RiskFilter(model, problem, 1.01 * least).certificate.least_risk <= least


def test_inputs_too_weak_for_the_noise_are_refused_as_such():
    with pytest.raises(RiskUnreachable, match="The inputs are the limit"):
        RiskFilter(*systems.scalar(noise=0.8), 0.01)


@pytest.mark.parametrize("risk", [0, 1, 5, -0.1, float("nan"), "1%"])
def test_a_risk_outside_0_and_1_is_refused(risk):
    with pytest.raises(ScbfError, match="risk must"):
        RiskFilter(*systems.scalar(), risk)


def test_an_open_edge_with_danger_beyond_it_is_refused():
    model, problem = systems.scalar()
    with pytest.raises(ScbfError, match="marked open"):
        RiskFilter(model, dataclasses.replace(problem, states={"x": (-1.5, 0.5)}, open_edges={"x": "high"}))
