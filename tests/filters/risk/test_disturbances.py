import dataclasses
import warnings

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from oracles import holds
from scbf.core import Model, Problem, ScbfError
from scbf.envs import SDEEnv, SDEVectorEnv
from scbf.filters import RiskFilter, RiskUnreachable, VectorSafetyWrapper
from scbf.filters._internal import rule_of
from scbf.filters._risk import backup, choice, margin
from scbf.filters._risk.table.lookup import q_values
from scbf.identification import identify, read_log
from scbf.scripts import evaluate

WINDY = Model.from_equations({"p": "v", "v": "3*u + 0.1*wind"}, ["u"], {"v": 0.2}, disturbances=["wind"])
SAIL = Problem(
    {"p": (-1.2, 1.2), "v": (-3, 3)}, {"u": (-1, 1)}, ["abs(p) <= 1"], {"p": 0, "v": 0}, 0.05, 100,
    disturbances={"wind": (-5, 18)},
)  # fmt: skip


def sail(shield, wind, episodes, seed):
    """Full ahead. Returns the failures, and the mean place at the end."""
    rng, x, failed = np.random.default_rng(seed), np.zeros((episodes, 2)), False
    for step in range(100):
        rate = 3 * shield(x, [1.0]).action[:, 0] + 0.1 * wind(step, x)
        x = x + 0.05 * np.stack([x[:, 1], rate + 0.2 / 0.05**0.5 * rng.standard_normal(episodes)], 1)
        failed |= np.abs(x[:, 0]) > 1
    return int(failed.sum()), x[:, 0].mean()


@pytest.mark.parametrize("engine", [None, margin, backup])
def test_the_risk_holds_whatever_a_disturbance_does_within_its_bounds(engine, monkeypatch):
    if engine:
        monkeypatch.setattr(choice, "SIMULATING", (engine,))
    shield = RiskFilter(WINDY, SAIL, 0.05, method="simulated" if engine else "computed")
    for wind in (lambda k, x: 18, lambda k, x: np.where(x[:, 1] > 0, 18, -5), lambda k, x: 18 if k % 40 > 25 else -5):
        assert holds(lambda episodes, seed, wind=wind: sail(shield, wind, episodes, seed)[0], 0.05)
    assert sail(shield, lambda k, x: 18, 50, 0)[1] > 0.6 and "wind stays from -5 to 18" in str(shield.certificate)


@pytest.mark.parametrize("shape", [(30,), (20, 25), (9, 12, 10)])
def test_q_is_the_greatest_over_a_whole_band_and_not_only_at_its_corners(shape):
    """A rough table has peaks on a band's sides and inside it. The first axis wraps."""
    rng, n = np.random.default_rng(0), len(shape)
    table, axes = rng.random(shape) ** 8, np.c_[np.zeros(n), np.ones(n), shape, np.arange(n) == 0]
    means, sways = rng.uniform(-1, np.add(shape, 1), (20, n)).round(1), rng.integers(4, 25, (20, n)) / 10
    motion = np.zeros((20, n, 6))  # one channel, whose gain and uncertainty are 0
    motion[..., 0], motion[..., -1] = means, sways
    read = RegularGridInterpolator([np.arange(k) for k in np.add(shape, np.arange(n) == 0)], np.r_[table, table[:1]])
    for found, mean, sway in zip(
        q_values(table.ravel(), axes, motion, np.zeros((1, 1, 1)), 1.0), means, sways, strict=True
    ):
        points = np.stack(np.meshgrid(*(np.arange(-s, s + 0.05, 0.1) for s in sway)), axis=-1).reshape(-1, n) + mean
        points = np.c_[points[:, 0] % shape[0], np.clip(points, 0, np.subtract(shape, 1))[:, 1:]]
        assert found[0] == pytest.approx(read(points).max(), abs=1e-9)


def test_an_adversarys_disturbance_follows_the_state():
    rule = rule_of(RiskFilter(WINDY, SAIL, 0.05, method="computed"))
    x = np.array([[0.8, 0.0], [-0.8, 0.0]])
    assert rule.worst_disturbances(x, np.empty((2, 0, 0)), np.array([-1, -1])).tolist() == [[1], [-1]]


def test_a_filter_for_calm_air_fails_in_that_wind():
    calm = RiskFilter(WINDY, dataclasses.replace(SAIL, disturbances={"wind": (-0.1, 0.1)}), 0.05)
    assert sail(calm, lambda k, x: 18, 50, 0)[0] == 50


def test_a_disturbance_stronger_than_the_input_is_refused():
    with pytest.raises(RiskUnreachable, match="inputs are the limit"):
        RiskFilter(WINDY, dataclasses.replace(SAIL, disturbances={"wind": (-5, 60)}), 0.05, method="computed")


def test_a_logged_disturbance_is_not_steered():
    rng, room = np.random.default_rng(0), [20.0]
    heat, outdoor = rng.uniform(0, 1, 3000), rng.uniform(-10, 15, 150).repeat(20)
    for u, d in zip(heat, outdoor, strict=True):
        room.append(room[-1] + 0.1 * (0.5 * (d - room[-1]) + 20 * u) + rng.normal(0, 0.05))
    columns = {"room": room[:-1], "heat": heat, "outdoor": outdoor}
    data = read_log(columns, states=["room"], inputs=["heat"], disturbances=["outdoor"], dt=0.1)
    assert (data.inputs, data.disturbances) == (("heat",), ("outdoor",)) and np.array_equal(data.d[:, 0], outdoor[:-1])
    problem = Problem(
        {"room": (17, 28)},
        {"heat": (0, 1)},
        ["room >= 18"],
        {"room": 21},
        0.1,
        100,
        disturbances={"outdoor": (-10, 15)},
    )
    shield = RiskFilter(identify(data, basis=["1", "room"]), problem, 0.05)
    true = Model.from_equations({"room": "0.5*(outdoor - room) + 20*heat"}, ["heat"], 0.05 / 0.1**0.5, ["outdoor"])
    cold = SDEEnv(true, problem, disturbance=lambda x, steps, rng: -10)
    assert holds(lambda n, seed: evaluate(cold, shield, {"heat": "0"}, episodes=n, seed=seed).failures, 0.05)
    assert evaluate(cold, shield, {"heat": "0"}, episodes=50).mean_state["room"] < 18.6


def test_the_watch_flags_a_disturbance_only_beyond_its_bounds():
    shield, flagged = RiskFilter(WINDY, SAIL, 0.05), []
    for bound in (18, 26):
        problem = dataclasses.replace(SAIL, disturbances={"wind": (-5, bound)})
        with warnings.catch_warnings(action="ignore"):
            envs = SDEVectorEnv(WINDY, problem, num_envs=20, disturbance=lambda x, steps, rng: 100)
            envs = VectorSafetyWrapper(envs, shield)
            envs.reset(seed=0)
            flagged.append([envs.step(np.zeros((20, 1)))[4] for _ in range(400)][-1]["model_mismatch"].mean())
    assert flagged == [0, 1]


@pytest.mark.parametrize("method", ["computed", "simulated"])
def test_a_limit_may_move_on_a_schedule(method, tmp_path):
    model = Model.from_equations({"x": "u", "t": 1}, ["u"], {"x": 0.1})
    box, start = {"x": (-3, 3), "t": (0, 100)}, {"x": 0, "t": 0}
    problem = Problem(box, {"u": (-1, 1)}, ["x <= 2 - 0.4*t"], start, 0.1, 100)
    RiskFilter(model, problem, 0.05, method=method).save(tmp_path / "f.npz")
    shield, env = RiskFilter.load(tmp_path / "f.npz"), SDEEnv(model, problem, "x + 0.4*t - 2")
    assert holds(lambda n, seed: evaluate(env, shield, {"u": "1"}, episodes=n, seed=seed).failures, 0.05)
    assert evaluate(env, shield, {"u": "1"}, episodes=100).mean_reward > -0.4 and shield.problem == problem
    with pytest.raises(ScbfError, match="t counts time, and reaches 10"):
        RiskFilter(model, dataclasses.replace(problem, states=box | {"t": (0, 6)}))
