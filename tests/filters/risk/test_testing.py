"""The power of the tests by simulation, on episodes that fail by the toss of a coin."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

import oracles
import systems
from scbf.filters._risk import testing
from scbf.filters._risk.attackers import Plans, Weaknesses
from scbf.filters._risk.engine import Request


class Coin:
    def __init__(self, share):
        self.share, self.rng = share, np.random.default_rng(0)

    def run(self, shield, plans):
        return SimpleNamespace(failed=self.rng.random(len(plans.kinds)) < self.share)


def verdicts(test, risk, share, horizon=1000, tries=300):
    model, problem = systems.scalar()
    problem = dataclasses.replace(problem, horizon=horizon)
    request, coin = Request(model, problem, risk, 0.95, None, 0), Coin(share)
    plan = Plans.of(problem, 0, 0, np.zeros((1, 1)))
    return [
        test(request, coin, Weaknesses(problem), {"push": plan} if test is testing.check else plan)
        for _ in range(tries)
    ]


@pytest.mark.parametrize("risk", [0.05, 0.001])
def test_the_check_catches_twice_the_risk_nine_times_in_ten_and_passes_the_risk_itself(risk):
    assert np.mean([evidence.least_risk > risk for evidence in verdicts(testing.check, risk, 2 * risk)]) >= 0.9
    assert np.mean([evidence.least_risk > risk for evidence in verdicts(testing.check, risk, risk)]) <= 0.01


def test_a_check_that_cannot_afford_that_says_what_it_would_catch():
    (evidence,) = verdicts(testing.check, 1e-5, 0.0, horizon=10_000, tries=1)
    assert evidence.catches > 100 * 1e-5
    assert np.mean([each.least_risk > 1e-5 for each in verdicts(testing.check, 1e-5, evidence.catches, 10_000)]) >= 0.9


def test_a_proof_passes_a_filter_over_its_risk_no_more_often_than_its_share_of_the_doubt():
    assert np.mean([e.least_risk <= 0.01 for e in verdicts(testing.prove, 0.01, 0.0101)]) <= 0.05 / testing.ATTEMPTS
    assert np.mean([e.least_risk <= 0.01 for e in verdicts(testing.prove, 0.01, 0.001)]) >= 0.9


def test_the_tests_own_oracles_have_that_power_too():
    rng = np.random.default_rng(0)
    assert np.mean([oracles.holds(lambda n, seed: rng.binomial(n, 0.002), 0.001) for _ in range(300)]) <= 0.1
    assert np.mean([oracles.holds(lambda n, seed: rng.binomial(n, 0.001), 0.001) for _ in range(300)]) >= 0.99
    for episodes in (100, 450, 2000, 20_000):
        assert np.mean([oracles.within_risk(k, episodes, 0.001) for k in rng.binomial(episodes, 0.002, 500)]) <= 0.12
