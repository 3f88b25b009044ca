import numpy as np
import pytest
import sympy

import systems
from scbf.core import Model, Problem
from scbf.core._internal import Simulation
from scbf.core._symbolic import Generator, parse, sde, symbols


def applied(model, b, x, u):
    free, gains = Generator(sde(model).equations)(b, "b")
    return sympy.lambdify(symbols(model.states), free + sum(g * v for g, v in zip(gains, u, strict=True)))(*x)


def advance(model, x, u, dt, rng, substeps=1):
    box, start = dict.fromkeys(model.states, (-9, 9)), dict.fromkeys(model.states, 0)
    problem = Problem(box, {"u": (-1, 1)}, [f"{model.states[0]} <= 9"], start, dt, 1)
    return Simulation(model, problem, len(x), substeps).step(x, u, rng)


def test_example_1_has_the_corrected_generator():
    model, _ = systems.built_in("Nonlinear")
    x1, x2 = x = np.random.default_rng(0).uniform(-1, 1, (2, 50))
    expected = 1.2 * x1**2 + 2 * x1 * x2 - 2 * x1**3 * x2 - 2 * x2**2 * 3.0 - 0.08
    assert np.allclose(applied(model, parse("1 - x1**2 - x2**2", model.states), x, [0.3]), expected, rtol=1e-12)


def test_example_2_has_the_corrected_generators():
    model, _ = systems.built_in("ACC")
    v, z = x = np.random.default_rng(0).uniform(10, 25, (2, 50))
    d, w, s2, drag = z - 10, 13.89 - v, 0.25, 0.1 + 5 * v + 0.25 * v**2
    h = parse("(z - 10)**5", model.states)
    assert np.allclose(applied(model, h, x, [0.3]), 5 * d**4 * w + 10 * s2 * d**3, rtol=1e-12)
    expected = 5 * d**4 * (drag - 0.3 * 4856) / 1650 + 20 * d**3 * w**2 + 60 * s2 * d**2 * w + 30 * s2**2 * d
    assert np.allclose(applied(model, Generator(sde(model).equations)(h, "h")[0], x, [0.3]), expected, rtol=1e-10)


def test_the_generator_agrees_with_monte_carlo_under_correlated_varying_noise():
    model = Model.from_equations({"a": "b - a*u", "b": "sin(a)"}, ["u"], [["1 + a", 0.5], [0.8, "b"]])
    x, dt, count = np.array([0.3, -0.6]), 1e-3, 1_000_000
    a, b = advance(model, np.tile(x, (count, 1)), np.full((count, 1), 0.5), dt, np.random.default_rng(0)).T
    rates = ((a - 0.3) ** 2 + 3 * (a - 0.3) * (b + 0.6) + 0.1 * b + 0.06) / dt
    exact = applied(model, parse("(a - 0.3)**2 + 3*(a - 0.3)*(b + 0.6) + 0.1*b", model.states), x, [0.5])
    assert rates.mean() == pytest.approx(exact, abs=4 * rates.std() / count**0.5)  # about 1% of the value


def test_simulation_matches_an_ornstein_uhlenbeck_process():
    model, count = Model.from_equations({"x": "u - 2*x"}, ["u"], 0.5), 20_000
    x = advance(model, np.ones((count, 1)), np.ones((count, 1)), 1.0, np.random.default_rng(0), substeps=200)
    deviation = np.sqrt(0.25 / 4 * (1 - np.exp(-4)))
    assert x.mean() == pytest.approx(0.5 + 0.5 * np.exp(-2), abs=4 * deviation / count**0.5)
    assert x.std() == pytest.approx(deviation, rel=4 / (2 * count) ** 0.5)
