"""The audit tells the library of the plant that it simulates, and notices a filter that breaks its promise."""

import dataclasses
import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

sys.path.append(str(Path(__file__).parents[1]))  # the audit is not installed

from audit import case, formulas, layouts, simulator
from audit.__main__ import main
from audit.attack import attack
from audit.attackers import attackers
from audit.draw import FAMILIES, FIRST_LARGE, LARGE_LAYOUTS, LAYOUTS, draw
from audit.episodes import run_episodes
from audit.plant import Ball, Factor, Term, Units, Wall
from audit.report import has_fault
from audit.verdict import judge
from scbf.core import RiskUnreachable
from scbf.core._internal import domain
from scbf.filters import Decision, RiskFilter
from scbf.filters._internal import rule_of
from scbf.filters._risk.attack.episodes import Simulator
from scbf.filters._risk.attack.plans import constant_extremes
from scbf.filters._risk.attack.plants import SampledPlants
from scbf.identification import Transitions
from scbf.identification._internal import ages

PLANTS = [draw(number) for number in range(400)]
LARGE = [draw(FIRST_LARGE + k) for k in range(30)]
CHOICES, CURVES, GIVEN = ([draw(one.first + k) for k in range(one.plants)] for one in FAMILIES[2:])
EASY = next(p for p in PLANTS if p.n == 1 and p.horizon < 60 and p.sigma.max() < 0.2 and p.number % 3 == 0)


def is_far(plant):
    return bool(np.any(np.abs(plant.state_units.origin) > 100 * plant.state_units.scale))


def one_of_each(features):
    """The first plant that has each feature."""
    firsts = {feature: plant.number for plant in reversed(PLANTS) for feature in features(plant)}
    return [PLANTS[number] for number in sorted(set(firsts.values()))]


@pytest.mark.parametrize(
    "plant",
    one_of_each(lambda p: [p.layout, *((type(h), h.spelling, is_far(p)) for h in p.hazards)]) + LARGE[:15] + CURVES[:7],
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


@pytest.mark.parametrize("plant", GIVEN[:5], ids=lambda plant: plant.given.kind)
def test_the_constraints_with_parameters_match_the_simulator(plant):
    rng, given = np.random.default_rng(0), plant.given
    z, entries = rng.uniform(*plant.box, (500, plant.n)), rng.uniform(*given.ranges, (500, 4, len(given.ranges.T)))
    entries[rng.random((500, 4)) < 0.4] = np.nan
    free = simulator.entry_margins(given, z, entries).min(axis=1) >= 0
    safe = np.all([free, *(simulator.margin(hazard, z) >= 0 for hazard in plant.hazards)], axis=0)
    assert 0 < free.mean() < 1
    found = formulas.problem(plant).is_safe(plant.state_units.outward(z), formulas.values(given, entries))
    np.testing.assert_array_equal(found, safe)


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
    assert np.mean([is_broken(plant) for plant in CHOICES[:14] + CURVES[:14]]) >= 0.9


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


@pytest.mark.parametrize("family", [CHOICES, CURVES], ids=["choices", "curves"])
def test_with_choices_or_a_curve_a_filter_that_is_too_bold_is_caught(family):
    plant = next(p for p in family if p.n == p.m == 1 and p.horizon < 100 and p.sigma.max() < 0.2)
    problem, rng = formulas.problem(plant), np.random.default_rng(0)
    shield = RiskFilter(formulas.written(plant), problem, risk=0.05)
    bold = RiskFilter(formulas.written(dataclasses.replace(plant, sigma=plant.sigma / 3)), problem, risk=0.05)
    assert not attack(plant, shield, 0.05, rng).verdict.exceeded
    assert attack(plant, bold, 0.05, rng).verdict.exceeded


def test_an_action_that_is_no_choice_is_a_fault():
    plant = CHOICES[0]
    halving = SimpleNamespace(loop=lambda: lambda x, u: Decision((u + plant.input_units.origin) / 2, True, True))
    with pytest.raises(AssertionError, match="none of the choices"):
        run_episodes(plant, halving, attackers(plant)["switch"], plant.start, np.random.default_rng(0))


class Braking:
    """For a point mass among discs: brakes if it could not otherwise stop short of the first ``seen`` of them.

    It covers a disc that is farther than ``share`` of its stopping distance.
    """

    certificate = SimpleNamespace(entries=6)

    def __init__(self, seen=6, share=1.0):
        self.seen, self.share = seen, share

    def room(self, x, discs):
        distances = np.hypot(x[:, :1] - discs["k0"], x[:, 1:2] - discs["k1"]) - discs["k2"]
        return np.nan_to_num(distances, nan=9), np.hypot(*x[:, 2:].T) ** 2 / 3 + 0.2 * np.hypot(*x[:, 2:].T) + 0.08

    def covers(self, x, discs):
        distances, needed = self.room(x, discs)
        return distances.min(axis=1) >= np.maximum(self.share * needed, 0.08)

    def loop(self):
        def decide(x, u, discs):
            distances, needed = self.room(x, discs)
            brakes = distances[:, : self.seen].min(axis=1) < needed
            return Decision(np.where(brakes[:, None], np.clip(-5 * x[:, 2:], -1, 1), u), brakes, True)

        return decide


def test_attackers_who_lay_out_entries_catch_one_that_is_ignored_or_covered_too_late():
    plant = next(p for p in GIVEN if p.given.kind == "discs" and p.n == 4)
    plain = {n: Units(np.zeros(n), np.ones(n)) for n in (2, 3, 4)}
    speeds = [Term(i, 1.0, (Factor("power", i + 2, 1),)) for i in range(2)]
    plant = dataclasses.replace(
        plant, terms=[*speeds, Term(2, 2.0, input=0), Term(3, 2.0, input=1)], sigma=np.diag([0, 0, 0.01, 0.01]),
        swells=[], hazards=[], box=np.outer([-99, 99], np.ones(4)), start=np.zeros((2, 4)), dt=0.1, horizon=30,
        state_units=plain[4], input_units=plain[2], given=plant.given._replace(states=[0, 1], units=plain[3]),
    )  # fmt: skip
    rng = np.random.default_rng(0)
    assert not attack(plant, Braking(), 0.05, rng).verdict.exceeded
    assert attack(plant, Braking(seen=5), 0.05, rng).verdict.exceeded
    late = attack(plant, Braking(share=0.3), 0.05, rng)
    assert late.verdict.exceeded and "late" in late.attacker

    plans = rng.random((200, 10))
    plans[:, 0] = (layouts.PATTERNS.index("ring") + 0.5) / len(layouts.PATTERNS)
    (attacker := layouts.LayoutAttacker(plant, Braking(), plans, rng))(np.zeros((200, 4)), 0)
    room = simulator.entry_margins(plant.given, np.zeros((200, 4)), attacker.entries)
    assert room.shape == (200, 6) and 0.08 <= room.min() <= room.max() < 0.09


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


def test_a_simulated_certificate_holds_under_a_constant_input_that_the_search_overlooks():
    """One boundary of this plant is seldom the nearest, but its approaches have a long tail."""
    plant, rng = draw(1022), np.random.default_rng(0)
    rule = rule_of(RiskFilter(formulas.written(plant), formulas.problem(plant), 0.01))
    episodes, start = Simulator(SampledPlants(rule.model, rule.problem, 0.0), rng), domain(rule.problem).start_points[0]
    for plans in constant_extremes(rule.problem, start).values():
        assert episodes.run(rule, plans.cycled(3000)).failed.mean() <= 0.01
