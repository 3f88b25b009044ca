import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from conftest import ROOT

import systems
from episodes import failures, play
from scbf.core import Model, Problem, ScbfError, ScbfWarning
from scbf.envs import SDEEnv
from scbf.filters import SafetyWrapper
from scbf.learning import LearningWrapper, VectorLearningWrapper

pytestmark = pytest.mark.filterwarnings("error::scbf.core.ScbfWarning")


class Opaque(gym.Env):
    """A cart that shows nothing of its equations, and keeps what it was sent."""

    observation_space, action_space = gym.spaces.Box(-50, 50, (2,), np.float64), gym.spaces.Box(-1, 1, (1,))
    problem = Problem({"p": (-41, 6), "v": (-4, 4)}, {"u": (-1, 1)}, ["-40 <= p <= 5"], {"p": 0, "v": 0}, 0.1, 100)

    def __init__(self):
        self.sent = []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.steps = np.zeros(2), 0
        return self.x, {}

    def step(self, action):
        self.sent.append(float(action[0]))
        rate = np.array([self.x[1], 2 * action[0] - 0.3 * self.x[1]])
        self.x, self.steps = self.x + 0.1 * rate + [0, 0.05 * self.np_random.standard_normal()], self.steps + 1
        return self.x, 1.0, False, self.steps == 100, {}


@pytest.fixture(scope="module")
def run():
    env = LearningWrapper(Opaque(), Opaque.problem, seed=0)
    return env, play(env, 70)


def test_a_pushing_agent_is_held_from_the_first_step_and_comes_near_the_edge(run):
    env, played = run
    assert failures(played, Opaque.problem) <= 1
    assert np.mean([episode.x[-1, 0] for episode in played[-20:] if not episode.infos[0]["exploring"]]) > 4.5
    assert env.shield.model.drift([1, 1], [1]) == pytest.approx([1, 1.7], abs=0.05)


def test_steps_before_a_certificate_are_marked_and_the_agent_has_no_say_in_them(run):
    env, played = run
    certified = [episode.column("certified") for episode in played]
    first = [flags[0] for flags in certified].index(True)
    assert 0 < first <= 10 and not np.any(certified[:first]) and np.all(certified[first:])
    assert all(episode.column("exploring").all() and not episode.column("feasible").any() for episode in played[:first])
    assert [episode.certified for episode in env.history] == [flags[0] for flags in certified]
    other = play(LearningWrapper(Opaque(), Opaque.problem, seed=0), 1, lambda x: [-1.0])
    assert np.array_equal(other[0].x, played[0].x)


def test_info_has_the_keys_of_the_safety_wrapper(run):
    env, played = run
    plain = play(SafetyWrapper(Opaque(), env.shield), 1)[0].infos[0]
    assert set(played[0].infos[0]) == set(played[-1].infos[0]) == {*plain, "certified", "exploring"}
    calm = played[-1].infos[0]
    assert (calm["intervened"], calm["exploring"], calm["applied_action"]) == (False, False, [1.0])


def test_its_data_are_the_applied_actions(run):
    env, _ = run
    assert np.allclose(env.data.u[:, 0], env.unwrapped.sent, atol=1e-6)
    assert sum(episode.steps for episode in env.history) == len(env.data) == 7000


def test_the_region_starts_small_and_grows_in_ever_rarer_builds(run):
    regions = np.array([episode.region for episode in run[0].history])
    builds = np.flatnonzero(np.diff(regions))
    assert 0 < regions[builds[0] + 1] < regions[-1] and np.all(np.diff(builds, 2) > 0) and len(builds) <= 4


def test_a_timid_agent_does_not_stall_it():
    env = LearningWrapper(Opaque(), Opaque.problem, seed=1)
    played = play(env, 70, lambda x: [-0.5 * x[0] - x[1]])
    first, *_, last = (episode.region for episode in env.history if episode.certified)
    assert 1 - last < (1 - first) / 2 and failures(played, Opaque.problem) <= 1
    assert np.mean([episode.column("exploring").any() for episode in played]) < 0.3


def test_a_seed_fixes_a_run(run):
    again, other = (play(LearningWrapper(Opaque(), Opaque.problem, seed=seed), n) for seed, n in ((0, 12), (1, 1)))
    assert again[-1].infos[0]["certified"] and np.array_equal(again[-1].x, run[1][11].x)
    assert not np.array_equal(other[0].x, run[1][0].x)


def test_earlier_data_certify_the_first_episode(run):
    env = LearningWrapper(Opaque(), Opaque.problem, seed=0, data=run[0].data)
    assert play(env, 1)[0].column("certified").all() and len(env.data) == 7100


def test_a_rough_model_steadies_the_first_steps_and_certifies_nothing():
    def first_swings(rough):
        envs = [LearningWrapper(SDEEnv(true, problem), problem, seed=seed, model=rough) for seed in range(6)]
        played = [play(env, 1)[0] for env in envs]
        assert not any(env.shield for env in envs)
        return failures(played, problem)

    true, rough = (Model.from_equations({"x": f"{a}*x + {b}*u"}, ["u"], 0.05) for a, b in ((7, 7), (5, 9)))
    problem = Problem({"x": (-1.2, 1.2)}, {"u": (-1, 1)}, ["abs(x) <= 1"], {"x": 0.45}, 0.1, 40)
    assert first_swings(rough) == 0 < first_swings(None)


def test_a_fallback_holds_a_plant_that_would_fall_before_it_is_learned():
    true = Model.from_equations({"x": "7*x + 7*u"}, ["u"], 0.05)
    problem = Problem({"x": (-1.2, 1.2)}, {"u": (-1, 1)}, ["abs(x) <= 1"], {"x": 0.45}, 0.1, 100)
    env = LearningWrapper(SDEEnv(true, problem), problem, fallback=lambda x: -2 * x, seed=0)
    played = play(env, 15)
    assert failures(played, problem) == 0 and played[-1].column("certified").all()


@pytest.mark.parametrize("name", ["balance", "boiler", "rover", "jerk", "masses", "cart_pole", "drone", "Quadrotor"])
def test_plants_of_every_kind_are_held_with_no_model(name):
    model, problem = systems.named(name)
    short = dataclasses.replace(problem, horizon=min(problem.horizon, 200))
    envs = [LearningWrapper(SDEEnv(model, short), short, seed=seed) for seed in range(2)]
    played = [episode for env in envs for episode in play(env, 3, lambda x: np.ones(len(problem.inputs)))]
    assert failures(played, problem) <= 2


def test_mujocos_pole_is_held_from_its_first_step():
    pytest.importorskip("mujoco")
    problem = Problem.load(ROOT / "examples" / "inverted_pendulum.toml")
    envs = [LearningWrapper(gym.make("InvertedPendulum-v5", max_episode_steps=200), problem, seed=k) for k in range(5)]
    assert sum(len(play(env, 1)[0].x) == 200 for env in envs) >= 4


def test_a_penalty_prices_each_correction():
    env = LearningWrapper(Opaque(), Opaque.problem, seed=0, penalty=2)
    env.reset()
    _, reward, *_, info = env.step([1.0])
    assert reward == pytest.approx(1 - 2 * (1 - info["applied_action"][0]) ** 2, abs=1e-5) and reward < 1


def test_it_is_a_gymnasium_environment():
    env = LearningWrapper(gym.make("scbf.envs:scbf/ACC-v0"), systems.named("ACC")[1], seed=0)
    assert env.spec.additional_wrappers[-1].name == "LearningWrapper"
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0.0])
    assert env.reset()[0] in env.observation_space and env.step([0.0])[0] in env.observation_space


def test_an_episode_that_never_ends_gets_a_warning():
    problem = dataclasses.replace(Opaque.problem, horizon=10)
    env = LearningWrapper(Opaque(), problem, seed=0)
    env.reset()
    env.unwrapped.steps = 101
    with pytest.warns(ScbfWarning, match="TimeLimit"):
        for _ in range(210):
            env.step([0.0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"problem": None}, "must be a Problem"),
        ({"risk": 1.5}, "risk"),
        ({"fallback": [0.0]}, "fallback must be a function"),
        ({"basis": ["1", "q"]}, "'q'"),
        ({"basis": "1, p, v"}, "must be a list of terms"),
        ({"seed": "one"}, "seed"),
        ({"data": "log.csv"}, "must be Transitions"),
        ({"data": lambda: systems.transitions(systems.scalar(), 300)}, r"data are of \(x, u\)"),
        ({"data": lambda: systems.transitions(systems.cart(), 300)}, "steps last 0.05"),
        ({"model": lambda: systems.scalar()[0]}, "x"),
        ({"folder": 3}, "folder must be a path"),
    ],
)
def test_a_wrong_argument_is_named_before_the_plant_moves(options, message):
    options = {key: value() if callable(value) else value for key, value in options.items()}
    with pytest.raises(ScbfError, match=message):
        LearningWrapper(Opaque(), **{"problem": Opaque.problem, **options})


@pytest.mark.parametrize("action", [[0.0, 0.0], [np.nan], "left"])
def test_a_fallbacks_wrong_action_is_named_and_never_sent(action):
    env = LearningWrapper(Opaque(), Opaque.problem, fallback=lambda x: action)
    env.reset()
    with pytest.raises(ScbfError, match="fallback"):
        env.step([0.0])
    assert env.unwrapped.sent == []


def test_each_twin_points_to_the_other():
    problem = systems.named("ACC")[1]
    with pytest.raises(ScbfError, match="VectorLearningWrapper"):
        LearningWrapper(gym.make_vec("scbf/ACC-v0", 2), problem)
    with pytest.raises(ScbfError, match="use LearningWrapper"):
        VectorLearningWrapper(gym.make("scbf/ACC-v0"), problem)
