import pickle

import numpy as np
import pytest

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import dynamics
from scbf.envs import SDEEnv
from scbf.filters import Lyapunov, SCBFFilter, ZeroingFilter

# Each formula, the same in NumPy, its channels, and whether any of them must read the state.
CASES = [
    ("2*u + a*w - 1", lambda a, v, u, w: 2 * u + a * w - 1, 2, False),
    ("u**3 - sqrt(v)", lambda a, v, u, w: u**3 - np.sqrt(v), 1, False),
    ("v*cos(a + u)", lambda a, v, u, w: v * np.cos(a + u), 1, True),
    ("v*u*w/(1 + a**2) + w", lambda a, v, u, w: v * u * w / (1 + a**2) + w, 2, False),
    ("cos(a)*max(min(u, .05), -.05)", lambda a, v, u, w: np.cos(a) * np.clip(u, -0.05, 0.05), 1, False),
    ("(v - u)**2", lambda a, v, u, w: (v - u) ** 2, 2, False),
    ("abs(u - v)*(u - v) + a/(2 + w)", lambda a, v, u, w: abs(u - v) * (u - v) + a / (2 + w), 3, True),
]


@pytest.mark.parametrize(("text", "exact", "channels", "reads_state"), CASES, ids=[case[0] for case in CASES])
def test_any_formula_is_stored_and_lifted_to_few_channels(text, exact, channels, reads_state, tmp_path):
    Model.from_equations({"a": "a*d", "v": text}, ["u", "w"], disturbances=["d"]).save(tmp_path / "model.json")
    model = pickle.loads(pickle.dumps(Model.load(tmp_path / "model.json")))
    points = np.random.default_rng(0).uniform([-1, 0, -1, -1], 1, (200, 4))
    assert np.allclose(model.drift(points[:, :2], points[:, 2:])[:, 1], exact(*points.T))
    assert text in str(model)

    lifted = dynamics(model).lifted
    phi, gains = lifted.channels(points), lifted.drift(points[:, :2]).reshape(200, 2, -1)
    assert phi.shape[1] == channels and lifted.channels.reads(4)[:, :2].any() == reads_state
    assert np.allclose(gains[:, 1, 0] + (gains[:, 1, 1:-1] * phi).sum(axis=1), exact(*points.T))
    assert np.allclose(gains[:, 0, -1], points[:, 0])
    assert (dynamics(model).affine is None) == (text != CASES[0][0])


def tank():
    model = Model.from_equations({"h": "valve**3 - sqrt(h)"}, ["valve"], {"h": 0.01})
    return model, Problem({"h": (0.01, 2)}, {"valve": (0, 1.5)}, ["h <= 1.5"], {"h": 1}, 0.05, 400)


def test_a_tank_settles_where_its_valve_says():
    env = SDEEnv(*tank())
    env.reset(seed=0)
    levels = [env.step([0.9])[0][0] for _ in range(400)]
    assert levels[-1] == pytest.approx(0.9**6, abs=0.03)  # 3.5 standard deviations of the settled level


@pytest.mark.parametrize(
    "build", [SCBFFilter, ZeroingFilter, lambda *pair: SCBFFilter(*pair, goal=Lyapunov("(h - 1)**2"))]
)
def test_the_papers_filters_refuse_a_curve_and_name_the_input(build):
    with pytest.raises(ScbfError, match=r"drift of h is not affine in the input valve.*quadratic program.*RiskFilter"):
        build(*tank())
