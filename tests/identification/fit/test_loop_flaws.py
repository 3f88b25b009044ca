"""Logs of a loop that is late, noisily sensed, gusty or jumpy, simulated here and not by the library."""

import dataclasses
import functools
import math

import numpy as np
import pytest
from scipy import stats

from scbf.core import Model, ScbfError
from scbf.core._symbolic import sde
from scbf.identification import Transitions, assess, identify
from scbf.identification._fit.kalman.filter import Kalman, Linearised, Noise
from scbf.identification._fit.residuals.windows import Windows

DT, SIGMA, BASIS = 0.05, 0.3, ["1", "p", "v", "u"]
ALL = {"delay": 2, "sensor": (0.01, 0.04), "tails": 4, "push": 0.8}


def logged(runs=200, steps=40, seed=0, delay=0, sensor=(0, 0), tails=None, push=0, feedback=0, lag=0, loudness=None):
    """dp/dt = v, dv/dt = 3 u - 2 p - v. A push fades in 0.5 s. The log begins with actions already under way."""
    rng, kept, rows = np.random.default_rng(seed), math.exp(-DT / 0.5), []
    x, gust = rng.uniform(-1, 1, (runs, 2)), push * rng.standard_normal(runs)
    sent, held, acting = list(rng.uniform(-1, 1, (math.ceil(delay) + 1, runs))), rng.uniform(-1, 1, runs), 0
    for _ in range(steps + 1):
        read, held = (
            x + sensor * rng.standard_normal(x.shape),
            np.where(rng.random(runs) < 0.25, rng.uniform(-1, 1, runs), held),
        )
        sent.append(held - feedback * read[:, 1])
        rows.append(np.c_[read, sent[-1]])
        acting = lag * acting + (1 - lag) * (sent[-1 - math.floor(delay)] + sent[-1 - math.ceil(delay)]) / 2
        shock = rng.standard_t(tails, runs) * (1 - 2 / tails) ** 0.5 if tails else rng.standard_normal(runs)
        shock = shock * (loudness(x, sent[-1]) if loudness else 1)
        x = x + DT * np.c_[x[:, 1], 3 * acting - 2 * x[:, 0] - x[:, 1] + gust + SIGMA * shock / DT**0.5]
        gust = kept * gust + push * (1 - kept**2) ** 0.5 * rng.standard_normal(runs)
    table = np.stack(rows, axis=1)
    first, last = table[:, :-1].reshape(-1, 3), table[:, 1:].reshape(-1, 3)
    return Transitions(first[:, :2], first[:, 2], last[:, :2], dt=DT, states=["p", "v"], inputs=["u"])


@functools.cache
def learned(**flaws):
    return identify(logged(**flaws))


def drift_scores(model):
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 20, 2))
    misses = model.drift(x, u[:, :1])[:, 1] - (3 * u[:, 0] - 2 * x[:, 0] - x[:, 1])
    return misses / model.drift_std(x, u[:, :1])[:, 1]


@pytest.mark.parametrize("feedback", [0, 1])
@pytest.mark.parametrize("names", [*([name] for name in ALL), list(ALL)], ids="+".join)
def test_each_flaw_is_found_within_its_error_bars_and_no_other(names, feedback):
    true = {name: ALL[name] for name in names}
    model = learned(**true, feedback=feedback)
    found = sde(model).flaws
    assert model.delay == true.get("delay", 0) and model.dt == DT
    assert np.all(np.abs(found.sensor - true.get("sensor", 0)) <= 4 * found.sensor_error)
    assert np.all(np.abs(found.push - [0, true.get("push", 0)]) <= 4 * found.push_error)
    assert abs(found.fade[1] - 0.5 * ("push" in true)) <= 4 * found.fade_error[1]
    assert model.tails == (pytest.approx(4, abs=4 * found.tails_error) if "tails" in true else None)
    assert abs(np.linalg.norm(model.noise([0, 0])[1]) - SIGMA) < min(4 * model.noise_std([0, 0])[1], 0.2 * SIGMA)
    assert np.abs(drift_scores(model)).max() < 4
    assert not sde(model).posterior.concerns


def test_what_was_found_is_stored_and_predicts_a_fresh_log(tmp_path):
    (model := learned(**ALL, feedback=0)).save(tmp_path / "m.json")
    assert str(Model.load(tmp_path / "m.json")) == str(model) and str(model).count(" +/- ") >= 12
    report = assess(model, logged(seed=1, **ALL))
    assert not report.concerns and np.isnan(report.residuals[:, 0]).sum() == 2 * 200
    assert report.checks["v"]["coverage_ahead"] == pytest.approx(0.95, abs=4 * (0.05 * 0.95 / 600) ** 0.5)


def test_short_runs_under_a_poor_sensor_give_honest_error_bars():
    logs = (logged(runs=500, steps=4, seed=seed, sensor=(0.05, 0.15)) for seed in range(10))
    scores = np.array([drift_scores(identify(data, basis=BASIS)) for data in logs])
    assert np.sqrt(np.mean(scores**2)) < 1.4  # 1, and three errors of the thirty coefficients behind them


def test_a_clean_log_gives_the_very_model_that_declaring_no_flaw_does():
    for seed, (runs, steps) in enumerate([(1, 200), (1, 3000), (300, 10)]):
        data = logged(runs, steps, seed, feedback=seed % 2)
        declared = identify(data, delay=0, sensor={}, tails=math.inf, memory={})
        assert sde(identify(data)).to_dict() == sde(declared).to_dict()


def test_declared_flaws_are_kept_as_they_are():
    given = {"delay": 2, "sensor": {"p": 0.01, "v": 0.04}, "tails": 4.0, "memory": {"v": (0.8, 0.5)}}
    model = identify(logged(**ALL), basis=BASIS, **given)
    assert {name: getattr(model, name) for name in given} == given and "Delay: 2 steps" in str(model)
    assert np.abs(drift_scores(model)).max() < 4
    with pytest.raises(ScbfError, match="Give longer runs"):
        identify(logged(steps=3), delay=3)


@pytest.mark.parametrize("flaw", [{"delay": 1.5}, {"lag": 0.7}], ids=["half a step", "an actuator's lag"])
def test_what_no_whole_delay_covers_is_a_concern(flaw):
    assert "A state may be hidden" in str(identify(logged(**flaw), basis=BASIS))


@pytest.mark.parametrize(
    "loudness", [lambda x, u: np.abs(x[:, 1]), lambda x, u: 0.2 + 2 * u**2], ids=["state", "input"]
)
def test_noise_that_is_louder_in_some_places_has_no_heavy_tails(loudness):
    assert identify(logged(loudness=loudness), basis=BASIS).tails is None


def test_a_disturbance_is_learned_beside_a_delayed_input_and_is_not_delayed():
    data = logged(delay=2)
    wind, x = np.random.default_rng(1).uniform(-1, 1, len(data)), data.x
    shift = np.zeros((200, 41, 2))  # the plant is linear, so the wind's effect adds
    for k, gust in enumerate(wind.reshape(200, 40).T):
        p, v = shift[:, k].T
        shift[:, k + 1] = shift[:, k] + DT * np.c_[v, 2 * gust - 2 * p - v]
    x, x_next = x + shift[:, :-1].reshape(-1, 2), data.x_next + shift[:, 1:].reshape(-1, 2)
    data = dataclasses.replace(data, x=x, x_next=x_next, d=wind, disturbances=["wind"])
    for basis in (None, BASIS, ["p", "v", "1", "wind"]):
        model = identify(data, basis=basis)
        assert (model.delay, model.inputs, model.disturbances) == (2, ("u",), ("wind",))
        assert abs(model.drift([0, 0], [1], [1])[1] - 5) < 4 * model.drift_std([0, 0], [1], [1])[1] < 0.3


def test_the_kalman_filters_likelihood_is_that_of_the_joint_gaussian():
    data, slopes = logged(runs=1, steps=6, **ALL), np.array([[0, 1], [-2, -1.0]])
    noise = Noise(*map(np.array, ([0.02, 0.09], [[1, 0.4], [0.4, 1]], [0.01, 0.03], [0.2, 0.6], [0.3, 0.5])))
    line = Linearised(lambda points: points[:, :2] @ slopes.T, data, data.x, np.full((6, 2), DT), noise.sensor)
    readings = np.kron(np.eye(6, 7, 1), np.eye(2)) - np.kron(np.eye(6, 7), np.eye(2) + DT * slopes)
    cover = readings @ np.kron(np.eye(7), np.diag(noise.sensor)) @ readings.T
    cover += DT * np.kron(np.eye(6), noise.correlation * np.sqrt(np.outer(noise.process, noise.process)))
    apart = DT * np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    for i in range(2):
        cover[i::2, i::2] += DT**2 * noise.push[i] * np.exp(-apart / noise.fade[i])
    expected = -2 * stats.multivariate_normal(cov=cover).logpdf(line.misses.ravel()) - 12 * math.log(math.tau)
    assert Kalman(line, noise).deviance == pytest.approx(expected, rel=1e-8)


def test_fading_windows_are_the_kalman_filter_of_one_state():
    rng = np.random.default_rng(0)
    x, process = rng.standard_normal((5, 11)), rng.uniform(0.1, 1, 50)
    data = Transitions(x[:, :-1].ravel(), np.zeros(50), x[:, 1:].ravel(), dt=DT, states=["x"], inputs=["u"])
    noise = Noise(np.ones(1), np.eye(1), np.array([0.7]), np.zeros(1), np.ones(1))
    line = Linearised(lambda points: 0 * points[:, :1], data, data.x, process[:, None], noise.sensor)
    white = Windows.of(process, 0.7, line.follows).whiten(np.diff(x).ravel())
    assert white == pytest.approx(Kalman(line, noise).white[:, 0], rel=1e-8)


def behind_a_leader(runs=100, steps=40):
    """Neither the leader's acceleration nor the wind is among the columns."""
    rng, rows = np.random.default_rng(0), []
    x, a = rng.uniform(5, 25, (runs, 3)), np.zeros(runs)
    for _ in range(steps):
        u, a = rng.uniform(-1, 1, runs), np.where(rng.random(runs) < 0.1, rng.uniform(-2.5, 2, runs), a)
        noise = 0.2 * 0.1**0.5 * rng.standard_normal(x.shape) * [1, 0, 1]
        after = x + 0.1 * np.c_[3 * u, a, x[:, 1] - x[:, 0]] + noise
        rows, x = [*rows, np.c_[x, u, after]], after
    x, u, after = np.split(np.stack(rows, axis=1).reshape(-1, 7), [3, 4], axis=1)
    return Transitions(x, u, after, dt=0.1, states=["v", "lead", "z"], inputs=["u"])


@pytest.mark.parametrize("formula", ["a", "0"])
def test_an_unlogged_disturbance_enters_the_drift_and_a_known_state_keeps_no_noise_from_it(formula, tmp_path):
    data = behind_a_leader()
    identify(data, known={"lead": formula}, unlogged={"wind": "v", "a": "lead"}).save(tmp_path / "model.json")
    model = Model.load(tmp_path / "model.json")
    assert model.disturbances == ("wind", "a") and not model.memory and model.tails is None
    assert model.drift([10, 12, 20], [1], [0.5, -2]) == pytest.approx([3.5, -2, 2], abs=0.1)
    assert np.linalg.norm(model.noise([10, 12, 20]), axis=1) == pytest.approx([0.2, 0, 0.2], abs=0.01)
    assert not assess(model, data).concerns


@pytest.mark.parametrize(
    ("unlogged", "cause"), [(["a"], "must name a state"), ({"a": "led"}, "Did you mean 'lead'"), ({"u": "v"}, "u")]
)
def test_a_misnamed_unlogged_disturbance_is_refused(unlogged, cause):
    with pytest.raises(ScbfError, match=cause):
        identify(behind_a_leader(), unlogged=unlogged)
