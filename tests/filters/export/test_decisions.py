"""Each kind of filter decides in C as it does in Python, and survives any input."""

import dataclasses
import functools
import shutil

import numpy as np
import pytest

import systems
from exported import BAD_PROPOSAL, BAD_STATE, INFEASIBLE, INTERVENED, STRICT, Firmware, needs_compiler, sh, single
from scbf.core import Model, Problem
from scbf.core._internal import Ensemble, Flaws, Networks, Origin, Scaling, domain, draw_in, model_of, network
from scbf.envs import SDEVectorEnv
from scbf.filters import Lyapunov, ReciprocalFilter, SCBFFilter, ZeroingFilter
from scbf.filters._risk.action_value.rule import ActionValue, ActionValueRule
from scbf.filters._risk.backup.rule import BackupRule, Learned
from scbf.filters._risk.backup.setting import Setting
from scbf.filters._risk.certification.significance import Significance
from scbf.filters._risk.margin.rule import MarginRule, derive_conditions
from scbf.filters._risk.networks.heads import WAYPOINTS
from scbf.filters._risk.request import Request
from scbf.filters._risk.table.allowance import Nodes, TableDraft
from scbf.filters._risk.table.grid import action_lattice
from scbf.filters._risk.table.iteration import Bellman, solve

pytestmark = [needs_compiler, pytest.mark.filterwarnings("ignore::scbf.core.ScbfWarning")]
MOVES = [[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]]
ANYWHERE = dict.fromkeys(["x", "y", "vx", "vy"], (-1.5, 1.5))


def changed(system, **changes):
    return system[0], dataclasses.replace(system[1], **changes)


def plane(**changes):
    drift = {"x": "vx", "y": "vy", "vx": "2*ax - vx", "vy": "2*ay - vy"}
    model = Model.from_equations(drift, ["ax", "ay"], {"vx": 0.1, "vy": 0.1})
    box, inputs = dict.fromkeys(drift, (-2, 2)), dict.fromkeys(model.inputs, (-1, 1))
    return changed((model, Problem(box, inputs, ["x <= 1.8"], dict.fromkeys(box, 0), 0.1, 50)), **changes)


def obstacles(**changes):
    safe = ["x <= 1.8", "(x - hx)**2 + (y - hy)**2 >= 0.1", "y <= wall"]
    return plane(safe=safe, parameters={"hx": (-2, 2), "hy": (-2, 2), "wall": (1, 2)}, **changes)


def curve():
    model = Model.from_equations({"x": "0.3*x + 1.5*u**2 - 0.7 + 0.2*d"}, ["u"], 0.2, disturbances=["d"])
    return model, dataclasses.replace(systems.scalar()[1], disturbances={"d": (-1, 1)})


def curves():
    model = Model.from_equations({"x": "0.2 + ux**3", "y": "tanh(2*uy)"}, ["ux", "uy"], 0.15)
    return model, systems.rover()[1]


def table(model, problem):
    """On a small grid, and with no certificate."""
    request = Request(model, problem, 0.05, 0.95, None, 0)
    draft = TableDraft(
        request, Significance(request, 1), Nodes([(200, 55, 17)[len(model.states) - 1]] * len(model.states), 100)
    )
    bellman = Bellman(model, problem, draft.grid, action_lattice(model, problem, draft.grid), draft.radius)
    return draft._rule(request, solve(bellman, 0.05, 40, lambda done: None), draft.radius).with_allowance(1e-3)


def margin(model, problem):
    conditions = derive_conditions(model, problem)
    return MarginRule(model, problem, conditions, conditions.natural_gains(1.0, 2.0, problem.dt))


def layers(*sizes, gain=4.0):
    *hidden, last = network.new_layers(sizes, np.random.default_rng(sizes))
    return [*hidden, last * np.float32(gain)]


def path_for(problem, features):
    exposed = domain(problem).parameters.exposed.sum()
    return layers(features, 9, WAYPOINTS * exposed, gain=1) if exposed else []


def backup(model, problem, reach=None):
    """Any weights serve to compare two implementations."""
    setting, m = Setting(model, problem), len(model.inputs)
    policy, value = layers(setting.features, 20, m, gain=20), layers(setting.features, 40, 17, setting.boundaries)
    learned = Learned(setting.sense, policy, value, 0.7, path_for(problem, setting.features), reach)
    pieces = len(domain(problem).parameters.clearances.names)
    return BackupRule(model, problem, learned, np.full(setting.boundaries + pieces, 0.02), stretch=0.15)


def ensemble(problem, width=8, **flaws):
    states, inputs = tuple(problem.states), tuple(problem.inputs)
    n, size = len(states), len(states) + len(inputs)
    scaling = Scaling(np.zeros(size, np.float32), np.ones(size, np.float32), np.zeros(0, np.int64))
    groups = layers(size, n), layers(size, width, width, n), layers(n, 4, n)
    stacked = ([np.stack([layer, 0.9 * layer]) for layer in group] for group in groups)
    networks = Networks(scaling, *stacked, np.full(n, 0.3, np.float32), np.eye(n, dtype=np.float32))
    origin, flaws = Origin(100, np.outer([-2, 2], np.ones(size))), Flaws.written(states, **flaws)
    return model_of(Ensemble(states=states, inputs=inputs, flaws=flaws, networks=networks, origin=origin, dt=0.1))


def action_value(system, cap, **settings):
    problem, where = system[1], domain(system[1])
    count = (fixed := len(where.clearances.names)) + len(where.parameters.clearances.names)
    value, reach = layers(6, 24, fixed + 1, gain=3), np.outer([-1.0, 1.0], [1, 1])
    learned = ActionValue(
        layers(4, 8, 2, gain=20), value, np.full(count, 0.1), where.box, 5, path_for(problem, 4), reach
    )
    return ActionValueRule(ensemble(problem, **settings), problem, learned, np.full(count, cap))


def neural():
    pytest.importorskip("torch")
    from scbf.filters import DDSCBFFilter
    from scbf.filters._barrier import network as training

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(training, "_STEPS", 10)
        system = systems.built_in("ACC")
        return DDSCBFFilter(*system, SDEVectorEnv(*system, num_envs=500), points=10, replicates=50, seed=0)


FILTERS = {
    "the paper's, with a goal": lambda: SCBFFilter(*systems.built_in("ACC"), goal=Lyapunov("(v - 22)**2")),
    "reciprocal": lambda: ReciprocalFilter(*systems.rover()),
    "zeroing, among entries": lambda: ZeroingFilter(*obstacles()),
    "zeroing, with choices": lambda: ZeroingFilter(*obstacles(choices=MOVES)),
    "neural": neural,
    "margin, in uneven units": lambda: margin(*systems.drone()),
    "margin, with choices": lambda: margin(*plane(choices=MOVES)),
    "table of a curve": lambda: table(*curve()),
    "table of a learned model": lambda: table(systems.learned("ACC")[2], systems.learned("ACC")[1]),
    "table of two inputs": lambda: table(*systems.rover()),
    "table of two curves": lambda: table(*curves()),
    "table of an angle, with choices": lambda: table(*changed(systems.swing(), choices=[[-2], [0.1], [2]], dt=0.1)),
    "table of three states": lambda: table(*systems.jerk()),
    "backup": lambda: backup(*plane(periodic=["y"]), reach=np.array([[-0.5, -1], [0.4, 1]])),
    "backup among entries": lambda: backup(*obstacles()),
    "backup with choices": lambda: backup(*obstacles(choices=MOVES)),
    "action value": lambda: action_value(plane(), 0.6),
    "action value near its backup, among entries": lambda: action_value(obstacles(), 0.2),
}


@pytest.fixture(scope="module", params=FILTERS)
def pair(request, tmp_path_factory):
    shield = FILTERS[request.param]()
    return shield, Firmware(shield, tmp_path_factory.mktemp("c"))


def cases(problem, count=3000):
    """Some states and proposals are beyond their ranges."""
    where, rng = domain(problem), np.random.default_rng(0)
    x = draw_in(where.box + np.outer([-0.02, 0.02], np.ptp(where.box, axis=0)), rng, count)
    u = where.actions.middle + where.actions.half * rng.uniform(-1.6, 1.6, (count, len(problem.inputs)))
    if problem.choices:
        u[::2] = where.actions.draw(rng, len(u[::2]))
    layouts = draw_in(where.parameters.box, rng, 5 * count).reshape(count, 5, len(problem.parameters))
    layouts[rng.random((count, 5)) < 0.3] = np.nan
    layouts[:, 1:, 2:] = np.nan
    return single(x), single(u), single(layouts)


def misses(problem, these, those):
    return (np.abs(these - those) / np.ptp(domain(problem).input_box, axis=0)).max(axis=1)


def test_the_c_decides_as_the_python_does(pair):
    shield, firmware = pair
    x, u, layouts = cases(shield.problem)
    actions, flags = firmware(x, u, layouts)
    python = shield(x, u, layouts if shield.problem.parameters else None)
    near = misses(shield.problem, actions, python.action) <= 0.002
    clipped = np.clip(u, *domain(shield.problem).input_box)
    searched = python.feasible & (misses(shield.problem, clipped, python.action) > 0.01)
    assert searched.sum() >= 30
    assert near[searched].mean() >= 0.99 and near[python.feasible].mean() >= 0.995
    assert (~near[~python.feasible]).sum() <= 0.05 * (~python.feasible).sum()  # best efforts often tie
    assert np.mean(flags == INTERVENED * python.intervened + INFEASIBLE * ~python.feasible) >= 0.995
    assert np.array_equal(flags & INTERVENED == 0, (actions == u).all(axis=1))


def test_any_input_gets_its_flag_and_an_action_within_the_limits(pair):
    shield, firmware = pair
    (x, u, layouts), rng = cases(shield.problem, 1500), np.random.default_rng(1)
    for values in (x, u, layouts):
        wild = rng.random(values.shape) < 0.3 / max(values[0].size, 1)
        values[wild] = rng.choice([np.nan, np.inf, -np.inf, 3e38, -3e38, 1e19, -1e9, 1e-42, 0], wild.sum())
    actions, flags = firmware(x, u, layouts, resets=np.arange(len(x)) % 7 == 0)
    where, lost = domain(shield.problem), ~np.isfinite(x).all(axis=1)
    assert np.all((where.input_box[0] <= actions) & (actions <= where.input_box[1]))
    assert not shield.problem.choices or {*map(tuple, actions)} <= {*map(tuple, single(where.actions.rows))}
    assert np.array_equal(flags & BAD_PROPOSAL != 0, ~np.isfinite(u).all(axis=1))
    assert np.all(flags[lost] & (BAD_STATE | INFEASIBLE) == BAD_STATE | INFEASIBLE)
    assert shield.problem.parameters or not (flags[~lost] & BAD_STATE).any()


def test_it_compiles_cleanly_as_cpp_within_its_estimate_and_with_no_writable_global(pair):
    if not all(map(shutil.which, ("c++", "nm"))):
        pytest.skip("no C++ compiler")
    firmware = pair[1]
    sh(firmware.folder, "c++", "-x", "c++", "-O2", *STRICT, "-c", "shield.c")
    symbols = [line.split() for line in sh(firmware.folder, "nm", "-S", "shield.o").decode().splitlines()]
    assert {name for *_, kind, name in symbols if kind.isupper() and kind != "U"} == {"shield_reset", "shield_step"}
    assert {kind for *_, kind, name in symbols} <= set("TtrU")
    assert sum(int(symbol[1], 16) for symbol in symbols if len(symbol) == 4) <= firmware.report.flash


def test_a_proposal_far_beyond_the_limits_gets_an_action_that_meets_the_condition(tmp_path):
    shield = ZeroingFilter(*systems.rover())
    x, u, _ = cases(shield.problem)
    actions, flags = Firmware(shield, tmp_path)(x, u * 10.0 ** (np.arange(len(u))[:, None] % 30))
    again = shield(x, actions)
    assert np.array_equal(flags & INFEASIBLE == 0, again.feasible)
    assert misses(shield.problem, actions, again.action)[again.feasible].max() < 1e-4


def test_entries_that_cannot_be_trusted_are_flagged(tmp_path):
    call = functools.partial(Firmware(ZeroingFilter(*obstacles()), tmp_path), np.zeros((1, 4)), np.zeros((1, 2)))
    sound, nan = [[1, 1, 1.5], [1, -1, np.nan], [np.nan, np.nan, 2], [np.nan] * 3], np.nan
    assert call(np.array([sound]))[1] == call(np.array([sound * 50]))[1] == call()[1] == 0
    for rows in ([[1, nan, 1.5]], [[2.1, 1, 1.5]], [[1, 1, np.inf]], sound * 100):
        assert call(np.array([rows]))[1] & ~INTERVENED == BAD_STATE | INFEASIBLE


def pendulum(**flaws):
    drift = {"a": "w + 0.1*d", "w": "3*sin(a) - 0.3*sign(w) - 0.1*w*abs(w) + 4*u"}
    model = Model.from_equations(drift, ["u"], {"a": 0.02, "w": "0.2 + 0.02*w**2"}, ["d"], **flaws)
    box, start = {"a": (-np.pi, np.pi), "w": (-4, 4)}, {"a": (-3, 3), "w": 0}
    problem = Problem(box, {"u": (-1, 1)}, ["w**2 <= 4"], start, 0.05, 60, periodic=["a"], disturbances={"d": (0, 1)})
    return ZeroingFilter(model, problem, gains=3)


LOOPS = {
    "delay": lambda: pendulum(delay=3),
    "sensor": lambda: pendulum(sensor={"w": 0.1}),
    "all": lambda: pendulum(delay=2, sensor={"a": 0.05, "w": 0.1}, memory={"w": (0.5, 1.0)}),
    "networks": lambda: action_value(plane(horizon=10, start=ANYWHERE), 0.6, width=32, delay=1, sensor={"vx": 0.1}),
}


def closed_loop(shield, episodes=20):
    """The measurements, proposals and actions of the Python's episodes, one episode after another."""
    envs, loop, rng = (
        SDEVectorEnv(shield.model, shield.problem, num_envs=episodes),
        shield.loop(),
        np.random.default_rng(0),
    )
    measured, rows = envs.reset(seed=0)[0], []
    for step in range(shield.problem.horizon):
        u = domain(shield.problem).actions.extremes(rng, episodes) if step % 20 == 0 else rows[-1][1]
        rows.append((single(measured), u, loop(single(measured), u).action))
        measured = envs.step(rows[-1][2])[0]
    return [np.stack(column, axis=1).reshape(episodes * len(rows), -1) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize("flaws", LOOPS)
def test_the_c_runs_the_loop_and_forgets_it_at_a_reset(flaws, tmp_path):
    shield = LOOPS[flaws]()
    x, u, python = closed_loop(shield)
    actions, _ = Firmware(shield, tmp_path)(x, u, resets=np.arange(len(x)) % shield.problem.horizon == 0)
    assert np.mean(misses(shield.problem, actions, python) <= 0.002) >= 0.99
    assert np.mean(misses(shield.problem, shield(x, u).action, python) <= 0.002) < 0.9


@pytest.mark.parametrize("flaws", ["delay", "all"])
def test_a_loop_rides_out_a_lost_measurement(flaws, tmp_path):
    shield = LOOPS[flaws]()
    x, u, python = closed_loop(shield)
    steps = np.arange(len(x)) % shield.problem.horizon
    x[steps == 20] = np.nan
    actions, flags = Firmware(shield, tmp_path)(x, u, resets=steps == 0)
    assert np.array_equal(flags & BAD_STATE != 0, steps == 20)
    held = misses(shield.problem, python[steps == 19], python[steps == 20]).mean()
    assert misses(shield.problem, actions, python)[steps == 20].mean() < held / 3
    assert np.median(misses(shield.problem, actions, python)[steps > 40]) < 0.002
