import dataclasses

import numpy as np
import pytest

import systems
from scbf.core import Model, ScbfError
from scbf.core._internal import domain
from scbf.core._symbolic import sde
from scbf.identification import Transitions, assess, identify


def logged(model, rows, dt, seed=0, sensor=0.0, jitter=0.0):
    """One long run under a held random input, simulated here and not by the library."""
    rng = np.random.default_rng(seed)
    steps, u = dt * (1 + jitter * rng.uniform(-1, 1, rows)), np.repeat(rng.uniform(-1, 1, rows // 20), 20)
    x, shocks = np.zeros((rows + 1, 2)), rng.standard_normal((rows, 2)) * np.sqrt(steps)[:, None] * model
    for k in range(rows):
        x[k + 1] = x[k] + steps[k] * np.array([x[k, 1], 3 * u[k] - 2 * x[k, 0] - x[k, 1]]) + shocks[k]
    x += sensor * rng.standard_normal(x.shape)
    return Transitions(x[:-1], u, x[1:], dt=steps, states=["p", "v"], inputs=["u"])


def chosen(model, state):
    return {term: value for term, (value, _) in model.coefficients[state].items() if value}


def sigmas(model, x=(0.0, 0.0)):
    return np.linalg.norm(model.noise(x), axis=-1)


def test_the_printed_model_reads_like_the_true_equations():
    model = systems.learned("Nonlinear")[2]
    assert (set(chosen(model, "x1")), set(chosen(model, "x2"))) == ({"x1", "x2"}, {"x1**3", "x2*u"})
    assert "+/-" in str(model) and "*x1**3 + (" in str(model)
    assert np.allclose(sigmas(model), 0.2, rtol=0.02)


def test_acc_has_no_input_in_its_gap_equation():
    model = systems.learned("ACC")[2]
    assert chosen(model, "z") == pytest.approx({"1": 13.89, "v": -1}, rel=0.01)
    assert np.allclose(sigmas(model), 0.5, rtol=0.02)
    # The error of a constant sigma, and a little for noise that may depend on the state.
    assert np.all(np.abs(model.noise_std([10, 15]) / (0.5 / (2 * 30_000) ** 0.5) - 1.5) < 0.52)


@pytest.mark.parametrize("name", ["ACC", "Nonlinear"])
def test_95_percent_intervals_cover_the_truth_about_that_often(name):
    (true, problem), rng, hits = systems.named(name), np.random.default_rng(0), []
    for seed in range(40):
        model = identify(systems.transitions((true, problem), seed=seed))
        x, u = domain(problem).draw_safe(rng, 50), rng.uniform(-1, 1, (50, 1))
        hits.append(np.mean(np.abs(model.drift(x, u) - true.drift(x, u)) <= 1.96 * model.drift_std(x, u)))
    assert np.mean(hits) == pytest.approx(0.95, abs=0.04 + 2 * np.std(hits) / 40**0.5)


def test_the_dense_posterior_is_that_of_least_squares():
    data = logged([0.1, 0.3], 2000, 0.05)
    model = identify(data, basis=["1", "p", "v", "u"], sparse=False)
    design = np.c_[np.ones(2000), data.x, data.u]
    values, squares, *_ = np.linalg.lstsq(design, (data.x_next - data.x)[:, 1] / 0.05, rcond=None)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / 1996)
    assert np.allclose(list(model.coefficients["v"].values()), np.c_[values, errors], rtol=1e-3)


def test_a_change_of_units_changes_nothing_but_the_units():
    data, scale = systems.transitions(systems.named("Nonlinear")), np.array([1e5, 1e-4])
    model = identify(data)
    scaled = identify(dataclasses.replace(data, x=data.x * scale, x_next=data.x_next * scale, u=data.u * 4856))
    x, u = data.x[:50], data.u[:50]
    assert np.allclose(scaled.drift(x * scale, u * 4856) / scale, model.drift(x, u), rtol=1e-6)
    assert np.allclose(scaled.drift_std(x * scale, u * 4856) / scale, model.drift_std(x, u), rtol=1e-4)


def test_collinear_terms_do_no_harm():
    model = identify(logged([0.1, 0.3], 10_000, 0.05), basis=["p", "v", "p + v", "2*p", "u"])
    assert model.drift([1, 1], [1]) == pytest.approx([1, 0], abs=0.15)


@pytest.mark.parametrize("rule", [lambda x: np.ones(len(x)), lambda x: -2 * x[:, 0] + x[:, 1]])
def test_an_input_that_never_varies_or_follows_the_state_is_refused(rule):
    data = logged([0.1, 0.3], 2000, 0.05)
    with pytest.raises(ScbfError, match="g cannot be told from f"):
        identify(dataclasses.replace(data, u=rule(data.x)))


@pytest.mark.parametrize(("dt", "jitter"), [(0.002, 0), (0.1, 0), (0.02, 0.7)])
def test_sigma_is_the_same_at_every_step_size_even_or_not(dt, jitter):
    assert np.allclose(
        sigmas(identify(logged([0.1, 0.3], 20_000, dt, jitter=jitter))), [0.1, 0.3], rtol=0.02
    )  # 4 errors


def test_sensor_noise_is_noticed_and_kept_out_of_drift_and_sigma():
    model = identify(logged([0.1, 0.3], 40_000, 0.02, sensor=np.array([0.1, 0.3]) * 0.02**0.5))
    assert chosen(model, "v") == pytest.approx({"p": -2, "v": -1, "u": 3}, rel=0.1)
    assert np.allclose(sigmas(model), [0.1, 0.3], rtol=0.1)
    assert "Sensor noise on v" in str(model)


def test_correlated_and_state_dependent_noise_are_learned():
    for name, x in (("rover", [[0, 0]]), ("stormy", [[-0.8, 0], [0, 1], [0.9, -1]])):
        true, _, model = systems.learned(name)
        truth, found = (each.noise(x) @ each.noise(x).swapaxes(1, 2) for each in (true, model))
        assert np.allclose(found, truth, rtol=0.1, atol=1e-5)


def test_a_known_equation_is_kept_as_it_is():
    model = identify(logged([0.0, 0.3], 2000, 0.05), known={"p": "v"})
    assert model.drift([5, 7], [1])[0] == 7 and model.drift_std([5, 7], [1])[0] == 0


def test_a_short_series_gets_an_error_or_wide_intervals():
    with pytest.raises(ScbfError, match="needs at least 40"):
        identify(logged([0.1, 0.3], 20, 0.05))
    short, long = (identify(systems.transitions(systems.cart(), rows)) for rows in (60, 6000))
    assert short.drift_std([0.5, 1], [1])[1] > 5 * long.drift_std([0.5, 1], [1])[1]


def test_an_oversized_basis_is_refused():
    with pytest.raises(ScbfError, match="limit is 3,000"):
        identify(logged([0.1, 0.3], 100, 0.05), basis=[f"sin({k}*p)" for k in range(4000)])


def test_the_report_tells_a_good_model_from_a_bad_one():
    training, held = logged([0.1, 0.3], 20_000, 0.05).split()
    good = assess(identify(training), held)
    assert not good.concerns
    assert good.checks["v"]["coverage"] == pytest.approx(0.95, abs=4 * (0.05 * 0.95 / 4000) ** 0.5)
    bad = assess(Model.from_equations({"p": "v", "v": "u - 2*p - v"}, ["u"], {"p": 0.1, "v": 0.15}), held)
    assert "overconfident" in str(bad)


@pytest.mark.parametrize(("rows", "slope", "bend"), [(300, 0.015, 0), (3000, 0.005, 0), (1000, 0, 0.016)])
def test_the_error_bar_of_the_noise_covers_a_dependence_on_the_state_too_weak_to_show(rows, slope, bend):
    def sigma(x):
        return np.sqrt(0.04 + slope * x + bend * x**2)

    points, misses = np.linspace(-0.95, 0.95, 39)[:, None], 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x, u = rng.uniform(-1, 1, (2, rows, 1))
        x_next = x + 0.1 * (u - x) + sigma(x) * 0.1**0.5 * rng.standard_normal(x.shape)
        model = identify(Transitions(x, u, x_next, dt=0.1, states=["x"], inputs=["u"]))
        misses += np.any(sigma(points) > np.abs(model.noise(points)[..., 0]) + 4 * model.noise_std(points))
    assert misses <= 5  # 5%, and three standard errors


def test_a_model_keeps_the_concerns_of_its_report(tmp_path):
    clean = logged([0.1, 0.3], 5000, 0.05)
    jumps = np.where(np.arange(5000) % 250 == 0, 1.0, 0.0)[:, None] * [0, 1]
    jumpy = dataclasses.replace(clean, x_next=clean.x_next + jumps)
    identify(jumpy).save(tmp_path / "model.json")
    model = Model.load(tmp_path / "model.json")
    assert sde(model).posterior.concerns == assess(model, jumpy).concerns
    assert "Concern: For v, residuals have heavy tails" in str(model)
    assert sde(identify(clean)).posterior.concerns == ()
