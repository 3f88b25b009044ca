"""A learned model does not depend on how the problem is written. The docstring of identify states the tolerances."""

import dataclasses
import functools

import numpy as np
import pytest

from scbf.core import Model
from scbf.core._symbolic import sde
from scbf.identification import Transitions, assess, identify

DT, ROWS = 0.1, 6000


@functools.cache
def original():
    """A cubic drift, a gain and a noise that depend on the state, and noises correlated by 0.8."""
    rng = np.random.default_rng(0)
    x, u, dw = rng.uniform(-1, 1, (ROWS, 2)), rng.uniform(-1, 1, (ROWS, 2)), rng.normal(0, DT**0.5, (ROWS, 2))
    (p, q), (a, b) = x.T, u.T
    noise = np.c_[0.1 * dw[:, 0], np.sqrt(0.04 + 0.02 * p) * (dw @ [0.8, 0.6])]
    x_next = x + DT * np.c_[q + a, 2 * q * b - p**3] + noise
    data = Transitions(x, u, x_next, dt=DT, states=["p", "q"], inputs=["a", "b"])
    return data, beliefs(identify(data), x[:200], u[:200])


def beliefs(model, x, u):
    """Drift, its error, the noise's level, its error, and the correlation of the noises."""
    sigma = model.noise(x)
    level = np.linalg.norm(sigma, axis=-1)
    correlation = (sigma[:, 0] * sigma[:, 1]).sum(axis=-1) / level.prod(axis=-1)
    return model.drift(x, u), model.drift_std(x, u), level, model.noise_std(x), correlation


def relearned(folder, order=(0, 1), names="pqab", scale=1.0, shift=0.0, basis=None):
    """The beliefs of a model learned in other variables, saved and loaded, and brought back to the original ones."""
    data, order = original()[0], list(order)
    (sx, su), (ox, ou) = (np.broadcast_to(each, 4).reshape(2, 2) for each in (scale, shift))
    x, u, x_next = ((v * s + o)[:, order] for v, s, o in [(data.x, sx, ox), (data.u, su, ou), (data.x_next, sx, ox)])
    identify(Transitions(x, u, x_next, dt=DT, states=list(names[:2]), inputs=list(names[2:])), basis=basis).save(
        folder / "model.json"
    )
    model = Model.load(folder / "model.json")
    assert not sde(model).posterior.concerns
    *parts, correlation = beliefs(model, x[:200], u[:200])
    return *(
        part[:, order] / np.abs(sx) * (np.sign(sx) if part is parts[0] else 1) for part in parts
    ), correlation * np.sign(sx).prod()


def assert_alike(found, expected, bars, ratio):
    for value, error in ((0, 1), (2, 3)):
        assert np.all(np.abs(found[value] - expected[value]) <= bars * np.maximum(found[error], expected[error]))
        assert np.all(np.abs(np.log(np.median(found[error] / expected[error], axis=0))) <= np.log(ratio))
    assert np.allclose(found[4], expected[4], atol=0.01) and np.allclose(found[4], 0.8, atol=0.03)


@pytest.mark.parametrize(
    "writing",
    [
        {"order": (1, 0)},
        {"names": ["z", "E", "lambda_", "I"]},
        {"scale": [1e6, -1e-5, 4856, 1e-7]},
        {"shift": [5e6, -300, 1e5, -2e7]},
        {"order": (1, 0), "scale": [100, 0.01, 1, 10], "shift": [1e11, 7, 0, 4000]},
    ],
    ids=["order", "names", "units", "origin", "all"],
)
def test_order_names_units_and_a_round_origin_change_nothing(writing, tmp_path):
    assert_alike(relearned(tmp_path, **writing), original()[1], bars=0.01, ratio=1.01)


@pytest.mark.parametrize("seed", range(6))
def test_any_other_origin_moves_the_model_within_its_error_bars(seed, tmp_path):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-4, 4, 4)
    shift = scale * rng.choice([-1, 1], 4) * 10 ** rng.uniform(-1, 9 if seed % 2 else 1, 4)
    assert_alike(relearned(tmp_path, scale=scale, shift=shift), original()[1], bars=3, ratio=2)


def test_a_given_basis_of_powers_works_far_from_the_origin(tmp_path):
    basis = ["1", "p", "q", "p**2", "p**3"]
    near, far = (relearned(tmp_path, shift=[shift, 0, 0, 0], basis=basis) for shift in (0, 5e6))
    assert_alike(far, near, bars=0.01, ratio=1.01)


@pytest.mark.parametrize(("origin", "units"), [(0, 1), (0, 57.3), (1000, 1)])
def test_float32_is_taken_for_rounding_and_not_for_a_sensor(origin, units):
    u, x = np.random.default_rng(0).uniform(-1, 1, 3000), [float(origin)]
    for push in u:
        x.append(x[-1] + DT * (push - 0.1 * (x[-1] - origin)))
    x = np.float32(x).astype(float) * units
    model = identify(Transitions(x[:-1], u, x[1:], dt=DT, states=["x"], inputs=["u"]))
    assert "Note" not in str(model) and "Concern" not in str(model)


def test_the_report_sees_overconfidence_far_from_the_origin():
    data, shift = original()[0], np.array([5e6, 0])
    far = dataclasses.replace(data, x=data.x + shift, x_next=data.x_next + shift)
    model = Model.from_equations({"p": "q + a", "q": "2*q*b - (p - 5e6)**3"}, ["a", "b"], {"p": 0.05, "q": 0.25})
    assert "For p, the 95% band holds only" in str(assess(model, far))
