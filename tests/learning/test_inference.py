"""``safe=`` in place of a problem."""

import contextlib
import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from episodes import play
from scbf.core import ScbfError
from scbf.core._internal import domain
from scbf.filters import RiskFilter, SafetyWrapper
from scbf.learning import LearningWrapper, VectorLearningWrapper

pytestmark = pytest.mark.filterwarnings("error::scbf.core.ScbfWarning")


def line(*shape):
    return gym.spaces.Box(-np.inf, np.inf, shape, np.float64)


class Motor(gym.Env):
    """It observes its speed. Steps report their mean speed, and resets a limit. It ends its own episodes."""

    observation_space, action_space, dt, length = line(1), gym.spaces.Box(-2, 2, (1,), np.float64), 0.1, 100

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.v, self.limit, self.steps = *self.np_random.uniform([-0.1, 0.8], [0.1, 1.4]), 0
        return self.observe(), {"limit": self.limit, "name": "motor"}

    def step(self, action):
        before, self.steps = self.v, self.steps + 1
        self.v += 0.1 * (action[0] - self.v) + 0.02 * self.np_random.normal()
        mean = (before + self.v) / 2
        info = {"mean": mean, "hot": self.v > 1.9, "wheels": np.array([mean, -mean]), "log": {"power/W": mean}}
        return self.observe(), self.v, False, self.steps == self.length, info

    def observe(self):
        return np.array([self.v])


class Keyed(Motor):
    observation_space = gym.spaces.Dict(
        {"speed": line(1), "joints": line(2), "cell": gym.spaces.Tuple([gym.spaces.Discrete(3), line()])}
    )

    def observe(self):
        return {"speed": np.array([self.v]), "joints": np.array([2, 3]) * self.v, "cell": (1, np.array(-self.v))}


def test_limits_start_dt_and_horizon_come_from_the_environment():
    env = LearningWrapper(gym.wrappers.TimeLimit(Motor(), 30), safe="abs(obs[0]) <= 1", seed=0)
    problem = env.problem
    assert (problem.inputs, problem.dt, problem.horizon) == ({"action_0": (-2, 2)}, 0.1, 30)
    (low, high), (first, last) = problem.states["obs_0"], problem.start["obs_0"]
    assert -1.5 < low < -1 < -0.2 < first <= -0.1 < 0.1 <= last < 0.2 < 1 < high < 1.5
    assert env.history == () and np.abs(env.data.x_next).max() < 1
    assert LearningWrapper(gym.wrappers.TimeLimit(Motor(), 30), safe="abs(obs[0]) <= 1", seed=0).problem == problem


@pytest.mark.parametrize("draw", ["uniform", "normal"])
def test_the_inferred_start_holds_nearly_all_later_ones(draw):
    class Drawn(Motor):
        def reset(self, **options):
            info = super().reset(**options)[1]
            self.v = 0.1 * getattr(self.np_random, draw)()
            return self.observe(), info

    later = 0.1 * getattr(np.random.default_rng(0), draw)(size=100_000)
    ranges = [LearningWrapper(Drawn(), safe="obs[0] <= 3", seed=seed).problem.start["obs_0"] for seed in range(20)]
    assert np.mean([np.mean((later < low) | (later > high)) for low, high in ranges]) < 0.005


@pytest.mark.parametrize(
    ("make", "safe", "state", "factor"),
    [
        (Motor, "obs[-1] <= 1", "obs_0", 1),
        (Keyed, "speed <= 1", "speed", 1),
        (Keyed, "obs['speed'][0] <= 1", "speed", 1),
        (Keyed, "joints[1] <= 1", "joints_1", 3),
        (Keyed, "obs['joints'][-2] <= 1", "joints_0", 2),
        (Keyed, "cell[1] <= 1", "cell_1", -1),
    ],
)
def test_an_entry_of_the_observation_is_found_by_any_of_its_spellings(make, safe, state, factor):
    env = LearningWrapper(make(), safe=safe, seed=0)
    assert env.problem.safe == (f"{state} <= 1",)
    env.reset(), env.step([0.0]), env.close()
    assert env.data.x_next[-1, env.data.states.index(state)] == pytest.approx(factor * env.unwrapped.v)


@pytest.mark.parametrize(("name", "factor"), [("mean", 1), ("wheels[1]", -1), ("info['log']['power/W']", 1)])
@pytest.mark.parametrize(
    ("kind", "mode"),
    [(None, None), *((SyncVectorEnv, mode) for mode in AutoresetMode), (AsyncVectorEnv, AutoresetMode.SAME_STEP)],
)
def test_results_and_settings_in_info_are_states(name, factor, kind, mode):
    def short(length):
        env = Motor()
        env.length = length
        return env

    plant = kind([lambda: short(5), lambda: short(7)], autoreset_mode=mode) if kind else short(5)
    with contextlib.closing(
        (VectorLearningWrapper if kind else LearningWrapper)(plant, safe=f"{name} <= limit")
    ) as env:
        surveyed, inferred = len(env.data), env._learner.options.inferred
        assert (inferred.settings.tolist(), inferred.outputs.tolist()) == ([0, 1, 0], [0, 0, 1])
        env.reset(seed=0)
        for _ in range(17):
            ended = env.step(np.zeros(env.action_space.shape))[3]
            if mode in (None, AutoresetMode.DISABLED) and np.any(ended):
                env.reset(options=mode and {"reset_mask": ended})
        x, x_next, episodes = env.data.x, env.data.x_next, len(env.history)
    assert len(x) >= surveyed + 15
    assert np.allclose(x_next[:, 2], factor * (x[:, 0] + x_next[:, 0]) / 2)
    assert np.array_equal(x[:, 1], x_next[:, 1]) and len(set(x[surveyed:, 1])) == episodes


def test_a_flag_that_no_trial_raises_is_no_setting_and_failures_go_by_it():
    env = LearningWrapper(Motor(), safe="hot <= 0.5", seed=0)
    assert env._learner.options.inferred.outputs.tolist() == [False, True]
    env.reset()
    assert env.step([0.0])[-1]["cost"] == 0
    env.unwrapped.v = 5
    assert env.step([0.0])[-1]["cost"] == 1


def test_a_result_that_a_step_leaves_out_is_an_error():
    class Mute(gym.Wrapper):
        mute = False

        def step(self, action):
            *result, info = self.env.step(action)
            return *result, {} if self.mute else info

    env = LearningWrapper(plant := Mute(Motor()), safe="mean <= 1")
    env.reset()
    plant.mute = True
    with pytest.raises(ScbfError, match="mean is no part of the observation"):
        env.step([0.0])


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (
            Motor,
            {"safe": "maen <= 1"},
            r"Did you mean 'mean'\? .* obs\[0\], limit, mean, hot, wheels\[0\], wheels\[1\]",
        ),
        (Motor, {"safe": "obs[1] <= 1"}, r"Unknown name 'obs\[1\]'.* has: obs\[0\], limit"),
        (Motor, {"safe": "name <= 1"}, "Unknown name 'name'"),
        (Keyed, {"safe": "sped <= 1"}, r"cell\[0\], cell\[1\], joints\[0\], joints\[1\], speed, limit"),
        (Keyed, {"safe": "joints <= 1"}, r"has 2 numbers.* joints\[0\]"),
        (Motor, {"safe": "obs[0:1] <= 1"}, "brackets"),
        (Motor, {"safe": "obs[0]"}, "not an inequality"),
        (Motor, {"safe": "1 <= 2"}, "names nothing"),
        (Motor, {"safe": "__import__('os').system('x') <= obs[0]"}, "only numbers, names"),
        (Motor, {"safe": []}, "at least one"),
        (Motor, {"safe": "obs[0] >= 0.05"}, "can start outside the safe set"),
        (Motor, {"safe": "obs[0] <= 1", "state": abs}, "takes the place"),
        (Motor, {}, "safe="),
        (lambda: gym.wrappers.NormalizeObservation(Motor()), {"safe": "mean <= 1"}, "NormalizeObservation"),
        (lambda: gym.wrappers.NormalizeObservation(Motor()), {"safe": "obs[0] <= 0.5"}, "NormalizeObservation"),
    ],
)
def test_a_mistake_is_named_and_a_wrong_name_gets_the_real_ones(make, options, message):
    with pytest.raises(ScbfError, match=message):
        LearningWrapper(make(), **options)


@pytest.mark.parametrize(("slope", "rests"), [(0, True), (0.2, False)])
def test_only_a_plant_that_is_safe_with_no_action_is_left_at_rest(slope, rests):
    class Sloped(Motor):
        def step(self, action):
            self.v += slope
            return super().step(action)

    env = LearningWrapper(Sloped(), safe="mean <= 1.5", seed=0)
    play(env, 2)
    assert (env._learner.options.fallback is not None) == rests and not any(one.failed for one in env.history)


def test_a_trial_that_fails_is_in_the_history():
    class Brittle(Motor):
        def step(self, action):
            self.v += 9 * (self.steps == 2)
            return super().step(action)

    history = LearningWrapper(Brittle(), safe="obs[0] <= 2", seed=0).history
    assert len(history) == 8 and all(one.failed and one.steps == 3 and not one.certified for one in history)


def test_an_environment_with_a_problem_of_its_own_lends_it():
    plant = gym.make("scbf.envs:scbf/ACC-v0")
    own = plant.unwrapped.problem
    for safe in ("v <= 20", "obs[0] <= 20"):
        problem = LearningWrapper(plant, safe=safe).problem
        assert (problem.safe, problem.states, problem.start) == ((*own.safe, "v <= 20"), own.states, own.start)


def test_an_entry_that_spans_a_turn_is_an_angle():
    class Rotor(Motor):
        observation_space = gym.spaces.Box(-math.pi, math.pi, (1,), np.float32)

    assert LearningWrapper(Rotor(), safe="mean <= 1").problem.periodic == ("obs_0",)


@pytest.mark.parametrize(("safe", "top"), [("obs[0] <= 1", "obs"), ("mean <= limit", "mean")])
def test_a_greedy_agent_is_held_near_its_limit_and_the_run_resumes(safe, top, tmp_path):
    def used(env):
        (episode,) = play(env, 1, lambda x: [2.0])
        return episode.x.max() if top == "obs" else episode.column("mean").max() / env.unwrapped.limit

    env = LearningWrapper(Motor(), safe=safe, seed=0, folder=tmp_path)
    shares = np.array([used(env) for _ in range(36)])
    assert [one.failed for one in env.history] == (shares > 1).tolist() and (shares > 1).sum() <= 2
    certified = sum(one.certified for one in env.history)  # so few episodes cannot measure a risk of 1%
    assert np.median(shares[-9:]) > 0.75 and (certified > 10 if top == "obs" else certified == 0)
    assert env.shield.certificate.kind == "measured" if top == "mean" else env.shield.problem.horizon == Motor.length

    resumed = LearningWrapper(Motor(), safe=safe, folder=tmp_path)
    assert (resumed.problem, resumed.history, len(resumed.data)) == (env.problem, env.history, len(env.data))
    assert resumed.shield.problem == env.shield.problem and used(resumed) <= 1
    with pytest.raises(ScbfError, match="another task, which differs in safe"):
        LearningWrapper(Motor(), safe=f"2*{safe}", folder=tmp_path)

    env.shield.save(tmp_path / "kept.npz")
    deployed = SafetyWrapper(Motor(), RiskFilter.load(tmp_path / "kept.npz"))
    deployed.reset(seed=1)
    assert 0.75 < used(deployed) <= 1


def test_a_mujoco_robot_needs_one_line():
    pytest.importorskip("mujoco")
    env = LearningWrapper(gym.make("HalfCheetah-v5"), safe="x_velocity <= 3.2", seed=0)
    assert (len(env.problem.states), env.problem.dt, env.problem.horizon) == (18, 0.05, 1000)
    starts = np.array([env.unwrapped.reset()[0] for _ in range(300)])
    low, high = domain(env.problem).start_box[:, :17]
    assert ((starts >= low) & (starts <= high)).all(axis=1).mean() > 0.9
    env.reset()
    speeds = [env.step(env.action_space.sample())[-1]["x_velocity"] for _ in range(20)]
    env.close()
    assert env.data.x_next[-20:, -1].tolist() == speeds and max(speeds) < 3.2
