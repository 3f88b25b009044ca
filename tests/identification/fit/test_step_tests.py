"""Step tests, staircases, and short logs of small rigs."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.signal import lfilter

from scbf.core import Model, Problem, ScbfError
from scbf.envs import SDEVectorEnv
from scbf.identification import Transitions, collect, identify
from scbf.identification._fit.screening.excitation import _is_staircase


def oven(levels, rows, decimals=15, sensor=0.0):
    """dx/dt = (21 - x)/40 + 0.015 u, once a second from rest."""
    u = np.repeat(levels, rows).astype(float)
    x = 21 + lfilter([0, 1], [1, -(1 - 1 / 40)], 0.015 * u) + sensor * np.random.default_rng(0).standard_normal(len(u))
    x = x.round(decimals)
    return Transitions(x[:-1], u[:-1], x[1:], dt=1, states=["x"], inputs=["u"])


@pytest.mark.parametrize(
    ("levels", "rows", "options"),
    [
        ([0, 50], 150, {}),
        ([0, 50], [20, 2000], {}),
        ([0, 50], [20, 400], {"decimals": 1}),
        ([0, 50], [20, 400], {"sensor": 0.05}),
        ([20, 50, 80], 1000, {"decimals": 3}),
        ([*range(10, 90, 10), *range(70, 0, -10)], 400, {"decimals": 2}),
    ],
)
def test_steps_with_little_or_no_noise_give_the_plant_also_away_from_their_path(levels, rows, options):
    model = identify(oven(levels, rows, **options))
    x, u = np.array([[25.0], [45], [45]]), np.array([[50.0], [0], [25]])
    assert np.allclose(model.drift(x, u), (21 - x) / 40 + 0.015 * u, atol=0.01)
    assert ("presumed constant" in str(model)) == (len(levels) == 2) and "sticks" not in str(model)


def test_a_log_that_begins_with_its_step_is_told_to_begin_earlier():
    with pytest.raises(ScbfError, match="some rows after the log begins"):
        identify(oven([50], 300))


def test_a_state_that_is_driven_against_a_stop_is_still_left_out_there():
    u, x = np.repeat([1.0, -0.5, 0.8, -0.3], 100), [0.0]
    for push in u:
        x.append(min(x[-1] + 0.05 * (push - 0.2 * x[-1]), 1.0))
    model = identify(Transitions(x[:-1], u, x[1:], dt=0.05, states=["x"], inputs=["u"]))
    assert "x sticks at 1" in str(model) and model.drift([0.5], [1]) == pytest.approx(0.9)


def test_a_switching_law_is_no_staircase():
    x, u = np.ones((4001, 2)), np.zeros(4000)
    for k, (p, v) in enumerate(x[:-1]):
        u[k] = np.sign(v) or 1.0
        x[k + 1] = p + 0.02 * v, v + 0.02 * (u[k] - 4 * p - 0.5 * v)
    assert not _is_staircase(Transitions(x[:-1], u, x[1:], dt=0.02, states=["p", "v"], inputs=["u"]), u)


def test_a_heater_with_a_coarse_sensor_that_lags_gets_a_linear_model():
    u = np.repeat([0.0, 80, 20, 60, 35], [10, 190, 150, 130, 120])
    block = lfilter([0, 1], [1, -(1 - 1 / 160)], 0.005 * u)
    sensed = 22 + lfilter([0, 1 / 18], [1, -(1 - 1 / 18)], block) + 0.15 * np.random.default_rng(1).standard_normal(600)
    x = 0.32 * np.round(sensed / 0.32)
    model = identify(Transitions(x[:-1], u[:-1], x[1:], dt=1, states=["T"], inputs=["Q"]))
    assert {term for term, (value, _) in model.coefficients["T"].items() if value} <= {"1", "T", "Q"}
    assert model.drift([50], [60]) == pytest.approx(0.005 * 60 - 28 / 160, rel=0.25)


def test_a_real_curve_survives_in_a_single_short_run():
    rng, x = np.random.default_rng(0), [0.0]
    for push in (u := np.repeat(rng.uniform(-1, 1, 30), 20)):
        x.append(x[-1] + 0.1 * (2 * push - x[-1] ** 3) + 0.02 * rng.standard_normal())
    model = identify(Transitions(x[:-1], u, x[1:], dt=0.1, states=["x"], inputs=["u"]))
    assert model.coefficients["x"]["x**3"][0] == pytest.approx(-1, rel=0.1)


def test_a_clock_and_a_leader_are_learned_exactly():
    problem = Problem({"x": (-2, 2), "t": (0, 10)}, {"u": (-1, 1)}, ["x <= 1.5 - 0.1*t"], {"x": 0, "t": 0}, 0.1, 100)
    envs = SDEVectorEnv(Model.from_equations({"x": "u - x", "t": 1}, ["u"], {"x": 0.1}), problem, num_envs=32)
    model = identify(collect(envs, steps=3000, seed=0))
    assert model.drift([1, 5], [1])[1] == pytest.approx(1) and not model.noise([1, 5])[1].any()
    assert "Note" not in str(model) and "Concern" not in str(model)
    model = identify(collect(gym.make_vec("scbf/Following-v0", num_envs=32), steps=3000, seed=0))
    assert model.drift([9, 9, 30], [1], [-2])[1] == pytest.approx(-2)
