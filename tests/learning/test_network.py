"""Learning with a network, on a cart whose motor saturates, and whose speed is only reported in ``info``."""

import copy
import shutil

import gymnasium as gym
import numpy as np
import pytest

import systems
from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import binomial
from scbf.envs import SDEEnv
from scbf.filters import RiskFilter, SafetyWrapper
from scbf.filters._internal import find_reach, rule_of
from scbf.identification import Transitions, identify
from scbf.identification._internal import fit_ensemble
from scbf.learning import LearningWrapper, VectorLearningWrapper, _record
from scbf.learning._choice import FormulasDoNotFit, check_fit
from scbf.learning._exploration.regulator import circles, linear_regulator
from scbf.learning._measured.cyclic import still_cyclic

SAFE, RISK, HORIZON = ["speed <= 1", "obs[1] >= -0.8"], 0.15, 40


class Cart(gym.Env):
    """It observes its speed and its two motors' difference."""

    observation_space, action_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64), gym.spaces.Box(-1, 1, (2,))

    def __init__(self, slope=0.0):
        self.slope = slope

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-0.05, 0.05, 2)
        return self.x.copy(), {}

    def step(self, action):
        before, push = self.x[0], np.tanh(2 * np.array([action[0] + action[1], action[0] - action[1]], float))
        self.x = 0.95 * self.x + 0.1 * push + [self.slope, 0] + 0.005 * self.np_random.standard_normal(2)
        return self.x.copy(), self.x[0], False, False, {"speed": (before + self.x[0]) / 2}


def cart(slope=0.0):
    return gym.wrappers.TimeLimit(Cart(slope), HORIZON)


def drive(env, episodes, action):
    """For each step: the speed, the difference, and whether it was certified and changed."""
    steps = []
    for _ in range(episodes):
        env.reset()
        for _ in range(HORIZON):
            seen, *_, info = env.step(np.array(action))
            steps.append([info["speed"], seen[1], info.get("certified", False), info["intervened"]])
    return np.reshape(steps, (episodes, HORIZON, 4))


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    env = LearningWrapper(cart(), safe=SAFE, risk=RISK, seed=0, folder=(folder := tmp_path_factory.mktemp("run")))
    steps = drive(env, 50, [0.2, 0.8])
    yield env, steps, folder
    env.close()


def test_the_agent_gets_near_both_limits_and_seldom_past_them(learned):
    env, steps, _ = learned
    failed = ((steps[..., 0] > 1) | (steps[..., 1] < -0.8)).any(axis=1)
    assert [episode.failed for episode in env.history] == failed.tolist() and failed.mean() <= RISK
    assert steps[-5:, -10:, 0].mean() > 0.7 and steps[-5:, -10:, 1].mean() < -0.55
    assert "network" in env.choice and "speed is a result of the step" in env.choice


def test_the_certificate_holds_only_what_the_episodes_show(learned):
    env, steps, _ = learned
    behind, certificate = [episode for episode in env.history if episode.region], env.shield.certificate
    counts = np.cumsum([0] + [episode.failed for episode in behind])
    bounds = np.array([binomial.mean_risk_bound(count, k, 0.95) for k, count in enumerate(counts)])
    assert certificate.kind == "measured" and certificate.least_risk == bounds[-1]
    assert certificate.trials == {"agent": {"episodes": len(behind), "failures": counts[-1]}}
    certified = steps[-len(behind) :, 0, 2].astype(bool)
    assert certified.tolist() == (bounds[:-1] <= RISK).tolist() and certified.any() and not certified.all()
    assert not steps[: -len(behind), :, 2].any()


def test_a_decision_is_about_the_nearest_that_the_value_allows(learned):
    shield, rng = learned[0].shield, np.random.default_rng(0)
    rule, x, asked = rule_of(shield), rng.choice(learned[0].data.x[-400:], 100), rng.uniform(-1, 1, (100, 2))
    action, intervened, feasible = shield(x, asked)
    assert np.array_equal(action[7], shield(x[7], asked[7]).action) and 10 < intervened.sum() < 90

    def values(x, u):
        return rule.action_values(x, np.empty((len(x), 0, 0)), u)

    assert np.all(values(x, action)[feasible] <= rule.caps + 1e-5)
    assert intervened[(values(x, asked) > rule.caps + 1e-5).any(axis=1)].all()
    grid, excess = rng.uniform(-1, 1, (4000, 2)), []
    for i in np.flatnonzero(intervened & feasible):
        allowed = grid[(values(np.tile(x[i], (len(grid), 1)), grid) <= rule.caps).all(axis=1)]
        excess.append(np.linalg.norm(action[i] - asked[i]) - np.linalg.norm(allowed - asked[i], axis=1).min(initial=3))
    assert np.median(excess) < 0.05
    assert not shield([0.0, -0.9, 0.0], [0.0, 0.0]).feasible
    alone = rule.with_caps(np.zeros(2))
    assert np.array_equal(*(alone(x, proposals).action for proposals in (asked, -asked)))


def test_its_filter_is_stored_whole_and_serves_a_plain_wrapper(learned, tmp_path):
    shield, data = learned[0].shield, learned[0].data
    shield.save(tmp_path / "filter.npz")
    loaded = RiskFilter.load(tmp_path / "filter.npz")
    assert loaded.certificate == shield.certificate
    assert np.array_equal(loaded(data.x, -data.u).action, shield(data.x, -data.u).action)
    assert drive(SafetyWrapper(cart(), loaded), 3, [1.0, 1.0])[..., 0].max() < 1.05


def test_a_run_goes_on_from_its_folder_as_its_copy_does(learned, tmp_path):
    env, _, folder = learned
    resumed = LearningWrapper(cart(), safe=SAFE, risk=RISK, seed=0, folder=shutil.copytree(folder, tmp_path / "run"))
    assert (resumed.history, resumed.choice) == (env.history, env.choice)
    assert resumed.shield.certificate == env.shield.certificate
    twin = copy.deepcopy(env)
    twin._learner.folder = None
    for one in (resumed, twin):
        one._learner.builder.progress.due = 10**6
        one.reset(seed=123)
        for _ in range(HORIZON):
            one.step(np.array([1.0, 0.0]))
    assert resumed.history == twin.history and resumed._learner.builder.stored() == twin._learner.builder.stored()


def test_the_vector_twin_counts_whole_episodes_and_not_those_cut_short(learned, tmp_path):
    batch, folder = gym.vector.SyncVectorEnv([cart] * 3), shutil.copytree(learned[2], tmp_path / "run")
    envs = VectorLearningWrapper(batch, safe=SAFE, risk=RISK, seed=1, folder=folder)
    envs._learner.builder.progress.due, before = 10**6, envs.shield.certificate.trials["agent"]["episodes"]
    envs.reset()
    speeds = [envs.step(np.ones((3, 2)))[0][:, 0] for _ in range(2 * HORIZON + 5)]
    envs.close()
    assert envs.shield.certificate.trials["agent"]["episodes"] == before + 6 and 0.6 < np.max(speeds) < 1.1


def test_short_episodes_are_not_counted_while_an_older_one_may_still_fail(learned, tmp_path):
    lengths = gym.vector.SyncVectorEnv([cart, lambda: gym.wrappers.TimeLimit(Cart(), 4)])
    envs = VectorLearningWrapper(lengths, safe=SAFE, risk=RISK, folder=shutil.copytree(learned[2], tmp_path / "run"))
    envs._learner.builder.progress.due, counts = 10**6, []
    envs.reset(seed=0)
    for _ in range(HORIZON):
        envs.step(np.zeros((2, 2)))
        counts.append(envs.shield.certificate.trials["agent"]["episodes"])
    assert set(counts[:-1]) == {counts[0]} and counts[-1] == counts[0] + 1 + HORIZON // 5


def test_a_plant_that_cannot_be_held_gets_an_error_and_its_data_are_kept():
    env = LearningWrapper(cart(slope=0.16), safe=SAFE, seed=0)
    with pytest.raises(ScbfError, match="cannot be held"):
        drive(env, 30, [0.0, 0.0])
    assert len(env.history) <= 12 and env.data.x_next[:, 2].max() > 1


@pytest.mark.parametrize(
    ("gain", "states", "basis", "fits"),
    [
        (lambda u: u, 4, None, True),
        (np.abs, 1, None, True),
        (np.abs, 4, None, False),
        (np.abs, 1, ["x0**3", "u"], False),
    ],
)
def test_formulas_are_kept_unless_an_input_curves_and_no_grid_can_take_it(gain, states, basis, fits):
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-1, 1, (1000, states)), rng.uniform(-1, 1, (1000, 1))
    x_next = x + 0.1 * (gain(u) + 0.3 * u - x**3) + 0.01 * rng.standard_normal(x.shape)
    data = Transitions(x, u, x_next, dt=0.1, states=[f"x{i}" for i in range(states)], inputs=["u"])
    if fits:
        assert check_fit(identify(data, basis=basis), data, strictly=True) is None
    else:
        with pytest.raises(FormulasDoNotFit, match="u does not enter the dynamics affinely"):
            check_fit(identify(data, basis=basis), data, strictly=False)


def test_a_slight_bend_in_a_simulator_with_no_noise_keeps_the_formulas():
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 1000, 1))
    data = Transitions(x, u, x + 0.1 * (u + 0.003 * u**2 - x), dt=0.1, states=["x"], inputs=["u"])
    assert check_fit(identify(data, basis=["x", "u"]), data, strictly=False) is None


def test_the_choice_is_said_before_the_first_step():
    env = gym.make("scbf.envs:scbf/Quadrotor-v0")
    assert "12 states" in LearningWrapper(env, env.unwrapped.problem).choice
    assert "formulas" in LearningWrapper(env, env.unwrapped.problem, basis=["1", "x"]).choice
    model, problem = systems.scalar()
    assert "formulas" in LearningWrapper(SDEEnv(model, problem), problem).choice
    assert "basis='network'" in LearningWrapper(SDEEnv(model, problem), problem, basis="network").choice


def test_the_regulator_steadies_a_pendulum_that_is_seen_as_a_sine_and_a_cosine():
    def step(angle, rate, push):
        return angle + 0.05 * rate, rate + 0.05 * (20 * np.sin(angle) + 15 * push)

    def seen(angle, rate):
        return np.c_[np.cos(angle), np.sin(angle), rate]

    angle, rate, push = np.random.default_rng(0).normal(0, 0.3, (3, 30))
    x = seen(angle, rate)
    law = linear_regulator(x, push[:, None], seen(*step(angle, rate, push)), np.array([1.0, 0, 0]))
    assert circles(x).tolist() == [[0, 1]]
    angle, rate = 0.3, 0.0
    for _ in range(200):
        angle, rate = step(angle, rate, np.clip(seen(angle, rate) @ law[:-1] + law[-1], -1, 1).item())
    assert abs(angle) < 0.02


@pytest.mark.parametrize(("spring", "cyclic"), [(0.0, True), (0.5, False)])
def test_a_place_is_cyclic_unless_some_rate_depends_on_it(spring, cyclic):
    rng, ignored = np.random.default_rng(0), np.array([True, False])
    x, u = rng.uniform(-1, 1, (2000, 2)), rng.uniform(-1, 1, (2000, 1))
    rates = np.c_[x[:, 1], np.tanh(3 * u[:, 0]) - spring * np.sin(2 * x[:, 0]) + rng.normal(0, 0.1, len(x))]
    data = Transitions(x, u, x + 0.1 * rates, dt=0.1, states=["p", "v"], inputs=["u"])
    networks = fit_ensemble(data, 400, 0, ignored=ignored).networks
    assert np.array_equal(*(networks.drifts(np, np.array([[place, 0.3, 0.2]])) for place in (-1.0, 5.0)))
    assert still_cyclic(networks, data, ignored).tolist() == [cyclic, False]


@pytest.mark.parametrize(
    ("drift", "reach"),
    [("max(min(20*u, 1), -1)", 0.05), ("tanh(10*u)", 0.19), ("u**3", 1), ("u + 0.3*tanh(100*u)", 1), ("2*u", 1)],
)
def test_an_input_is_narrowed_to_where_it_has_nearly_all_of_its_effect(drift, reach):
    problem = Problem({"x": (-1, 1)}, {"u": (-1, 1)}, ["x <= 0.9"], {"x": 0}, 0.1, 10)
    found = find_reach(Model.from_equations({"x": drift}, ["u"]), problem, np.zeros((1, 1)))
    assert found.ravel() == pytest.approx([-reach, reach], abs=0.015)


def test_memory_is_bounded_and_the_latest_and_the_rarest_steps_are_kept(monkeypatch, tmp_path):
    monkeypatch.setattr(_record, "_MOST_NUMBERS", 3 * 2000)
    model, problem = (
        Model.from_equations({"x": "u"}, ["u"]),
        Problem({"x": (-9, 9)}, {"u": (-1, 1)}, ["x <= 8"], {"x": 0}, 1, 100),
    )
    learner = LearningWrapper(SDEEnv(model, problem), problem, folder=tmp_path)._learner
    rng, record = np.random.default_rng(0), learner.record
    for episode in range(100):
        x = rng.normal(5 * (episode == 3), 0.1, 101)
        record.extend(rows := np.c_[x[:-1], np.zeros(100), x[1:]])
        learner._save()
        assert len(record.table()) <= 2000
    assert record.rows == 10_000 and np.array_equal(record.rows_from(9850)[50:], rows)
    assert (record.table()[:, 0] > 4).sum() == 100
    resumed = LearningWrapper(SDEEnv(model, problem), problem, folder=tmp_path)._learner.record
    assert resumed.rows == 10_000 and np.array_equal(resumed.table(), record.table())
