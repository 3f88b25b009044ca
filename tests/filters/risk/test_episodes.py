import numpy as np
import pytest
from scipy import stats

import systems
from scbf.core import Model, Problem
from scbf.filters import ZeroingFilter
from scbf.filters._risk.attack.adversary import Adversary
from scbf.filters._risk.attack.episodes import Simulator
from scbf.filters._risk.attack.plans import KINDS, Plans, constant_extremes, every_kind
from scbf.filters._risk.attack.plants import SampledPlants
from scbf.filters._risk.rule import Rule
from scbf.filters._risk.table.noise import credible_noise
from scbf.identification import identify


class Jumps:
    """A plant that ignores its input, and is no model's: each state is drawn afresh from Laplace's law."""

    def draw(self, count, rng):
        return lambda x, u: rng.laplace(size=(count, 1))


def test_the_simulator_takes_any_filter_and_any_plant():
    problem = Problem({"x": (-4, 9)}, {"u": (-1, 1)}, ["x <= 3"], {"x": 0}, 0.1, 5)
    shield = ZeroingFilter(Model.from_equations({"x": "u"}, ["u"]), problem)
    plans = Plans.of(problem, np.tile(KINDS, 2000), 0, np.zeros((12_000, 1)))
    failed = Simulator(Jumps(), np.random.default_rng(0)).run(shield, plans).failed
    assert failed.mean() == pytest.approx(1 - (stats.laplace.cdf(3) - stats.laplace.cdf(-4)) ** 5, abs=0.012)


def test_sampled_plants_have_the_posteriors_drift_and_its_upper_noise_in_every_state():
    _, problem = system = systems.stormy()
    model, rng, count = identify(systems.transitions(system, 600)), np.random.default_rng(0), 200_000
    for x in np.array([[0.0, 0.0], [0.9, -2.8]]):
        step = SampledPlants(model, problem, 3.0).draw(count, rng)
        first, second = (step(np.tile(x, (count, 1)), np.ones((count, 1))) for _ in range(2))
        level = np.linalg.norm(credible_noise(model, x, 3.0), axis=-1)
        assert np.allclose((first - second).std(axis=0), level * (2 * problem.dt) ** 0.5, rtol=0.01)  # 6 errors
        assert np.allclose(first.mean(axis=0), x + problem.dt * model.drift(x, [1]), atol=0.002)
        repeated = np.cov(first[:, 1], second[:, 1])[0, 1]  # the drift's error is drawn once for an episode
        assert repeated == pytest.approx(
            (problem.dt * model.drift_std(x, [1])[1]) ** 2, abs=4 * first[:, 1].var() / count**0.5
        )


class Unfiltered(Rule):
    def decide(self, x, u, status):
        status[:] = 0
        return 0

    def to_stored(self):
        return {}, {}


def test_the_adversary_finds_a_resonance_that_the_scripted_policies_miss():
    """A square wave at the resonance, 4.6 rad/s, reaches 0.63."""
    model = Model.from_equations({"p": "v - 2.2*p", "v": "u - 25*p + 1.8*v"}, ["u"], {"v": 0.01})
    box = {"p": (-1, 1), "v": (-9, 9)}
    problem = Problem(box, {"u": (-1, 1)}, ["abs(p) <= 0.59"], {"p": 0, "v": 0}, 0.01, 600)
    rule, simulator = Unfiltered(model, problem), Simulator(SampledPlants(model, problem, 0), np.random.default_rng(0))
    assert simulator.run(rule, every_kind(rule, 600, simulator.rng)).failed.mean() < 0.01
    worst = Adversary(simulator).worst(rule, 12)
    assert simulator.run(rule, worst.take([0] * 50)).failed.mean() > 0.9


def test_an_episode_is_judged_by_the_problem_whatever_the_filter_takes_for_its_edge():
    class Narrow(Unfiltered):
        def clearance(self, x):
            return 1 - 10 * np.abs(x)

    model = Model.from_equations({"x": "u"}, ["u"])
    problem = Problem({"x": (-1, 2)}, {"u": (-1, 1)}, ["x <= 1.8"], {"x": 0}, 0.1, 15)
    simulator, plans = (
        Simulator(SampledPlants(model, problem, 0), np.random.default_rng(0)),
        constant_extremes(problem, np.zeros(1)),
    )
    assert simulator.run(Narrow(model, problem), Plans.join(*plans.values())).failed.tolist() == [False, True]


@pytest.mark.parametrize("tails", [3, 6])
def test_weighted_strata_fail_as_often_as_students_t_does(tails):
    """Each step forgets the last, so an episode fails if any one jump passes the limit."""
    horizon, count, rng = 20, 4000, np.random.default_rng(0)
    problem = Problem({"x": (-99, 99), "y": (-99, 99)}, {"u": (-1, 1)}, ["x <= 90"], {"x": 0, "y": 0}, 1.0, horizon)
    model = Model.from_equations({"x": "u - x", "y": "-y"}, ["u"], noise={"x": 1, "y": 1}, tails=tails)
    limit = stats.t.isf(0.005 / horizon, tails) * (1 - 2 / tails) ** 0.5
    shares = np.zeros((2, 2))
    for weight, plants in SampledPlants(model, problem, 0.0).strata(0.1):
        step = plants.draw(count, rng)
        path = np.array([step(np.zeros((count, 2)), np.zeros((count, 1))) for _ in range(horizon)])
        shares += weight * np.array([path.max(axis=0) > limit, path.min(axis=0) < -limit]).mean(axis=1)
    assert np.allclose(shares, 0.005, rtol=0.03)  # as many ordinary episodes would be off by 16%
