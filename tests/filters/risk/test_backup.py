import dataclasses
import itertools
import subprocess
import sys

import numpy as np
import pytest
from conftest import ROOT

import systems
from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import domain
from scbf.core._support.network import forward, new_layers, with_linear
from scbf.envs import SDEEnv
from scbf.filters import RiskFilter, RiskUnreachable
from scbf.filters._risk.backup import job
from scbf.filters._risk.backup.labels import Labeller
from scbf.filters._risk.backup.rule import BackupRule, Learned
from scbf.filters._risk.backup.setting import Setting
from scbf.filters._risk.backup.thresholds import _least_threshold
from scbf.filters._risk.networks.heads import directions, losses
from scbf.filters._risk.request import Request
from scbf.scripts import evaluate


def test_a_learned_cart_pole_is_held_near_its_edge_and_a_good_controller_left_alone(tmp_path):
    system, built = systems.cart_pole(), systems.risk_filter("cart_pole", 0.05)
    built.save(tmp_path / "f.npz")
    shield = RiskFilter.load(tmp_path / "f.npz")
    assert shield.certificate == built.certificate and shield.certificate.engine == "backup"
    assert {"flailing", "every kind in turn"} < set(shield.certificate.trials)
    x = domain(system[1]).draw_safe(np.random.default_rng(0), 500)
    assert np.array_equal(shield(x, [1.0]).action, built(x, [1.0]).action)
    systems.assert_holds(system, shield)
    env, balance = SDEEnv(*system, "p"), "0.2*v + 3*t + 0.6*w"
    assert evaluate(env, shield, {"u": f"0.1*p + {balance}"}, episodes=100).intervened < 0.01
    greedy = {"u": f"0.2*(p - 6) + {balance}"}
    assert evaluate(env, None, greedy, episodes=100).failures == 100
    held = evaluate(env, shield, greedy, episodes=100)
    assert held.failures <= 5 and held.mean_reward > 1.0


def test_neither_the_caller_of_a_build_nor_a_stored_filter_imports_jax():
    code = f"""
import sys
from scbf.filters import RiskFilter
from scbf.filters._risk.backup import job
shield = RiskFilter.load({str(ROOT / "tests/fixtures/backup-filter.npz")!r})
rule = shield._rule
job.train(job.Job(rule.model, rule.problem, 0.0, job.Budget(2, 0, 100, 0, 8), 0), "")
print(shield.loop()([0.9, 1.0], [1.0]).intervened, "jax" in sys.modules, "torch" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == "True False False\n"


def random_rule(seed, keep):
    """An untrained value on a plant with two inputs, of very different ranges."""
    model = Model.from_equations({"x": "a + 0.3*y", "y": "b/100 - x*a"}, ["a", "b"])
    box, safe = {"x": (-1, 1), "y": (-1, 1)}, ["x**2 + y**2 <= 0.9", "x + y <= 1"]
    problem = Problem(box, {"a": (-1, 1), "b": (-100, 100)}, safe, {"x": 0, "y": 0}, 0.1, 50)
    setting, rng = Setting(model, problem), np.random.default_rng(seed)
    policy, value = (new_layers([setting.features, 20, 12, size], rng) for size in (2, 2))
    value[-1] *= 3
    return setting, BackupRule(model, problem, Learned(setting.sense, policy, value, keep), np.full(2, 0.05))


@pytest.mark.parametrize(("seed", "keep"), [(0, 0.0), (1, 0.8), (2, 0.5)])
def test_the_action_meets_the_condition_and_is_about_the_nearest_that_does(seed, keep):
    (setting, rule), rng = random_rule(seed, keep), np.random.default_rng(seed)

    def surplus(x):
        features, clearances = setting.see(x)
        return clearances - losses(forward(rule.learned.value, features)) - 0.05

    def slack(x, directions):
        floor = keep * surplus(x[None]).clip(0, 0.2)
        return (surplus(x + 0.1 * rule.model.drift(x, directions * [1, 100])) - floor).min(axis=1)

    lattice, excess = np.array(list(itertools.product(np.linspace(-1, 1, 61), repeat=2))), []
    for x, asked in zip(domain(rule.problem).draw_safe(rng, 400), rng.uniform(-1, 1, (400, 2)), strict=True):
        decision, allowed = rule(x, asked * [1, 100]), lattice[slack(x, lattice) >= 0]
        assert decision.intervened == (slack(x, asked[None]) < 0) or abs(slack(x, asked[None])) < 1e-5
        left = slack(x, decision.action[None] / [1, 100])
        assert decision.feasible == (left >= 0) or abs(left) < 1e-5
        if decision.intervened and len(allowed) > 100:
            action = decision.action / [1, 100]
            assert slack(x, action[None]) >= -1e-5 and decision.feasible
            excess.append(np.linalg.norm(action - asked) - np.linalg.norm(allowed - asked, axis=1).min())
    assert len(excess) > 20 and np.quantile(excess, 0.95) < 0.03


def test_a_label_is_the_clearance_left_after_braking():
    model = Model.from_equations({"p": "v", "v": "u"}, ["u"])
    problem = Problem({"p": (-50, 2), "v": (-9, 9)}, {"u": (-1, 1)}, ["p <= 1"], {"p": 0, "v": 0}, 0.05, 100)
    setting, full_brake = Setting(model, problem), [np.array([[0], [0], [-1e3]], np.float32)]
    setting.longest_stride = 1
    setting.look_ahead(60)
    x = np.array([[0, 1.0], [-1, 2.0], [0.5, -1.0]])
    labels = Labeller(setting, 0.0)(full_brake, x, np.random.default_rng(0))
    stop = x[:, 0] + np.maximum(x[:, 1], 0) * (x[:, 1] + 0.05) / 2
    assert np.allclose(26 * labels[:, 0], 1 - stop)


def test_rollouts_that_end_before_the_closest_call_are_noticed():
    model = Model.from_equations({"p": "v", "v": "u"}, ["u"])
    problem = Problem({"p": (-9, 2), "v": (-90, 90)}, {"u": (-1, 1)}, ["p <= 1"], {"p": 0, "v": 0}, 0.02, 500)
    setting, full_brake = Setting(model, problem), [np.array([[0], [0], [-1e3]], np.float32)]
    x, overruns = np.tile([-1.2, 2.0], (30, 1)), []
    for length in (50, 100):  # it stops after 100 steps
        setting.look_ahead(length)
        overruns.append(Labeller(setting, 0.0).overrun(full_brake, x, np.random.default_rng(0)))
    assert overruns == [1, 0]


def test_jax_runs_a_tape_as_the_kernels_do():
    code = """
import jax, numpy as np
from scbf.core._internal import compile_tape
jax.config.update("jax_enable_x64", True)
calls = "sqrt sin cos tan asin acos atan sinh cosh tanh exp log abs sign".split()
tape = compile_tape([*(f"{f}(x)" for f in calls), "x/y + x**y - 2", "atan2(x, y)", "min(x, y)", "3"], ("x", "y"))
points = np.random.default_rng(0).uniform(0.1, 0.9, (20, 2))
print(np.abs(np.asarray(tape.run_in(jax.numpy, list(points.T))).T - tape(points)).max())
"""
    assert float(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout) < 1e-12


def test_inputs_that_are_too_weak_are_named_past_three_states():
    model, problem = systems.cart_pole()
    weak = dataclasses.replace(problem, inputs={"u": (-0.012, 0.012)}, start=dict.fromkeys(model.states, 0))
    with pytest.raises(RiskUnreachable, match="4 times as wide, it fails") as refusal:
        RiskFilter(model, weak, 0.05)
    assert refusal.value.cause == "inputs"


def test_a_worker_that_dies_gives_its_last_words():
    with pytest.raises(ScbfError, match=r"Training stopped with status 1\. .*Error"):
        job.train(job.Job(None, None, 0.0, job.Budget(1, 1, 1, 1, 1), 0), "")


def test_a_network_can_start_as_a_regulator_that_holds_the_plant():
    (model, problem), rng = systems.cart_pole(), np.random.default_rng(0)
    setting = Setting(model, problem)
    linear = setting.regulator()
    policy, x = with_linear(new_layers([4, 32, 32, 1], rng), linear), domain(problem).draw_starts(rng, 20)
    assert np.allclose(
        forward(policy, features := rng.normal(0, 2, (9, 4))), features @ linear[:-1] + linear[-1], atol=1e-4
    )
    for _ in range(1000):
        x = x + problem.dt * model.drift(x, directions(forward(policy, setting.see(x)[0])))
    assert np.abs(x).max() < 1e-3


def test_a_label_begins_with_one_step_of_a_disturbance_however_long_the_strides():
    model = Model.from_equations({"p": "u + d"}, ["u"], disturbances=["d"])
    problem = Problem(
        {"p": (-1, 1)}, {"u": (-1, 1)}, ["p <= 0.9"], {"p": 0}, 0.01, 400, disturbances={"d": (-0.5, 0.5)}
    )
    setting = Setting(model, problem)
    labels = Labeller(setting, 0.0)([np.array([[0], [-1e3]], np.float32)], np.array([[0.7]]), np.random.default_rng(0))
    assert setting.stride > 2 and labels[0, 0] == pytest.approx(0.2 - 0.5 * 0.01)


def test_the_least_threshold_follows_the_values_measured_error_and_the_risk():
    """Errors that are exponential, of scale s, pass ``s log(horizon / risk)`` as rarely as one step may fail."""
    (model, problem), errors = systems.cart_pole(), np.random.default_rng(0).exponential(size=200_000)
    for scale, risk in ((0.001, 0.05), (0.004, 0.001)):
        found = _least_threshold(scale * errors, Request(model, problem, risk, 0.95, None, 0))
        assert found == pytest.approx(2 * scale * np.log(problem.horizon / risk), rel=0.05)  # 4 standard errors
