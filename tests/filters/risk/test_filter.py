import dataclasses
import pickle

import numpy as np
import pytest

import systems
from scbf.core import ScbfWarning
from scbf.core._internal import domain
from scbf.envs import SDEEnv
from scbf.filters import RiskFilter, ZeroingFilter
from scbf.filters._risk import margin, table
from scbf.filters._risk.table import iteration
from scbf.identification import identify
from scbf.scripts import evaluate
from systems import assert_holds


@pytest.mark.parametrize("risk", [0.05, 0.01, 0.001])
@pytest.mark.parametrize("name", ["ACC", "Nonlinear"])
def test_a_learned_filter_holds_its_risk_on_the_true_system(name, risk):
    shield = systems.risk_filter(name, risk)
    assert (shield.certificate.risk, shield.certificate.kind) == (risk, "computed")
    assert_holds(systems.named(name), shield)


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


def test_a_basis_that_cannot_express_the_system_gives_a_warning_and_still_holds():
    system = systems.suction()
    model = identify(systems.transitions(system), basis=["1", "x", "u"])
    with pytest.warns(ScbfWarning, match=r"The drift of x is off by 1.* near x = 0\.[89]"):
        shield = RiskFilter(model, system[1])
    assert "poor fit" in str(shield.certificate)
    assert_holds(system, shield, policies=["push", "runup"])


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


@pytest.mark.parametrize("name", ["ACC", "drone"])
def test_a_filter_saves_loads_and_pickles_without_being_rebuilt(name, tmp_path, monkeypatch):
    shield = systems.risk_filter(name, 0.01)
    for module, builder in ((table, "draft"), (margin, "draft"), (iteration, "solve")):
        monkeypatch.delattr(module, builder)
    shield.save(tmp_path / "f.npz")
    x, push = domain(shield.problem).draw_safe(np.random.default_rng(0), 500), domain(shield.problem).input_box[1]
    for copy in (RiskFilter.load(tmp_path / "f.npz"), pickle.loads(pickle.dumps(shield))):
        assert copy.certificate == shield.certificate
        assert np.array_equal(copy(x, push).action, shield(x, push).action)
    assert b"sympy" not in pickle.dumps(shield)
