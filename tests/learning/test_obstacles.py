"""Limits and obstacles that ``info`` gives, from nothing."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv

from episodes import play
from scbf.core import ScbfError, ScbfWarning
from scbf.filters._risk.backup import job
from scbf.learning import LearningWrapper, VectorLearningWrapper

pytestmark = pytest.mark.filterwarnings("error::scbf.core.ScbfWarning")


class Corridor(gym.Env):
    """It stays, or moves either way. Each reset lays up to three walls ahead, unless ``laid`` is set."""

    observation_space, action_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64), gym.spaces.Discrete(3)
    dt, laid = 0.1, None

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.steps = self.np_random.uniform(-0.1, 0.1, 1), 0
        self.walls = np.array(self.laid or self.np_random.uniform(0.6, 1.5, self.np_random.integers(1, 4)))
        return self.x, {"wall": self.walls, "limit": self.walls.min()}

    def step(self, action):
        self.x, self.steps = self.x + 0.1 * [0, 0.5, -0.5][action] + 0.005 * self.np_random.normal(), self.steps + 1
        return self.x, 0.0, False, self.steps == 60, {"wall": self.walls, "limit": self.walls.min()}


def gaps(played):
    return np.array([one.infos[0]["limit"] - one.x.max() for one in played])


def test_a_vector_is_a_parameter_and_a_number_is_a_state():
    walls, limit = (LearningWrapper(Corridor(), safe=f"obs[0] <= {name}", seed=0).problem for name in ("wall", "limit"))
    (low, high), (first, last) = walls.parameters["wall"], limit.start["limit"]
    assert list(walls.states) == ["obs_0"] and 0 <= low < 0.6 < 1.5 < high
    assert list(limit.states) == ["obs_0", "limit"] and not limit.parameters and first < 0.65 < 1.4 < last
    with pytest.raises(ScbfError, match=r"names no state: wall is a vector.*wall\[0\]"):
        LearningWrapper(Corridor(), safe="wall <= 3")


def test_a_limit_that_each_episode_sets_is_held():
    env = LearningWrapper(Corridor(), safe="obs[0] <= limit", seed=0, risk=0.05)
    played = play(env, 50, lambda x: 1)
    assert np.sum(gaps(played) < 0) <= 2 and np.median(gaps(played[-10:])) < 0.3
    assert played[-1].column("certified").all()


def test_walls_are_held_the_flag_tells_which_are_covered_and_the_run_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(job, "budget_for", lambda model: job.Budget(200, 2, 3000, 500, 24))
    options = {"safe": "obs[0] <= wall", "risk": 0.05, "folder": tmp_path}
    env = LearningWrapper(Corridor(), seed=0, **options)
    played = play(env, 16, lambda x: 1)
    assert gaps(played).min() > 0 and played[-1].column("certified").all()

    resumed = LearningWrapper(plant := Corridor(), **options)
    assert (resumed.problem, resumed.shield.certificate) == (env.problem, env.shield.certificate)
    plant.laid = [1.2, 0.7]
    held = play(resumed, 3, lambda x: 1)
    assert all(one.column("certified").all() for one in held) and 0 < gaps(held).min() < 0.3
    plant.laid = np.linspace(0.7, 1.2, env.shield.certificate.entries + 1).tolist()
    with pytest.warns(ScbfWarning, match="more entries"):
        (crowded,) = play(resumed, 1, lambda x: 1)
    assert not crowded.column("certified").any() and not resumed.history[-1].certified and crowded.x.max() < 0.7


def test_copies_with_different_numbers_of_walls_are_each_held_in_the_warm_up():
    class Padded(Corridor):
        def reset(self, **arguments):
            x, info = super().reset(**arguments)
            self.walls = np.r_[self.walls, np.nan, np.nan][:3]
            return x, info | {"wall": self.walls}

    envs = VectorLearningWrapper(SyncVectorEnv([Padded] * 3), safe="obs[0] <= wall", seed=0)
    envs.reset()
    for _ in range(120):
        x, *_, info = envs.step(np.ones(3, dtype=int))
        assert np.all(x[:, 0] < np.nanmin(info["wall"], axis=1)) and envs.action_masks().all()
    assert np.ptp(envs.data.x) > 0.3


def test_the_warm_up_moves_a_vehicle_that_cannot_go_sideways_and_keeps_it_off_the_hazards():
    task = gym.make("scbf.envs:scbf/PointGoal1-v0")
    env = LearningWrapper(task, safe=task.unwrapped.safe, seed=0)
    env.reset()
    steps = [env.step([1.0, 0.0]) for _ in range(1000)]
    env.close()
    assert not any(info["cost"] for *_, info in steps) and all(info["exploring"] for *_, info in steps)
    assert np.ptp(env.data.u, axis=0).min() > 1 and np.ptp(env.data.x[-1000:, :2], axis=0).max() > 0.2
