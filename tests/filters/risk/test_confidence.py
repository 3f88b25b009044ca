"""The confidence of a whole build, and the power of its tests, on episodes that fail by the toss of a coin."""

import dataclasses
import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import oracles
import systems
from scbf.core import Model
from scbf.core._internal import dynamics
from scbf.filters import RiskUnreachable
from scbf.filters._risk import choice
from scbf.filters._risk.attack.adversary import Adversary
from scbf.filters._risk.attack.episodes import Simulator
from scbf.filters._risk.attack.plans import every_kind
from scbf.filters._risk.certification.calibration import Calibration, Dial, shortfall
from scbf.filters._risk.certification.certifier import Certifier
from scbf.filters._risk.certification.significance import Significance
from scbf.filters._risk.request import Request
from scbf.filters._risk.rule import Weaknesses
from scbf.identification import Transitions, identify

MODEL, PROBLEM = systems.scalar()


class Coin(Weaknesses):
    """A rule whose closest approach is standard normal about ``mean``, under a searched plan or under all."""

    def __init__(self, share, problem=PROBLEM, only_searched=False):
        super().__init__(problem)
        self.mean, self.only_searched = stats.norm.isf(share), only_searched


@pytest.fixture(autouse=True)
def tossed(monkeypatch):
    def run(simulator, coin, plans):
        lowest = simulator.rng.normal(coin.mean, 1, (len(plans.kinds), 1))
        lowest[plans.targets >= 0] += 9 * coin.only_searched
        return SimpleNamespace(failed=lowest[:, 0] < 0, lowest=lowest)

    def worst(adversary, rule, generations):
        return every_kind(rule, 1, adversary.rng)._replace(targets=np.array([-1]))

    monkeypatch.setattr(Simulator, "run", run)
    monkeypatch.setattr(Adversary, "worst", worst)


def certifier(risk, seed, problem=PROBLEM):
    return Certifier(request := Request(MODEL, problem, risk, 0.95, None, seed), Significance(request, 1))


def checks(risk, share, horizon=1000, tries=300):
    problem = dataclasses.replace(PROBLEM, horizon=horizon)
    return [certifier(risk, seed, problem).check(Coin(share, problem), risk, np.zeros(1)) for seed in range(tries)]


def stuck(coin, tests):
    return Dial(lambda setting: coin, np.zeros(1), 0, 1e9, 0.7, lambda setting: 1.0, tests=tests)


@pytest.mark.parametrize("risk", [0.05, 0.001])
def test_the_check_catches_twice_the_risk_nine_times_in_ten_and_passes_the_risk_itself(risk):
    assert np.mean([not attempt.holds for attempt in checks(risk, 2 * risk)]) >= 0.9
    assert np.mean([not attempt.holds for attempt in checks(risk, risk)]) <= 0.01


def test_a_check_that_cannot_afford_that_says_what_it_would_catch():
    (attempt,) = checks(1e-5, 0.0, horizon=10_000, tries=1)
    assert attempt.catches > 100 * 1e-5
    assert np.mean([not each.holds for each in checks(1e-5, attempt.catches, 10_000)]) >= 0.9


@pytest.mark.parametrize("shares_alpha", [True, False])
def test_of_many_rules_just_over_the_risk_a_build_certifies_one_no_more_often_than_its_confidence_allows(
    shares_alpha, monkeypatch
):
    """Three engines each offer two dials of four rules. Were each test given the whole level, many would pass."""
    coin, builds, confidence = Coin(0.0201, only_searched=True), 120, 0.8

    def attempt(certifier):
        return min((certifier.prove(stuck(coin, 4)) for _ in range(2)), key=lambda one: one.least_risk)

    draft = SimpleNamespace(least_interference=lambda: 0.0, attempt=attempt)
    engines = [SimpleNamespace(NAME=name, applies=lambda request: True, draft=lambda *given: draft) for name in "abc"]
    monkeypatch.setattr(choice, "COMPUTING", ())
    monkeypatch.setattr(choice, "SIMULATING", tuple(engines))
    monkeypatch.setattr(choice, "interference", lambda request, rule: 0.0)
    monkeypatch.setattr(Calibration, "settle", lambda self, aim: self.adversary.worst(coin, 0))
    if not shares_alpha:
        monkeypatch.setattr(Significance, "levels", lambda self: itertools.repeat(self.alpha))
    certified = builds
    for seed in range(builds):
        try:
            choice.choose(Request(MODEL, PROBLEM, 0.02, confidence, None, seed, thorough=False))
        except RiskUnreachable:
            certified -= 1
    assert (certified / builds <= 1 - confidence) == shares_alpha


def test_a_rule_well_within_the_risk_passes():
    assert np.mean([certifier(0.01, seed).prove(stuck(Coin(0.001), 1)).holds for seed in range(50)]) >= 0.9


@pytest.mark.parametrize("start", [0.5, 6.0])
def test_a_dial_of_unknown_slope_is_turned_to_its_aim_from_either_side(start):
    def rule(setting):
        return Coin(stats.norm.sf(0.8 * setting.item()))

    dial = Dial(rule, np.array([start]), 0, 9, 0.5, lambda setting: 1.5, slope=None, relax=1.0, episodes=3000)
    attempts = [certifier(0.01, seed).prove(dial) for seed in range(20)]
    assert all(attempt.holds for attempt in attempts)
    assert 0.003 < np.median([stats.norm.sf(attempt.rule.mean) for attempt in attempts]) < 0.006


def test_the_shortfall_places_a_quantile_beyond_the_episodes():
    """Approaches with an exponential tail: a share exp(-lack/scale) of them is still below 0 after a shift by lack."""
    lack, scale = shortfall(-0.3 * np.random.default_rng(0).exponential(size=(500, 400)), 1e-4)
    assert lack.mean() == pytest.approx(-0.3 * np.log(1e-4), rel=0.04) and scale.mean() == pytest.approx(0.3, rel=0.05)


def test_the_noise_and_the_tests_together_spend_no_more_than_the_significance_level():
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-1, 1, (2, 500, 1))
    learned = identify(
        Transitions(x, u, x + 0.1 * u + rng.normal(0, 0.02, x.shape), dt=0.1, states=["x"], inputs=["u"])
    )
    for model in (Model.from_equations({"x": "u"}, ["u"], 0.1), learned):
        budget = Significance(Request(model, PROBLEM, 0.01, 0.95, None, 0), 3)
        noise = stats.norm.sf(budget.noise_radius) if dynamics(model).provenance else 0
        assert 0.04 < noise + 3 * sum(itertools.islice(budget.levels(), 10_000)) <= 0.05


def test_the_tests_own_oracles_have_that_power_too():
    rng = np.random.default_rng(0)
    assert np.mean([oracles.holds(lambda n, seed: rng.binomial(n, 0.002), 0.001) for _ in range(300)]) <= 0.1
    assert np.mean([oracles.holds(lambda n, seed: rng.binomial(n, 0.001), 0.001) for _ in range(300)]) >= 0.99
    for episodes in (100, 450, 2000, 20_000):
        assert np.mean([oracles.within_risk(k, episodes, 0.001) for k in rng.binomial(episodes, 0.002, 500)]) <= 0.12
