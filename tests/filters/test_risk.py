import dataclasses
import math
import pickle

import numpy as np
import pytest
from scipy import stats

import systems
from oracles import within_risk
from scbf.core import Model, Problem, ScbfError, ScbfWarning
from scbf.envs import SDEEnv
from scbf.filters import RiskFilter, RiskUnreachable, ZeroingFilter, _compute, _risk
from scbf.identification import identify
from scbf.scripts import evaluate

POLICIES = ("push", "random", "runup", "riskiest")


def assert_holds(system, shield, episodes=1000, policies=POLICIES):
    for policy in policies:
        failures = evaluate(SDEEnv(*system[:2]), shield, policy, episodes=episodes).failures
        assert within_risk(failures, episodes, shield.certificate.risk), (policy, failures)


@pytest.mark.parametrize("risk", [0.05, 0.01, 0.001])
@pytest.mark.parametrize("name", ["ACC", "Nonlinear"])
def test_a_learned_filter_holds_its_risk_on_the_true_system(name, risk):
    shield = systems.risk_filter(name, risk)
    assert (shield.certificate.risk, shield.certificate.kind) == (risk, "computed")
    assert_holds(systems.named(name), shield, episodes=2000)


@pytest.mark.parametrize(
    "name",
    [
        "scalar",
        "cart",
        "boiler",
        "balance",
        "jerk",
        "rover",
        "stormy",
        "swing",
        "suction",
        "corridor",
        "drone",
        "masses",
    ],
)
def test_it_holds_its_risk_on_systems_unlike_the_built_in_ones(name):
    shield = systems.risk_filter(name, 0.01)
    assert shield.certificate.kind == ("simulated" if name in ("drone", "masses") else "computed")
    assert_holds(systems.named(name), shield)


@pytest.mark.parametrize(
    ("name", "reward", "floor", "rivals"),
    [
        ("ACC", "-z", -12.3, [("z >= 12.6", (1, 4)), ("z >= 12.6", (1, 1)), ("z >= 12.2", (2, 7))]),
        ("Nonlinear", "x2**2", 0.39, [(f"x1**2 + x2**2 <= {r}", k) for r in (0.5, 0.55, 0.6) for k in (10, 50)]),
    ],
)
def test_it_does_not_hide_and_beats_zeroing_barriers_within_the_risk(name, reward, floor, rivals):
    model, problem = systems.named(name)
    env = SDEEnv(model, problem, reward)
    ours = evaluate(env, systems.risk_filter(name, 0.01), episodes=2000).mean_reward
    narrowed = [ZeroingFilter(model, dataclasses.replace(problem, safe=[safe]), gains) for safe, gains in rivals]
    theirs = [evaluate(env, shield, episodes=2000) for shield in narrowed]
    assert ours >= floor
    assert ours > max(result.mean_reward for result in theirs if result.failure_rate <= 0.01)


def test_the_risk_map_matches_a_closed_form():
    """Braking is best, so the least risk is a drifting random walk's: exp(-2 mu (d + 0.5826 s) / sigma**2)."""
    model = Model.from_equations({"x": "u"}, ["u"], 1.0)
    problem = Problem({"x": (-10, 0.5)}, {"u": (-1, 1)}, ["x <= 0"], {"x": -5}, 0.02, 500, open_edges={"x": "low"})
    shield, distance = RiskFilter(model, problem, 0.01), np.array([0.5, 1, 2])
    assert np.allclose(shield.risk_at(-distance[:, None]), np.exp(-2 * (distance + 0.5826 * 0.02**0.5)), rtol=0.05)


def test_every_applied_action_is_allowed_and_about_the_nearest_with_two_inputs():
    shield, rng = systems.risk_filter("rover", 0.01), np.random.default_rng(0)
    x, u = shield.problem._draw_safe(rng, 1500), rng.uniform(-1, 1, (1500, 2))
    decision = shield(x, u)
    changed = decision.intervened & decision.feasible
    x, u, action = x[changed], u[changed], decision.action[changed]
    limit = shield.risk_at(x) + shield._engine.allowance
    assert len(x) > 50 and np.all(shield.risk_at(x, action) <= limit + 1e-12)
    lattice = np.stack(np.meshgrid(*[np.linspace(-1, 1, 41)] * 2), axis=-1).reshape(-1, 2)
    distances = np.linalg.norm(lattice - u[:, None], axis=-1)
    nearest = np.where(shield.risk_at(x[:, None], lattice) <= limit[:, None] + 1e-15, distances, np.inf).min(axis=1)
    assert np.mean(np.linalg.norm(action - u, axis=1) <= nearest + 0.05) > 0.95


def test_with_no_noise_every_start_that_can_be_saved_is():
    """Here the leak is tiny long before the table has come down."""
    model = Model.from_equations({"a": "w + 0.75*sin(a) + 0.15*u", "w": "15*sin(a) + 3*u"}, ["u"])
    circle = (-math.pi, math.pi)
    problem = Problem(
        {"a": circle, "w": (-7, 7)},
        {"u": (-2, 2)},
        ["abs(w) <= 6"],
        {"a": circle, "w": (-1, 1)},
        0.05,
        200,
        periodic=["a"],
    )
    assert_holds((model, problem), RiskFilter(model, problem), policies=[{"u": "2*sign(w)"}])


@pytest.mark.filterwarnings("ignore::scbf.core.ScbfWarning")
@pytest.mark.parametrize(("name", "seed"), [("ACC", 0), ("Nonlinear", 0)])
def test_300_transitions_give_a_filter_that_holds_or_a_refusal_that_blames_the_data(name, seed, tmp_path):
    system = systems.named(name)
    try:
        shield = RiskFilter(identify(systems.transitions(system, 300, seed)), system[1])
    except RiskUnreachable as error:
        assert "more data would help" in str(error)
    else:
        assert (shield.certificate.kind == "simulated") == ("too few" in " ".join(str(shield.certificate).split()))
        shield.save(tmp_path / "f.npz")
        assert_holds(system, RiskFilter.load(tmp_path / "f.npz"), policies=["push", "riskiest"])


def test_a_basis_that_cannot_express_the_system_gives_a_warning_and_still_holds():
    system = systems.suction()
    model = identify(systems.transitions(system), basis=["1", "x", "u"])
    with pytest.warns(ScbfWarning, match=r"The drift of x is off by 1.* near x = 0\.[89]"):
        shield = RiskFilter(model, system[1])
    assert "poor fit" in str(shield.certificate)
    assert_holds(system, shield, policies=["push", "runup"])


@pytest.mark.parametrize("place", [7.03, 7.16])
def test_an_obstacle_smaller_than_a_cell_is_seen(place):
    model = Model.from_equations({"x": "a", "y": "b"}, ["a", "b"], 0.01)
    box, post = dict.fromkeys("xy", (-50, 50)), f"(x - {place})**2 + (y - 5.1)**2 >= 0.04**2"
    problem = Problem(box, dict.fromkeys("ab", (-1, 1)), [post], {"x": 0, "y": 0}, 0.1, 150)
    ram = {"a": f"{place} - x", "b": "5.1 - y"}
    assert evaluate(SDEEnv(model, problem), None, ram, episodes=100).failures == 100
    assert_holds((model, problem), RiskFilter(model, problem), episodes=200, policies=[ram])


def test_varying_noise_is_charged_for_every_action_and_not_only_the_extremes():
    drift, noise = {"p": "1.5*(a + b)", "w": "9*((a - b)/2 - w)"}, {"p": "0.02 + 0.1*(p + 1)*w**2", "w": 0.02}
    model, box = Model.from_equations(drift, ["a", "b"], noise), {"p": (-1.2, 4.2), "w": (-1.2, 1.2)}
    problem = Problem(box, dict.fromkeys("ab", (-1, 1)), ["-1 <= p <= 4"], {"p": 0, "w": 0}, 0.1, 100)
    shield, rng = RiskFilter(model, problem, method="computed"), np.random.default_rng(0)
    assert_holds((model, problem), shield, policies=[lambda x: np.c_[np.ones(len(x)), rng.choice([-1, 1], len(x))]])


def test_a_bound_that_simulation_refutes_is_not_called_computed(monkeypatch):
    honest = _compute._filter

    def too_generous(*arguments):
        shield = honest(*arguments)
        shield.allowance *= 8
        return shield

    monkeypatch.setattr(_compute, "_filter", too_generous)
    assert "failed its check" in " ".join(str(RiskFilter(*systems.scalar(), 0.05).certificate).split())
    with pytest.raises(RiskUnreachable, match="The grid is the limit"):
        RiskFilter(*systems.scalar(), 0.05, method="computed")


def test_a_cart_pole_is_held_and_a_good_controller_left_alone(tmp_path):
    system = systems.cart_pole()
    RiskFilter(*system, 0.05).save(tmp_path / "f.npz")
    shield = RiskFilter.load(tmp_path / "f.npz")
    assert_holds(system, shield, episodes=300)
    assert evaluate(SDEEnv(*system), shield, {"u": "0.1*p + 0.2*v + 3*t + 0.6*w"}, episodes=100).intervened < 0.05


def test_too_few_data_are_refused_as_such():
    system = systems.scalar(noise=0.3)
    system = system[0], dataclasses.replace(system[1], dt=0.002, horizon=1000)
    with pytest.raises(RiskUnreachable, match="more data would help") as refusal:
        RiskFilter(identify(systems.transitions(system, 60)), system[1], method="computed")
    assert refusal.value.cause == "data"


def test_a_start_that_cannot_be_saved_is_refused_with_the_least_reachable_risk():
    model, problem = systems.scalar(start=0.97)
    with pytest.raises(RiskUnreachable, match="The start is the limit") as refusal:
        RiskFilter(model, problem, 0.01)
    least = pickle.loads(pickle.dumps(refusal.value)).least_risk
    first_step = stats.norm.sf(0.1, scale=0.2 * 0.1**0.5)
    braking = evaluate(SDEEnv(model, problem), None, {"u": "-10*x"}, episodes=20_000)
    assert first_step < least == pytest.approx(braking.failure_rate, abs=4 * (least / 20_000) ** 0.5)
    assert RiskFilter(model, problem, 1.01 * least).certificate.least_risk <= least


def test_inputs_too_weak_for_the_noise_are_refused_as_such():
    with pytest.raises(RiskUnreachable, match="The inputs are the limit"):
        RiskFilter(*systems.scalar(noise=0.8), 0.01)


@pytest.mark.parametrize("risk", [0, 1, 5, -0.1, float("nan"), "1%"])
def test_a_risk_outside_0_and_1_is_refused(risk):
    with pytest.raises(ScbfError, match="risk must"):
        RiskFilter(*systems.scalar(), risk)


def test_an_open_edge_with_danger_beyond_it_is_refused():
    model, problem = systems.scalar()
    with pytest.raises(ScbfError, match="marked open"):
        RiskFilter(model, dataclasses.replace(problem, states={"x": (-1.5, 0.5)}, open_edges={"x": "high"}))


def test_data_that_cover_little_of_the_safe_set_get_a_warning():
    model, problem = systems.scalar()
    narrow = dataclasses.replace(problem, states={"x": (-0.5, 0.5)})
    with pytest.warns(ScbfWarning, match="cover only part of x"):
        RiskFilter(identify(systems.transitions((model, narrow)), basis=["1", "u"]), problem)


@pytest.mark.parametrize(
    ("name", "outside"),
    [("ACC", [16, 8]), ("cart", [1.5, 0.5]), ("rover", [0.5, 0.5]), ("drone", [0, 0, 4.2, 0, 0, 0])],
)
def test_outside_the_safe_set_it_says_so_and_steers_back(name, outside):
    shield, env = systems.risk_filter(name, 0.01), SDEEnv(*systems.named(name))
    x, push = env.reset(seed=0, options={"state": outside})[0], env.action_space.high
    assert not shield(x, push).feasible
    for _ in range(100):
        x = env.step(shield(x, push).action)[0]
    assert env.problem.is_safe(x)


def test_a_stopped_car_far_behind_is_left_alone(acc_filter):
    assert tuple(acc_filter([-0.5, 200], [0.3])) == (0.3, False, True)


@pytest.mark.parametrize("name", ["ACC", "drone"])
def test_a_filter_saves_loads_and_pickles_without_being_rebuilt(name, tmp_path, monkeypatch):
    shield = systems.risk_filter(name, 0.01)
    for module, builder in ((_risk, "compute"), (_risk, "calibrate"), (_compute, "solve")):
        monkeypatch.delattr(module, builder)
    shield.save(tmp_path / "f.npz")
    x, push = shield.problem._draw_safe(np.random.default_rng(0), 500), shield.problem._input_box[1]
    for copy in (RiskFilter.load(tmp_path / "f.npz"), pickle.loads(pickle.dumps(shield))):
        assert copy.certificate == shield.certificate
        assert np.array_equal(copy(x, push).action, shield(x, push).action)
