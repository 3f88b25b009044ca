"""For every engine, feasible means that the state is allowed and the action meets the rule's condition."""

import numpy as np
import pytest
from conftest import ROOT

import systems
from scbf.core._internal import domain, draw_in, network
from scbf.filters import RiskFilter
from scbf.filters._risk.margin.rule import MarginRule, derive_conditions
from scbf.filters._risk.networks.heads import losses


def table():
    rule = systems.risk_filter("rover", 0.01)._rule

    def slack(x, u):
        own, least = rule.q(x, u[:, None])[:, 0], rule.q(x, rule.actions[None]).min(axis=1)
        least = np.minimum(least, own)
        return np.where(least < 0.999, least + rule.allowance - own, -1.0)

    return rule, slack


def margin():
    """``h'' + (k1 + k2) h' + k1 k2 (h - margin) >= 0`` at the walls, and ``h' + k (h - margin) >= 0`` at the edges."""
    model, problem = systems.cart()
    conditions = derive_conditions(model, problem)
    settings = np.array([[0.1, 1, 2]] * 2 + [[0.2, 3, 0]] * 2)
    rooms = settings[:, 0] * conditions.spans

    def slack(x, u):
        (p, v), rate = x.T, 2 * u[:, 0] - 0.1 * x[:, 1]
        walls = [s * rate + 3 * s * v + 2 * (1 + s * p - room) for s, room in zip((-1, 1), rooms, strict=False)]
        return np.min(
            walls + [s * rate + 3 * (3 + s * v - room) for s, room in zip((1, -1), rooms[2:], strict=True)], axis=0
        )

    return MarginRule(model, problem, conditions, settings), slack


def backup():
    rule = RiskFilter.load(ROOT / "tests/fixtures/backup-filter.npz")._rule

    def surplus(x):
        features, clearances = np.split(rule.learned.sense(x), [-len(rule.thresholds)], axis=1)
        return clearances - losses(network.forward(rule.learned.value, features.clip(-3, 3))) - rule.thresholds

    def slack(x, u):
        after = x + rule.problem.dt * rule.model.drift(x, u)
        return (surplus(after) - rule.learned.keep * surplus(x).clip(0, 0.2)).min(axis=1)

    return rule, slack


@pytest.mark.parametrize("engine", [table, margin, backup])
def test_an_action_is_called_feasible_just_when_it_meets_the_condition(engine):
    (rule, slack), rng = engine(), np.random.default_rng(0)
    where = domain(rule.problem)
    x = draw_in(where.box + 0.02 * np.outer([-1, 1], np.ptp(where.box, axis=0)) * where.closed, rng, 4000)
    action, intervened, feasible = rule(x, 1.5 * where.actions.draw(rng, len(x)))
    left = np.where(where.allowed(x), slack(x, action), -1.0)
    assert (left[feasible] > -1e-5).all() and (left[~feasible] < 1e-5).all()
    assert min((feasible & intervened).sum(), (~feasible).sum()) > 100
