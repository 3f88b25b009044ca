import numpy as np
import pytest

from scbf.core import Model, Problem
from scbf.core._internal import dynamics
from scbf.envs import SDEVectorEnv
from scbf.identification import Transitions, assess, collect, identify

CURVES = {
    "a power": lambda u: np.sign(u) * np.abs(u) ** 2.5,
    "a saturation": lambda u: 2 * np.clip(u, -0.2, 0.6),
    "a dead zone": lambda u: u - np.clip(u, -0.3, 0.2),
    "an exponential": lambda u: 30 ** ((u - 1) / 2),
    "none of the families": lambda u: np.where(u > 0, u * u, np.tanh(4 * u) / 2),
}


def steps(rate, x, u, sigma=0.02, seed=0):
    noise = sigma * 0.05**0.5 * np.random.default_rng(seed + 100).standard_normal(x.shape)
    states, inputs = ["x", "y", "z"][: x.shape[1]], ["u", "w", "s"][: u.shape[1]]
    return Transitions(x, u, x + 0.05 * rate(x, u) + noise, dt=0.05, states=states, inputs=inputs)


def errors(model, rate, x, u):
    """In the model's own standard deviations."""
    return np.abs(model.drift(x, u) - rate(x, u)) / model.drift_std(x, u)


def test_curves_are_found_and_their_error_bars_cover_them():
    covered = []
    for seed, (name, curve) in enumerate(CURVES.items()):
        x, u = np.random.default_rng(seed).uniform(-1, 1, (2, 3000, 1))
        rate = lambda x, u, curve=curve: (1 + 0.5 * x) * curve(u) - x  # noqa: E731
        model = identify(steps(rate, x, u, seed=seed), basis=["1", "x"] if seed % 2 else None)
        assert f"Curve: u acts through {name}" in str(model) or name.startswith("none")
        assert np.median(model.drift_std(x, u)) < 0.02 and len(dynamics(model).lifted.channels.outputs) <= 6
        assert np.quantile(errors(model, rate, x, u), 0.99) < 4
        covered.append(np.mean(errors(model, rate, x, u) < 1.96))
    assert np.mean(covered) > 0.86  # a fit's share has a standard deviation of about 0.1, so two standard errors


def test_an_early_saturation_is_found_from_collected_data_though_its_gain_turns(tmp_path):
    push = "2.89*max(min(thrust/0.05, 1), -1)"
    drift = {"heading": "3*turn", "vx": f"{push}*cos(heading) - 1.93*vx", "vy": f"{push}*sin(heading) - 1.93*vy"}
    true = Model.from_equations(drift, ["thrust", "turn"], 0.02)
    box, inputs = {"heading": (-np.pi, np.pi), "vx": (-2, 2), "vy": (-2, 2)}, dict.fromkeys(true.inputs, (-1, 1))
    problem = Problem(box, inputs, ["vx <= 1"], dict.fromkeys(box, 0), 0.02, 100, periodic=["heading"])
    data = collect(SDEVectorEnv(true, problem, num_envs=40), steps=6000, seed=0)
    identify(data).save(tmp_path / "model.json")
    model, small = Model.load(tmp_path / "model.json"), np.random.default_rng(0).uniform(-0.1, 0.1, data.u.shape)
    assert dynamics(model).curved == ("thrust",) and "Curve: thrust acts through a saturation" in str(
        assess(model, data)
    )
    assert np.abs(model.drift(data.x, small) - true.drift(data.x, small)).max() < 0.15
    assert np.quantile(errors(model, true.drift, data.x, small), 0.99) < 4


def test_one_input_may_act_through_two_curves():
    x, u = (
        np.random.default_rng(0).uniform(-1.5, 1.5, (3000, 2)),
        np.random.default_rng(1).uniform(-1.5, 1.5, (3000, 1)),
    )
    rate = lambda x, u: np.c_[np.cos(u), np.sin(u)] - x  # noqa: E731
    model = identify(steps(rate, x, u))
    assert np.abs(model.drift(x, u) - rate(x, u)).max() < 0.05 and np.quantile(errors(model, rate, x, u), 0.99) < 4


@pytest.mark.parametrize("coding", ["levels", "indicators", "one of each"])
def test_unordered_actions_each_get_their_own_effect(coding):
    rng = np.random.default_rng(0)
    x, action = rng.uniform(-1, 1, (2000, 2)), rng.integers(4, size=2000)
    effect = np.c_[np.array([0, -1, 0, 1])[action], 2 * (action == 2) * x[:, 0]] - x
    if coding == "one of each":  # there are names for three inputs
        x, effect, action = x[action > 0], effect[action > 0], action[action > 0]
    u = action[:, None].astype(float) if coding == "levels" else np.eye(4)[action, 1:]
    model = identify(steps(lambda x, u: effect, x, u))
    assert np.abs(model.drift(x, u) - effect).max() < 0.05


def test_a_basis_that_names_an_input_is_taken_as_it_stands():
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 1000, 1))
    data = steps(lambda x, u: 2 * u**3 - x, x, u)
    assert identify(data, basis=["x", "u**3"]).coefficients["x"]["u**3"][0] == pytest.approx(2, abs=0.03)  # 4 errors
    assert not dynamics(identify(data, basis=["x", "u"])).curved


@pytest.mark.parametrize("cause", ["nothing", "heavy tails", "a lag", "a push", "a missing term"])
def test_no_curve_is_invented_under_feedback(cause):
    rng, x, acting, push, rows = np.random.default_rng(0), 0.0, 0.0, 0.0, []
    for step in range(3000):
        dither = rng.uniform(-1, 1) if step % 10 == 0 else dither  # noqa: F821
        u = np.clip(dither - 2 * x, -1, 1)
        acting, push = acting + (0.4 if cause == "a lag" else 1) * (u - acting), 0.95 * push + 0.1 * rng.normal()
        rate = acting + push * (cause == "a push") + 3 * x * abs(x) * (cause == "a missing term") * -1
        rows.append(
            (x, u, x := x + 0.05 * rate + 0.01 * (rng.standard_t(3) if cause == "heavy tails" else rng.normal()))
        )
    x, u, x_next = np.array(rows).T[..., None]
    data = Transitions(x, u, x_next, dt=0.05, states=["x"], inputs=["u"])
    assert not dynamics(identify(data, basis=["1", "x"])).curved
