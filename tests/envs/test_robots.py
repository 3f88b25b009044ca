import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from scbf.core import ScbfError
from scbf.core._internal import FAILED, FILTERED, PATH, domain, draw_in
from scbf.filters import VectorSafetyWrapper, ZeroingFilter
from scbf.scripts import evaluate
from scbf.scripts._system import load_system

ROBOTS = ["CartPole", "PlanarQuadrotor", "Rover", "Quadrotor"]


def make(name, **settings):
    return gym.make(f"scbf.envs:scbf/{name}-v0", **settings).unwrapped


def flow(env, x, u, seconds):
    """The exact motion under a held input."""
    return solve_ivp(lambda _, x: env.model.drift(x, u), (0, seconds), x, rtol=1e-10, atol=1e-10).y[:, -1]


def pixels(frame, colour):
    return np.argwhere((frame == list(bytes.fromhex(colour[1:]))).all(axis=-1))


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
@pytest.mark.parametrize("name", ROBOTS)
def test_a_robot_passes_gymnasiums_checker_and_steps_alike_in_a_batch(name):
    check_env(make(name))
    single, batch = make(name), gym.make_vec(f"scbf.envs:scbf/{name}-v0")
    assert np.array_equal(single.reset(seed=1)[0], batch.reset(seed=1)[0][0])
    u = single.action_space.sample()
    assert all(np.array_equal(a, b[0]) for a, b in zip(single.step(u)[:4], batch.step(u[None])[:4], strict=True))


@pytest.mark.parametrize(
    ("cart", "pole", "length", "settings"),
    [(1, 0.1, 1, {}), (2, 0.7, 0.6, {"cart_mass": 2, "pole_mass": 0.7, "pole_length": 0.6})],
)
def test_the_cartpole_gains_the_work_and_the_impulse_of_its_force(cart, pole, length, settings):
    def energy_and_momentum(_, v, a, w):
        across, up = v + length / 2 * w * np.cos(a), -length / 2 * w * np.sin(a)
        moving = cart * v**2 + pole * (across**2 + up**2 + (length * w) ** 2 / 12)
        return np.array([moving / 2 + 9.8 * pole * length / 2 * np.cos(a), cart * v + pole * across])

    end = flow(make("CartPole", **settings), start := [0.1, -0.5, 0.3, 1.0], [0.3], 2)
    assert np.allclose(energy_and_momentum(*end) - energy_and_momentum(*start), [3 * (end[0] - start[0]), 3 * 2])


def test_the_quadrotor_hovers_and_with_even_motors_keeps_its_angular_momentum():
    def momentum(x):
        return Rotation.from_euler("xyz", x[3:6]).apply(x[9:] * [1, 1, 1.8])

    env, x = make("Quadrotor"), np.r_[np.zeros(3), 0.3, -0.2, 1.0, np.zeros(3), 0.4, -0.3, 1.5]
    assert np.allclose(env.model.drift(np.zeros(12), [0.5] * 4), 0)
    assert np.allclose(momentum(flow(env, x, [0.5] * 4, 1.5)), momentum(x))
    thrust = Rotation.from_euler("xyz", x[3:6]).apply([0, 0, 19.6])
    assert np.allclose(env.model.drift(x, [1] * 4)[6:9], thrust - [0, 0, 9.8])


def test_the_planar_quadrotor_is_the_full_one_held_in_a_plane():
    planar = flow(make("PlanarQuadrotor"), np.zeros(6), [0.62, 0.6], 1)
    full = flow(make("Quadrotor"), np.zeros(12), [0.6, 0.61, 0.62, 0.61], 1)
    assert np.allclose(planar, full[[0, 2, 4, 6, 8, 10]]) and planar[0] > 0


def test_the_rover_closes_a_circle_when_its_push_meets_the_drag():
    half, whole = (flow(make("Rover"), [2, 0, np.pi / 2, 1], [0.2, 0.5], turns * 4 * np.pi) for turns in (0.5, 1))
    assert np.allclose([half[:2], whole[:2]], [[-2, 0], [2, 0]], atol=1e-6)


@pytest.mark.parametrize("name", ROBOTS)
def test_the_reward_rises_up_to_the_edge_and_ending_early_never_pays(name):
    env = make(name)
    where, rng = domain(env.problem), np.random.default_rng(0)
    anywhere = draw_in(3 * where.box, rng, 10_000)
    assert env._plant.rewards(anywhere, draw_in(where.input_box, rng, 10_000)).min() >= 0
    line = np.tile(where.start_box.mean(axis=0), (20, 1))
    line[:, 0] = np.linspace(line[0, 0], 0.95 if name == "Rover" else 2.05, 20)
    assert np.all(np.diff(env._plant.rewards(line, draw_in(where.input_box, rng, 20))) > 0)
    assert not env.problem.is_safe(line[-1])
    crash = evaluate(env, None, load_system(name).policy, episodes=100)
    assert crash.failures == 100
    assert crash.mean_return < env.problem.horizon * env._plant.rewards(line[:1], where.input_box[:1])[0]


@pytest.mark.parametrize("name", ROBOTS)
def test_the_picture_shows_where_the_robot_is_and_who_is_in_control(name):
    envs = gym.make_vec(f"scbf.envs:scbf/{name}-v0", num_envs=3, render_mode="rgb_array")
    model, problem = envs.unwrapped.model, envs.unwrapped.problem
    x = np.tile(domain(problem).start_box.mean(axis=0), (3, 1))
    x[:, 0] = (-2, 1.1, 0) if name == "Rover" else (-1, 1.9, 2.2)
    danger = {"CartPole": {"v": 1}, "Rover": {"a": np.pi, "v": 1}}.get(name, {"z": 0.8, "vz": 1})
    x[1, [list(problem.states).index(state) for state in danger]] = list(danger.values())
    envs = VectorSafetyWrapper(envs, ZeroingFilter(model, problem, 3))
    envs.reset(seed=0, options={"state": x})
    info = envs.step(np.tile(domain(problem).input_box.mean(axis=0), (3, 1)))[-1]
    assert info["intervened"][:2].tolist() == [False, True]
    free, held, failed = (pixels(*pair) for pair in zip(envs.render(), (PATH, FILTERED, FAILED), strict=True))
    assert min(len(free), len(held), len(failed)) > 100
    assert np.median(held[:, 1]) > np.median(free[:, 1]) + 100


@pytest.mark.parametrize("name", ROBOTS)
def test_the_commands_learn_a_robot_accurately_over_its_whole_box(name):
    system, rng = load_system(name), np.random.default_rng(0)
    x, u = (draw_in(box, rng, 5000) for box in (domain(system.problem).box, domain(system.problem).input_box))
    learned, true = system.learn(30_000, seed=0), system.model.drift(x, u)
    assert np.all(np.abs(learned.drift(x, u) - true).max(axis=0) < 0.015 * np.abs(true).max(axis=0))
    levels = [np.linalg.norm(model.noise(x), axis=-1) for model in (learned, system.model)]
    assert np.allclose(*levels, rtol=0.03, atol=1e-6)  # one standard error is 0.4%


def test_a_goal_needs_each_of_its_coordinates():
    with pytest.raises(ScbfError, match="goal must give x, z"):
        make("PlanarQuadrotor", goal={"x": 1})
