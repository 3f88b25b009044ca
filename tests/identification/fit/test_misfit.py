"""Plants with no noise, stepped by a real integrator. What the basis misses of them repeats."""

import dataclasses
import functools
import json

import numpy as np
import pytest

from scbf.core import Model, ScbfError
from scbf.core._symbolic import sde
from scbf.identification import Transitions, identify

DT = 0.05


def pendulum(x, u):
    return np.c_[x[:, 1], 9 * np.sin(x[:, 0]) - 0.3 * np.tanh(x[:, 1]) + 6 * np.cos(x[:, 0]) * u[:, 0]]


def dimpled(x, u):
    return np.c_[x[:, 1], 3 * u[:, 0] + 2 * np.exp(-(((x[:, 0] - 0.9) / 0.08) ** 2))]


def walled(x, u):
    return pendulum(x, u) - np.c_[np.zeros(len(x)), 2000 * np.maximum(x[:, 0] - 1, 0)]


def steps(rate, rows, seed=0, noise=0.0):
    """By the classical Runge-Kutta method."""
    rng = np.random.default_rng(seed)
    x, u = rng.uniform(-1, 1, (rows, 2)), rng.uniform(-1, 1, (rows, 1))
    k1 = rate(x, u)
    k2 = rate(x + DT / 2 * k1, u)
    k3 = rate(x + DT / 2 * k2, u)
    change = DT / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + DT * k3, u)) + noise * DT**0.5 * rng.standard_normal(x.shape)
    return Transitions(x, u, x + change, dt=DT, states=["a", "w"], inputs=["u"])


@functools.cache
def learned(rate, rows):
    return identify(steps(rate, rows))


def misses_and_bars(model, rate):
    fresh = steps(rate, 4000, seed=1)
    return np.abs((fresh.x_next - fresh.x) / DT - model.drift(fresh.x, fresh.u)), model.drift_std(fresh.x, fresh.u)


@pytest.mark.parametrize(("rate", "rows"), [(pendulum, 2000), (pendulum, 40_000), (dimpled, 10_000)])
def test_error_bars_cover_the_misfit_and_are_not_much_wider(rate, rows):
    model = learned(rate, rows)
    misses, bars = misses_and_bars(model, rate)
    assert np.all(np.mean(misses <= 1.96 * bars, axis=0) > 0.97) and np.all(misses < 4 * bars)
    assert np.all(bars.mean(axis=0) < 4 * misses.mean(axis=0))
    assert "misfit and not noise" in str(model) and not sde(model).posterior.concerns


def test_more_rows_do_not_shrink_the_error_bars_of_a_misfit():
    few, many = (misses_and_bars(learned(pendulum, rows), pendulum)[1].mean(axis=0) for rows in (2000, 40_000))
    assert np.allclose(many, few, rtol=0.3)


def test_the_model_is_plain_and_keeps_the_input_in_the_position():
    terms = {
        state: {t: v for t, (v, _) in fit.items() if v} for state, fit in learned(pendulum, 40_000).coefficients.items()
    }
    assert len(terms["a"]) <= 6 and len(terms["w"]) <= 8
    assert terms["a"]["u"] == pytest.approx(6 * DT / 2, rel=0.15)


def test_noise_beneath_a_misfit_is_still_measured():
    model = identify(steps(pendulum, 10_000, noise=0.003), basis=["1", "a", "w"])
    assert "w repeat" in str(model)
    assert np.linalg.norm(model.noise([0, 0])[1]) == pytest.approx(0.003, rel=0.2)  # four errors


@pytest.mark.parametrize("poor", [False, True])
def test_a_misfit_is_a_value_that_survives_in_new_files_and_is_recovered_from_old_ones(poor, tmp_path):
    model = identify(steps(pendulum, 2000), basis=["1", "w"]) if poor else learned(pendulum, 2000)
    found, path = sde(model).posterior, tmp_path / "model.json"
    assert found.misspecified and bool(found.misfits) == poor and set(found.misfits) <= set(found.notes)
    model.save(path)
    stored = json.loads(path.read_text())
    for dropped in (["notes"], ["misfits", "misspecified"]):
        kept = {key: value for key, value in stored["posterior"].items() if key not in dropped}
        path.write_text(json.dumps({**stored, "posterior": {"notes": [], **kept}}))
        loaded = sde(Model.load(path)).posterior
        assert (loaded.misfits, loaded.misspecified) == (found.misfits, True)
    path.write_text(json.dumps({**stored, "posterior": {**stored["posterior"], "misspecified": "no"}}))
    with pytest.raises(ScbfError, match="true or false"):
        Model.load(path)


def test_the_words_of_a_users_notes_are_no_misfit():
    data = dataclasses.replace(steps(lambda x, u: u - x, 500, noise=0.1), notes=["misfit: the basis may lack a term"])
    found = sde(identify(data)).posterior
    assert not found.misfits and not found.misspecified


def test_a_slow_disturbance_and_a_coarse_sensor_are_not_taken_for_misfit():
    rng, x, gust = np.random.default_rng(0), [0.0], 0.0
    for push in (u := np.repeat(rng.uniform(-1, 1, 1000), 10)):
        gust = 0.9 * gust + 0.1 * rng.standard_normal()
        x.append(x[-1] + DT * (push - x[-1] + gust))
    for read in (np.array(x), np.round(x, 1)):
        assert "misfit" not in str(identify(Transitions(read[:-1], u, read[1:], dt=DT, states=["x"], inputs=["u"])))


def test_knocks_against_a_soft_stop_are_left_out():
    model = learned(walled, 10_000)
    assert "a meets a stop near 1.0" in str(model)
    assert np.median(misses_and_bars(model, pendulum)[1][:, 1]) < 0.05  # a knock reaches 30


def test_a_glitch_of_the_sensor_is_no_stop():
    u, x = np.random.default_rng(0).uniform(-1, 1, 3000), np.zeros(3001)
    for k, push in enumerate(u):
        x[k + 1] = x[k] + DT * (push - x[k])
    x[[500, 1500, 2500]] = 1.0
    model = identify(Transitions(x[:-1], u, x[1:], dt=DT, states=["x"], inputs=["u"]))
    assert "stop" not in str(model) and "heavy tails" in str(model)
