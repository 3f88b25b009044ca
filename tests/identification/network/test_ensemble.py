"""An ensemble of networks, learned from a plant with a contact, a saturating input and an angle."""

import json
import subprocess
import sys

import numpy as np
import pytest

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import dynamics
from scbf.filters import ZeroingFilter
from scbf.identification import Transitions, assess, identify

DT, CORRELATION = 0.05, 0.6


def drift(x, u, d):
    contact = -8 * np.minimum(x[:, 0] + 0.6, 0)
    return np.c_[x[:, 1], 2 * np.tanh(3 * u[:, 0]) - x[:, 1] + contact + np.cos(x[:, 2]) + 0.5 * d[:, 0], 2 + x[:, 0]]


def levels(x):
    return np.c_[np.full(len(x), 0.02), 0.1 + 0.05 * x[:, 1], np.full(len(x), 0.03)]


def steps(rows, seed):
    rng = np.random.default_rng(seed)
    x, (u, d) = rng.uniform(-1, 1, (rows, 3)) * [1, 1, np.pi], rng.uniform(-1, 1, (2, rows, 1))
    shocks = rng.multivariate_normal(np.zeros(3), [[1, CORRELATION, 0], [CORRELATION, 1, 0], [0, 0, 1]], rows)
    x_next = x + DT * drift(x, u, d) + DT**0.5 * levels(x) * shocks
    x_next[:, 2] = (x_next[:, 2] + np.pi) % (2 * np.pi) - np.pi
    return Transitions(x, u, x_next, dt=DT, states=["p", "v", "angle"], inputs=["u"], d=d, disturbances=["wind"])


@pytest.fixture(scope="module")
def model():
    return identify(steps(6000, 0), basis="network")


def test_the_drift_is_learned_to_within_its_error_bars(model):
    data = steps(3000, 1)
    truth, point = drift(data.x, data.u, data.d), (data.x, data.u, data.d)
    errors = model.drift(*point) - truth
    assert np.all(errors.std(axis=0) < 0.08 * truth.std(axis=0))
    # Four members give three degrees of freedom, under which two deviations hold 86%.
    assert np.all((np.abs(errors) < 2 * model.drift_std(*point)).mean(axis=0) > 0.75)
    assert np.all(model.drift_std(*point).mean(axis=0) < 3 * errors.std(axis=0))
    assert model.drift_std([3, 3, 0], [1])[1] > 2 * model.drift_std(*point)[:, 1].mean()
    assert model.drift([0, 0, 3], [0]) == pytest.approx(model.drift([0, 0, 3 - 2 * np.pi], [0]), abs=1e-5)
    assert dynamics(model).disturbance_tape(data.x)[:, 1].mean() == pytest.approx(0.5, abs=0.1)


def test_the_noise_depends_on_the_state_and_is_correlated(model):
    data = steps(3000, 1)
    sigma = model.noise(data.x)
    found = np.linalg.norm(sigma, axis=-1)
    assert np.all(np.abs(found / levels(data.x) - 1).mean(axis=0) < 0.1)
    assert sigma[0, 0] @ sigma[0, 1] / found[0, :2].prod() == pytest.approx(CORRELATION, abs=0.06)
    assert np.all((model.noise_std(data.x) > 0) & (model.noise_std(data.x) < 0.5 * found))
    coverage = [row["coverage"] for row in assess(model, data).checks.values()]
    assert coverage == pytest.approx([0.95] * 3, abs=0.02)  # five standard errors


def test_the_tape_and_the_sampler_agree_with_the_arrays(model):
    parts, rng, point = dynamics(model), np.random.default_rng(0), np.array([0.3, -0.5, 2.0, 0.7, -0.2])
    points = point + rng.normal(0, 3, (50, 5))
    assert np.allclose(parts.drift_tape(points), parts.drift_at(points), atol=1e-9)
    assert np.allclose(parts.drift_in(np, list(points.T)).T, parts.drift_at(points))
    shifted = parts.centred(np.array([0.4])).drift_at(point)
    assert np.allclose(shifted, parts.drift_at(point + np.eye(5)[4] * 0.4), atol=1e-5)
    count = 20_000
    x, u = np.split(np.tile(point, (count, 1)), [3], axis=1)
    mean, variance, doubt, _ = parts.moments(DT)(point[None])[0]
    noisy = parts.sampler(DT).draw(count, rng)(x, u, rng.standard_normal((3, count)))
    drawn = parts.sampler(DT, 1.0).draw(count, rng)(x, u, np.zeros((3, count)))
    assert np.all(np.abs(noisy.mean(axis=0) - mean) < 4 * np.sqrt(variance / count))
    assert noisy.var(axis=0) == pytest.approx(variance, rel=0.04)  # four standard errors
    assert drawn.std(axis=0) == pytest.approx(doubt, rel=0.02)


def test_a_stored_one_is_the_same_and_runs_without_jax(model, tmp_path):
    model.save(path := tmp_path / "model.json")
    code = (
        "import sys; from scbf.core import Model; m = Model.load(sys.argv[1]); x = [0.1, 0.2, 0.3]; "
        "print([m.drift(x, [0.4]).tolist(), m.noise(x).tolist(), int('jax' in sys.modules)])"
    )
    printed = subprocess.run([sys.executable, "-c", code, path], capture_output=True, check=True).stdout
    assert json.loads(printed) == [
        model.drift([0.1, 0.2, 0.3], [0.4]).tolist(),
        model.noise([0.1, 0.2, 0.3]).tolist(),
        0,
    ]
    assert str(Model.load(path)) == str(model) and "not bounded" in str(model)


@pytest.mark.parametrize("key", ["residual_1", "linear_0", "scale", "mixing", "noise_0"])
def test_a_damaged_one_is_refused(model, key, tmp_path):
    model.save(path := tmp_path / "model.json")
    stored = json.loads(path.read_text())
    stored["networks"][key].pop()
    path.write_text(json.dumps(stored))
    with pytest.raises(ScbfError, match=r"model\.json"):
        Model.load(path)


def test_what_needs_formulas_says_so(model):
    box = {"p": (-1, 1), "v": (-1, 1), "angle": (-4, 4)}
    problem = Problem(box, {"u": (-1, 1)}, ["p <= 0.8"], dict.fromkeys(box, 0), DT, 50, disturbances={"wind": (-1, 1)})
    with pytest.raises(ScbfError, match="model of formulas"):
        ZeroingFilter(model, problem)
    with pytest.raises(ScbfError, match="takes no known"):
        identify(steps(500, 0), basis="network", known={"p": "v"})
    with pytest.raises(ScbfError, match="too few rows"):
        identify(steps(50, 0), basis="network")
