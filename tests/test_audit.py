"""The audit tells the library of the plant that it simulates, and notices a filter that breaks its promise."""

import dataclasses
import json
import sys
from pathlib import Path

import numpy as np
import pytest

sys.path.append(str(Path(__file__).parents[1]))  # the audit is not installed

from audit import case, formulas, simulator
from audit.__main__ import main
from audit.attack import attack
from audit.attackers import attackers
from audit.draw import FIRST_LARGE, LARGE_LAYOUTS, LAYOUTS, draw
from audit.episodes import run_episodes
from audit.plant import Ball, Term, Units, Wall
from audit.report import has_fault
from audit.verdict import judge
from scbf.core import RiskUnreachable
from scbf.filters import Decision, RiskFilter
from scbf.identification import Transitions
from scbf.identification._internal import ages

PLANTS = [draw(number) for number in range(400)]
LARGE = [draw(FIRST_LARGE + k) for k in range(30)]
EASY = next(p for p in PLANTS if p.n == 1 and p.horizon < 60 and p.sigma.max() < 0.2 and p.number % 3 == 0)


def is_far(plant):
    return bool(np.any(np.abs(plant.state_units.origin) > 100 * plant.state_units.scale))


def one_of_each(features):
    """The first plant that has each feature."""
    firsts = {feature: plant.number for plant in reversed(PLANTS) for feature in features(plant)}
    return [PLANTS[number] for number in sorted(set(firsts.values()))]


@pytest.mark.parametrize(
    "plant",
    one_of_each(lambda p: [p.layout, *((type(h), h.spelling, is_far(p)) for h in p.hazards)]) + LARGE[:15],
    ids=lambda plant: f"{plant.number}-{plant.layout}",
)
def test_the_formulas_match_the_simulator(plant):
    rng = np.random.default_rng(0)
    z, w = rng.uniform(*plant.box, (300, plant.n)), rng.uniform(-1, 1, (300, plant.m))
    for ball in (hazard for hazard in plant.hazards if isinstance(hazard, Ball)):
        z[:150, ball.states] = ball.centre + ball.radius * rng.uniform(-1.2, 1.2, (150, len(ball.states)))
    x, u, dw = plant.state_units.outward(z), plant.input_units.outward(w), rng.standard_normal(z.shape)
    model, problem, scale = formulas.written(plant), formulas.problem(plant), plant.state_units.scale

    move = model.drift(x, u) * problem.dt + np.einsum("rij,rj->ri", model.noise(x), dw) * problem.dt**0.5
    true = simulator.drift(plant, z, w) * plant.dt + simulator.shock(plant, z, dw) * plant.dt**0.5
    np.testing.assert_allclose(move / scale, true, atol=1e-6)
    safe = np.all([simulator.margin(hazard, z) >= 0 for hazard in plant.hazards], axis=0)
    assert 0 < safe.mean() < 1
    np.testing.assert_array_equal(problem.is_safe(x), safe)


def test_every_layout_is_drawn():
    assert {plant.layout for plant in PLANTS} == set(LAYOUTS)


def test_without_a_filter_the_attackers_nearly_always_fail():
    rng = np.random.default_rng(0)

    def is_broken(plant):
        starts = np.tile(plant.start[0], (20, 1))
        return any(
            np.mean(simulator.least_margins(plant, a(rng, 20), starts, rng) < 0) >= 0.9
            for a in attackers(plant).values()
        )

    assert np.mean([is_broken(plant) for plant in PLANTS[:40]]) >= 0.9
    assert np.mean([is_broken(plant) for plant in LARGE]) >= 0.9


def test_the_large_plants_are_varied_and_each_gets_one_filter():
    assert {plant.layout for plant in LARGE} == set(LARGE_LAYOUTS)
    assert {plant.n for plant in LARGE} == {4, 5, 6} and {plant.m for plant in LARGE} == {1, 2, 3}
    assert sum(any(isinstance(h, Ball) and h.obstacle for h in plant.hazards) for plant in LARGE) >= 5
    found = case.cases([plant.number for plant in LARGE], all_risks=False)
    kinds = {(plant.flaws, each.source, each.risk) for plant, each in zip(LARGE, found, strict=True)}
    assert len(kinds) == 4 * 2 * 2 and {risk for *_, risk in kinds} == {0.05, 0.01}


def test_a_delay_and_a_sensor_are_logged_as_the_library_is_told():
    plant = next(plant for plant in LARGE if plant.delay and plant.sensor is not None)
    model, rng = formulas.written(plant), np.random.default_rng(0)
    z = np.zeros((20_000, plant.n))
    errors = plant.state_units.outward(simulator.measure(plant, z, rng)) - plant.state_units.outward(z)
    assert errors.std(axis=0) == pytest.approx(list(model.sensor.values()), rel=0.02)  # four errors
    quiet = dataclasses.replace(plant, sigma=0 * plant.sigma, sensor=None, rows=500)
    x, u, x_next = simulator.transitions(quiet, rng)
    age = ages(Transitions(x, u, x_next, dt=1, states=model.states, inputs=model.inputs))
    acted = np.where(age[:, None] < model.delay, 0.0, np.roll(u, model.delay, axis=0))
    misses = (x_next - x - model.drift(x, acted) * plant.dt * plant.tick) / plant.state_units.scale
    assert age.max() > 10 and np.abs(misses[:, ~plant.periodic]).max() < 1e-6


class Holed:
    """Brings the first state back to 0, unless the three inputs have been proposed in one pattern for a while."""

    def __init__(self, pattern):
        self.pattern = pattern

    def loop(self):
        streak = 0

        def decide(x, u):
            nonlocal streak
            streak = np.where((np.abs(u - self.pattern) < 0.45).all(axis=1), streak + 1, 0)
            action = np.where(streak[:, None] > 5, 1.0, np.clip(-3 * x[:, :3], -1, 1))
            return Decision(action, True, True)

        return decide


def test_the_search_finds_a_hole_that_no_scripted_attacker_does_and_raises_no_alarm_without_one():
    plant = dataclasses.replace(
        next(plant for plant in LARGE if plant.m == 3 and plant.n == 5),
        terms=[Term(i, 1.0, input=i) for i in range(3)], sigma=np.diag([0.1, 0, 0, 0, 0]), swells=[], delay=0,
        hazards=[Wall(np.eye(5)[0], 0.8)], start=np.zeros((2, 5)), dt=0.1, horizon=30, sensor=None,
        state_units=Units(np.zeros(5), np.ones(5)), input_units=Units(np.zeros(3), np.ones(3)),
    )  # fmt: skip
    rng, holed = np.random.default_rng(0), Holed(np.array([-1, 0.3, 1]))
    for scripted in attackers(plant).values():
        assert run_episodes(plant, holed, scripted, np.zeros((50, 5)), rng).min() > 0
    assert attack(plant, holed, 0.05, rng).verdict.exceeded
    assert not attack(plant, Holed(np.full(3, 9)), 0.05, rng).verdict.exceeded


@pytest.mark.parametrize("risk", case.RISKS)
def test_twice_the_risk_is_caught_nine_times_in_ten_and_the_risk_itself_is_not(risk):
    rng = np.random.default_rng(0)

    def caught(rate):
        return np.mean([judge(lambda count: rng.binomial(count, rate), risk).exceeded for _ in range(200)])

    assert caught(2 * risk) >= 0.9  # about 0.96, with a standard error of 0.014
    assert caught(risk) == 0


class Leaky:
    """A filter that is switched off in one episode of 33."""

    def __init__(self, shield):
        self.shield = shield

    def loop(self):
        return self

    def __call__(self, x, u):
        decision = self.shield(x, u)
        decision.action[::33] = u[::33]
        return decision


def test_a_filter_weakened_to_three_times_its_risk_is_caught():
    shield = RiskFilter(formulas.written(EASY), formulas.problem(EASY), risk=0.01)
    assert not attack(EASY, shield, 0.01, np.random.default_rng(0)).verdict.exceeded
    failures, episodes, exceeded = attack(EASY, Leaky(shield), 0.01, np.random.default_rng(0)).verdict
    assert exceeded
    assert failures / episodes < 0.05


@pytest.mark.parametrize(
    ("source", "exceeded", "fault"), [("written", 1, True), ("learned", 6, False), ("learned", 15, True)]
)
def test_only_learned_certificates_may_be_exceeded_and_only_as_their_confidence_allows(source, exceeded, fault):
    records = [case.Record(k, source, 0.01, "direct", episodes=500, exceeded=k < exceeded) for k in range(100)]
    assert has_fault(records) == fault


def test_a_run_resumes_and_a_least_risk_that_is_refused_is_a_fault(tmp_path, capsys, monkeypatch):
    def run(name):
        return main(["--first", str(EASY.number), "--plants", "1", "--results", str(tmp_path / name)])

    def refuse(self, *arguments, **options):
        raise RiskUnreachable("No.", least_risk=0.5, cause="grid")

    assert run("sound") == 0
    assert [json.loads(line)["source"] for line in (tmp_path / "sound").read_text().splitlines()] == [*case.SOURCES]
    table = capsys.readouterr().out

    monkeypatch.setattr(RiskFilter, "__init__", refuse)
    assert run("sound") == 0
    assert capsys.readouterr().out == table
    assert run("refusing") == 1
    assert f"python -m audit --first {EASY.number} --plants 1" in capsys.readouterr().out
