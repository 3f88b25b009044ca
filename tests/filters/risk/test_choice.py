import math
from types import SimpleNamespace

import pytest

import systems
from scbf.filters import RiskUnreachable
from scbf.filters._risk import backup, choice, margin
from scbf.filters._risk.certification.evidence import Attempt, Cause, Diagnosis
from scbf.filters._risk.certification.interference import interference
from scbf.filters._risk.certification.significance import Significance
from scbf.filters._risk.margin.rule import MarginRule, derive_conditions
from scbf.filters._risk.request import Request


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
        def attempt(certifier):
            attempts.append(name)
            return Attempt(outcome) if isinstance(outcome, str) else Attempt(outcome, 0.01, holds=True)

        draft = SimpleNamespace(
            least_interference=lambda: outlook, attempt=attempt, diagnose=lambda failed: Diagnosis(Cause(outcome))
        )
        return SimpleNamespace(NAME=name, applies=lambda request: True, draft=lambda *given: draft)

    monkeypatch.setattr(choice, "SIMULATING", tuple(engine(name, *rest) for name, rest in engines.items()))
    monkeypatch.setattr(choice, "interference", lambda request, rule: rule)
    try:
        found = choice.choose(request_for(systems.scalar()))[0]
    except RiskUnreachable as refusal:
        found = refusal.cause
    assert ("".join(attempts), found) == (tried, answer)


def test_a_zeroing_barrier_is_a_last_resort_on_a_cart_pole_and_the_first_on_a_point_mass():
    def least(engine, system):
        return engine.draft(request := request_for(system), Significance(request, 2)).least_interference()

    assert (
        least(margin, systems.drone()) < least(backup, systems.drone()) < least(margin, systems.cart_pole()) == math.inf
    )


def test_interference_grows_with_the_margin_and_with_slow_gains():
    system, costs = systems.cart(), []
    conditions = derive_conditions(*system)
    for pace, room in ((1.0, 0.05), (1.0, 0.2), (0.3, 0.2)):
        settings = conditions.natural_gains(pace, 1.0, system[1].dt)
        settings[:, 0] = room
        costs.append(interference(request_for(system), MarginRule(*system, conditions, settings)))
    assert costs[0] + 0.1 < costs[1] < costs[2]
