import math
from types import SimpleNamespace

import pytest

import systems
from scbf.filters import RiskUnreachable
from scbf.filters._risk import backup, choice, margin
from scbf.filters._risk.engine import Attempt, Evidence, Request
from scbf.filters._risk.interference import interference
from scbf.filters._risk.margin.calibration import natural_gains
from scbf.filters._risk.margin.rule import Conditions, MarginRule


def request_for(system):
    return Request(*system, 0.01, 0.95, "simulated", 0)


@pytest.mark.parametrize(
    ("engines", "tried", "answer"),
    [
        ({"a": (0.0, 0.1), "b": (0.15, 0.0)}, "a", "a"),
        ({"a": (0.0, 0.5), "b": (0.15, 0.2)}, "ab", "b"),
        ({"a": (0.0, 0.5), "b": (0.15, 0.7)}, "ab", "a"),
        ({"a": (0.0, "start"), "b": (0.15, 0.7)}, "ab", "b"),
        ({"a": (math.inf, 0.0), "b": (0.15, 0.9)}, "b", "b"),
        ({"a": (math.inf, 0.9), "b": (0.15, "search")}, "ba", "a"),
        ({"a": (math.inf, 0.9), "b": (0.15, "inputs")}, "b", "inputs"),
        ({"a": (math.inf, "search"), "b": (0.15, "search")}, "ba", "search"),
    ],
)
def test_the_least_interfering_engine_wins_and_one_that_cannot_is_not_tried(engines, tried, answer, monkeypatch):
    """Each engine has an outlook, and then an interference or the cause of its failure."""
    attempts = []

    def engine(name, outlook, outcome):
        def attempt(risk):
            attempts.append(name)
            return Attempt(outcome, Evidence("simulated", 1.0 if isinstance(outcome, str) else risk, {}))

        draft = SimpleNamespace(outlook=lambda: outlook, attempt=attempt, blame=lambda failed: (outcome, ""))
        return SimpleNamespace(NAME=name, applies=lambda request: True, draft=lambda request: draft)

    monkeypatch.setattr(choice, "SIMULATING", tuple(engine(name, *rest) for name, rest in engines.items()))
    monkeypatch.setattr(choice, "interference", lambda request, rule: rule)
    try:
        found = choice.choose(request_for(systems.scalar()))[0]
    except RiskUnreachable as refusal:
        found = refusal.cause
    assert ("".join(attempts), found) == (tried, answer)


def test_a_zeroing_barrier_is_a_last_resort_on_a_cart_pole_and_the_first_on_a_point_mass():
    outlooks = [margin.draft(request_for(system)).outlook() for system in (systems.drone(), systems.cart_pole())]
    assert outlooks[0] < backup.draft(request_for(systems.drone())).outlook() < outlooks[1] == math.inf


def test_interference_grows_with_the_margin_and_with_slow_gains():
    system, costs = systems.cart(), []
    conditions = Conditions(*system)
    for pace, room in ((1.0, 0.05), (1.0, 0.2), (0.3, 0.2)):
        settings = natural_gains(conditions, pace, 1.0)
        settings[:, 0] = room
        costs.append(interference(request_for(system), MarginRule(conditions, settings)))
    assert costs[0] + 0.1 < costs[1] < costs[2]
