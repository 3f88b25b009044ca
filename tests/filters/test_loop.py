import dataclasses
import functools
import itertools
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from scipy import linalg

import systems
from oracles import holds
from scbf.core import Model, Problem, ScbfError, ScbfWarning
from scbf.envs import SDEEnv, SDEVectorEnv
from scbf.filters import RiskFilter, SafetyWrapper, VectorSafetyWrapper, ZeroingFilter
from scbf.filters._loop.estimator import Estimator, StateSpace
from scbf.filters._risk import backup, choice, margin
from scbf.filters._risk.nominal import nominal
from scbf.scripts import evaluate

DT = 0.1
CART = Problem({"p": (-3, 1.3), "v": (-3, 3)}, {"u": (-1, 1)}, ["p <= 1"], {"p": -1, "v": 0}, DT, 60, {"p": "low"})
FLAWS = {
    "delay": {"delay": 3},
    "sensor": {"sensor": {"p": 0.1, "v": 0.2}},
    "tails": {"tails": 3},
    "memory": {"memory": {"v": (0.4, 1.0)}},
}
FLAWS["all"] = {"delay": 2, "sensor": {"p": 0.05}, "tails": 5, "memory": {"v": (0.3, 1.0)}}


def cart(**flaws):
    return Model.from_equations({"p": "v", "v": "3*u - 0.2*v"}, ["u"], {"p": 0.05, "v": 0.3}, **flaws)


def true_run(act, episodes, seed, delay=0, sensor=(), tails=None, memory=(), steps=60):
    """The cart, simulated here and not by the library. Yields each true state."""
    rng, x, queue = np.random.default_rng(seed), np.tile([-1.0, 0.0], (episodes, 1)), [np.zeros(episodes)] * delay
    errors, (size, fade) = [dict(sensor).get(name, 0) for name in "pv"], dict(memory).get("v", (0, 1))
    push, kept = size * rng.standard_normal(episodes), np.exp(-DT / fade)
    for _ in range(steps):
        queue = [*queue, act(x + errors * rng.standard_normal(x.shape))]
        shocks = rng.standard_t(tails, x.shape) * (1 - 2 / tails) ** 0.5 if tails else rng.standard_normal(x.shape)
        x = x + DT * np.stack([x[:, 1], 3 * queue.pop(0) - 0.2 * x[:, 1] + push], 1) + DT**0.5 * shocks * [0.05, 0.3]
        push = kept * push + size * (1 - kept**2) ** 0.5 * rng.standard_normal(episodes)
        yield x


@functools.cache
def shield_for(name):
    return RiskFilter(cart(**FLAWS[name]), CART, 0.05)


def test_the_estimate_is_that_of_a_textbook_kalman_filter():
    kept, rng = np.exp(-DT), np.random.default_rng(0)
    model = cart(delay=2, sensor={"p": 0.1, "v": 0.2}, memory={"v": (0.4, 1.0)})
    a, b, c = np.array([[1, DT, 0], [0, 1 - 0.2 * DT, DT], [0, 0, kept]]), np.array([0, 3 * DT, 0]), np.eye(3)[:2]
    q, r = np.diag([0.05**2 * DT, 0.3**2 * DT, 0.4**2 * (1 - kept**2)]), np.diag([0.1, 0.2]) ** 2
    seen, sent = rng.normal(0, 0.3, (30, 2)), np.r_[0, 0, rng.uniform(-1, 1, 30)]
    estimator, mean, p = Estimator(StateSpace(model, CART), 1), np.r_[seen[0], 0], linalg.block_diag(r, 0.4**2)
    for k in range(30):
        if k:
            mean, p = a @ mean + b * sent[k - 1], a @ p @ a.T + q
            gain = p @ c.T @ np.linalg.inv(c @ p @ c.T + r)
            mean, p = mean + gain @ (seen[k] - c @ mean), p - gain @ c @ p
        ahead = a @ (a @ mean + b * sent[k]) + b * sent[k + 1]
        assert np.allclose(estimator(sent[k + 1 : k + 2], seen[k])[0], ahead[:2] + DT * np.r_[0, ahead[2]], atol=1e-4)


def test_the_spread_that_engines_allow_for_is_the_error_of_the_prediction():
    flaws = {"delay": 2, "sensor": {"p": 0.1}, "memory": {"v": (0.4, 1.0)}}
    estimator, predictions, sent = Estimator(StateSpace(cart(**flaws), CART), 4000), [], np.zeros(4000)

    def act(measured):
        predictions.append(estimator(sent, measured.ravel()))
        return sent

    last = list(true_run(act, 4000, 0, **flaws))[-1]
    assert np.allclose(np.cov((last - predictions[-2]).T), nominal(cart(**flaws), CART)[2].spread, rtol=0.12, atol=3e-4)


def test_the_estimators_error_does_not_depend_on_a_states_offset():
    far = dataclasses.replace(
        CART, states={**CART.states, "p": (1e9 - 3, 1e9 + 1.3)}, safe=["p <= 1e9 + 1"], start={"p": 1e9, "v": 0}
    )
    model = cart(**FLAWS["all"])
    assert np.allclose(nominal(model, far)[2].spread, nominal(model, CART)[2].spread, rtol=1e-4)


def test_an_angle_is_followed_through_its_seam():
    model = Model.from_equations({"a": "1 + u"}, ["u"], 0.01, sensor={"a": 0.1}, delay=1)
    problem = Problem({"a": (-np.pi, np.pi)}, {"u": (-1, 1)}, ["cos(a) <= 2"], {"a": 0}, DT, 10, periodic=["a"])
    estimator, rng = Estimator(StateSpace(model, problem), 1), np.random.default_rng(0)
    for k in range(100):
        ahead = estimator(np.zeros(1), np.angle(np.exp(1j * (k * DT + rng.normal(0, 0.1, 1))))).item()
        assert abs(ahead) <= np.pi and (k < 20 or abs(np.angle(np.exp(1j * (ahead - (k + 1) * DT)))) < 0.06)


@pytest.mark.parametrize("name", FLAWS)
def test_the_risk_holds_on_the_true_state_and_the_filter_does_not_hide(name, tmp_path):
    shield_for(name).save(tmp_path / "f.npz")
    shield, places = RiskFilter.load(tmp_path / "f.npz"), []

    def count(episodes, seed):
        loop = shield.loop()
        states = np.array(list(true_run(lambda x: loop(x, [1.0]).action[:, 0], episodes, seed, **FLAWS[name])))
        places.append(states[-20:, :, 0].mean())
        return int((states[:, :, 0] > 1).any(axis=0).sum())

    assert holds(count, 0.05) and places[0] > 0.3
    words = {"delay": "Delay: 3", "sensor": "Kalman", "tails": "Student", "memory": "Coloured", "all": "loop()"}
    assert shield.certificate.kind == "simulated" and words[name] in str(shield.certificate)


@pytest.mark.parametrize("engine", [margin, backup])
def test_the_engines_for_many_states_hold_the_risk_under_a_delay(engine, monkeypatch):
    monkeypatch.setattr(choice, "SIMULATING", (engine,))
    shield, places = RiskFilter(cart(delay=3), CART, 0.05, method="simulated"), []

    def count(episodes, seed, pause):
        loop, steps = shield.loop(), itertools.count()
        run = true_run(lambda x: loop(x, [1.0 if next(steps) >= pause else -0.3]).action[:, 0], episodes, seed, delay=3)
        states = np.array(list(run))
        places.append(states[-20:, :, 0].mean())
        return int((states[:, :, 0] > 1).any(axis=0).sum())

    assert all(holds(functools.partial(count, pause=pause), 0.05) for pause in (0, 12))
    assert shield.certificate.engine == engine.NAME and places[0] > 0.2


def test_a_filter_that_is_not_told_of_the_delay_fails():
    shield = RiskFilter(cart(), CART, 0.05)
    states = np.array(list(true_run(lambda x: shield(x, [1.0]).action[:, 0], 100, 0, delay=3)))
    assert (states[:, :, 0] > 1).any(axis=0).mean() > 0.9


def test_a_plain_call_warns_once_and_only_where_a_loop_is_needed():
    shield = ZeroingFilter(cart(delay=1), CART)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        shield.loop()([0, 0], [1])
        ZeroingFilter(cart(tails=4), CART)([0, 0], [1])
        assert not caught
        assert shield([0, 1], [1]).action == shield([0, 1], [1]).action
    assert [(w.category, "shield.loop()" in str(w.message)) for w in caught] == [(ScbfWarning, True)]


def test_what_is_not_computed_under_flaws_is_refused():
    with pytest.raises(ScbfError, match="No bound can be computed"):
        RiskFilter(cart(delay=1), CART, method="computed")
    with pytest.raises(ScbfError, match="no risk map"):
        shield_for("delay").risk_at([0, 0])
    assert ZeroingFilter(cart(delay=1), CART).bound().value is None


def test_rows_are_separate_episodes_and_bad_calls_lose_nothing():
    shield, rng = ZeroingFilter(cart(**FLAWS["all"]), CART), np.random.default_rng(0)
    batch, singles = shield.loop(), [shield.loop() for _ in range(3)]
    for step in range(12):
        x, u = rng.uniform(0, 1, (3, 2)), rng.uniform(-1, 1, (3, 1))
        if step == 5:
            batch.reset([False, True, False])
            singles[1].reset()
            batch = pickle.loads(pickle.dumps(batch))
            for call, message in (
                (lambda: batch(np.full((3, 2), np.nan), u), "state"),  # noqa: B023
                (lambda: batch(x[:2], u[:2]), "follows 3 episode"),  # noqa: B023
                (lambda: batch.reset([0, 2]), "True or False"),  # noqa: B023
            ):
                with pytest.raises(ScbfError, match=message):
                    call()
        assert np.allclose(batch(x, u).action, [loop(*pair).action for loop, *pair in zip(singles, x, u, strict=True)])


@pytest.mark.parametrize("mode", AutoresetMode)
def test_wrappers_keep_a_loop_for_each_episode(mode):
    model, problem = cart(**FLAWS["all"]), dataclasses.replace(CART, start={"p": 0.3, "v": 0})
    shield = ZeroingFilter(model, problem)
    makers = [lambda limit=limit: gym.wrappers.TimeLimit(SDEEnv(model, problem), limit) for limit in (4, 7)]
    envs = VectorSafetyWrapper(SyncVectorEnv(makers, autoreset_mode=mode), shield)
    x, loops, ended = envs.reset(seed=0)[0], [shield.loop(), shield.loop()], np.zeros(2, dtype=bool)
    for _ in range(30):
        skipped = ended & (mode is AutoresetMode.NEXT_STEP)
        expected = [None if skipped[i] else loops[i](x[i], [1.0]).action for i in range(2)]
        x, _, failed, cut, info = envs.step(np.ones((2, 1)))
        for i in np.flatnonzero(~skipped):
            assert info["applied_action"][i] == pytest.approx(expected[i], abs=1e-6)
        for i in np.flatnonzero(ended := failed | cut):
            loops[i].reset()
        if mode is AutoresetMode.DISABLED and ended.any():
            x = envs.reset(options={"reset_mask": ended})[0]


def test_the_single_wrapper_forgets_on_reset_and_counts_only_true_failures():
    model = cart(delay=2, sensor={"p": 1.0})
    env, runs = SafetyWrapper(SDEEnv(model, CART), ZeroingFilter(model, CART)), []
    for _ in range(2):
        env.reset(seed=0)
        runs.append([env.step([1.0]) for _ in range(25)])
    assert [step[4]["applied_action"] for step in runs[0]] == [step[4]["applied_action"] for step in runs[1]]
    assert all(step[4]["cost"] == step[2] for step in runs[0]) and any(
        step[0][0] > 1 and not step[2] for step in runs[0]
    )


@pytest.mark.parametrize("name", FLAWS)
def test_the_watch_passes_what_the_model_explains_and_flags_what_it_does_not(name):
    weak = Model.from_equations({"p": "v", "v": "1.2*u - 0.2*v"}, ["u"], {"p": 0.05, "v": 0.3}, **FLAWS[name])
    flagged, rng = [], np.random.default_rng(0)
    for plant in (cart(**FLAWS[name]), weak):
        envs = VectorSafetyWrapper(SDEVectorEnv(plant, CART, num_envs=200), shield_for(name))
        with warnings.catch_warnings(action="ignore"):
            envs.reset(seed=0)
            flagged.append([envs.step(rng.uniform(-1, 1.5, (200, 1)))[4] for _ in range(500)][-1]["model_mismatch"])
    assert not flagged[0].any() and flagged[1].mean() > 0.9


def test_evaluate_uses_a_loop():
    systems.assert_holds((cart(delay=3), CART), shield_for("delay"))
    assert evaluate(SDEEnv(cart(delay=3), CART), RiskFilter(cart(), CART, 0.05), episodes=100).failures > 90


def test_a_masked_measurement_is_no_number():
    shield = ZeroingFilter(cart(), CART)
    for call in (shield, shield.loop()):
        with pytest.raises(ScbfError, match="state"):
            call(np.ma.array([0.0, 0.0], mask=[True, False]), np.ones(1))
