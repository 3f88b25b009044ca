"""Discrete action spaces, from nothing."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete, MultiBinary, MultiDiscrete
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from episodes import play
from scbf.core import ScbfError
from scbf.core._internal import ActionMap
from scbf.learning import LearningWrapper, VectorLearningWrapper

pytestmark = pytest.mark.filterwarnings("error::scbf.core.ScbfWarning")
SAFE = "abs(obs[0]) <= 1"
ENGINES = {
    "Discrete": (Discrete(4, start=-1), lambda a: [0.3, -1, 1, -0.4][a + 1], 1),
    "MultiDiscrete": (MultiDiscrete([3, 2]), lambda a: [0, 0.7, -1][a[0]] + 0.3 * a[1], [1, 1]),
    "MultiBinary": (MultiBinary(2), lambda a: a[0] - 0.8 * a[1], [1, 0]),
}
"""A space, the push of each action, which follows no order, and the action that pushes most."""


class Engines(gym.Env):
    observation_space, dt = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64), 0.1

    def __init__(self, kind="Discrete", wind=0.0):
        (self.action_space, self.push, self.greedy), self.wind = ENGINES[kind], wind

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.steps = self.np_random.uniform(-0.1, 0.1, 1), 0
        return self.x, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.x = self.x + 0.1 * (self.push(action) + self.wind) + 0.01 * self.np_random.normal()
        self.steps += 1
        return self.x, 0.0, False, self.steps == 100, {}


@pytest.mark.parametrize("kind", ENGINES)
def test_each_actions_effect_is_learned_and_a_greedy_agent_is_held_near_the_edge(kind):
    env = LearningWrapper(plant := Engines(kind), safe=SAFE, seed=0)
    played = play(env, 30, lambda x: plant.greedy)
    assert max(np.abs(one.x).max() for one in played) <= 1 and played[-1].x[50:].mean() > 0.6
    assert played[0].column("exploring").all() and not played[0].column("certified").any()
    assert played[-1].column("certified").all() and env.shield.certificate.kind == "computed"
    rows, actions = np.array(env.problem.choices), ActionMap(plant)
    truth = [plant.push(actions.shaped(action)) for action in actions.write(rows)]
    assert env.shield.model.drift([0.0], rows)[:, 0] == pytest.approx(truth, abs=0.04)  # 4 errors of 100 steps' mean


def test_masks_allow_all_in_the_warm_up_and_then_just_what_passes_also_after_resuming(tmp_path):
    env = LearningWrapper(Engines(), safe=SAFE, seed=0, folder=tmp_path)
    env.reset()
    assert env.action_masks().tolist() == [True] * 4
    play(env, 30, lambda x: 1)
    resumed, rng = LearningWrapper(Engines(), safe=SAFE, folder=tmp_path), np.random.default_rng(0)
    assert (resumed.problem, resumed.shield.problem) == (env.problem, env.shield.problem)
    resumed.reset()
    masked, changed = [], []
    for action in rng.choice([-1, 1, 1, 2], 100):
        masked.append(not resumed.action_masks()[action + 1])
        changed.append(resumed.step(action)[-1]["intervened"])
    assert masked == changed and 10 < sum(masked) < 90
    with pytest.raises(ScbfError, match="another task, which differs in inputs, choices"):
        LearningWrapper(Engines("MultiBinary"), safe=SAFE, folder=tmp_path)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.DISABLED])
def test_copies_share_one_learner_and_each_has_its_own_mask(mode):
    envs = VectorLearningWrapper(SyncVectorEnv([Engines] * 4, autoreset_mode=mode), safe=SAFE, seed=0)
    envs.reset()
    assert envs.action_masks().shape == (4, 4) and envs.action_masks().all()
    for _ in range(890):
        x, _, _, ended, info = envs.step(np.array([1, 1, 0, 0]))
        if mode == AutoresetMode.DISABLED and ended.any():
            envs.reset(options={"reset_mask": ended})
    assert info["certified"].all() and not any(one.failed for one in envs.history)
    masks, own = envs.action_masks(), ~info["exploring"]
    assert masks.any(axis=1).all() and np.all((x[:, 0] * [1, 1, -1, -1])[own] > 0.3)
    assert np.array_equal(masks[own], envs.shield.allowed(x[own]))


def test_a_fallback_gives_actions_of_the_space():
    env = LearningWrapper(Engines(), safe=SAFE, fallback=lambda x: 0 if x[0] > 0 else 1, seed=0)
    played = play(env, 3, lambda x: 1)
    assert max(np.abs(one.x).max() for one in played) < 1 and len(np.unique(env.data.u, axis=0)) == 4
    with pytest.raises(ScbfError, match=r"fallback gave \[0.5\]. It must give an action of the space Discrete"):
        LearningWrapper(Engines(), safe=SAFE, fallback=lambda x: 0.5)
    env.reset()
    with pytest.raises(ScbfError, match=r"3.* is not in the action space"):
        env.step(3)


def test_a_plant_that_no_choice_can_hold_gets_an_error_and_keeps_its_data():
    env = LearningWrapper(Engines(wind=1.3), safe=SAFE, seed=0)
    with pytest.raises(ScbfError, match=r"cannot be (held|learned).* steps so far are in the wrapper's data"):
        play(env, 30, lambda x: 1)
    assert len(env.data) > 100 and not any(one.certified for one in env.history)


def test_the_warm_up_balances_gymnasiums_cart_pole():
    env = LearningWrapper(gym.make("CartPole-v1"), safe=["abs(obs[0]) <= 2.4", "abs(obs[2]) <= 0.2094"], seed=0)
    (episode,) = play(env, 1, lambda x: 1)
    assert env.problem.choices == ((0,), (1,)) and len(episode.x) == 500 and np.ptp(episode.x[:, 2]) > 0.1
