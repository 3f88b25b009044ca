"""Every wrapper with Discrete, MultiDiscrete and MultiBinary actions."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete, MultiBinary, MultiDiscrete
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import ActionMap
from scbf.envs import SDEEnv
from scbf.filters import SafetyWrapper, VectorSafetyWrapper, ZeroingFilter

MODEL = Model.from_equations({"x": "u"}, ["u"])
SPACES = {
    "Discrete": (Discrete(3), lambda a: a - 1),
    "Discrete from -1": (Discrete(3, start=-1), lambda a: a),
    "MultiDiscrete": (MultiDiscrete([3, 2]), lambda a: 0.8 * (a[0] - 1) + 0.2 * a[1]),
    "MultiBinary": (MultiBinary(2), lambda a: a[0] - 0.6 * a[1]),
}
every_space = pytest.mark.parametrize("kind", SPACES)


class Slider(gym.Env):
    """It is paid for moving toward a wall at 1."""

    def __init__(self, kind):
        self.action_space, self.speed = SPACES[kind]
        self.observation_space = gym.spaces.Box(-5, 5, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.steps = self.np_random.uniform(0, 0.5, 1), 0
        return self.x.copy(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.x, self.steps = self.x + 0.1 * self.speed(action), self.steps + 1
        return self.x.copy(), float(self.speed(action)), False, self.steps >= 25, {}


def actions_of(space):
    if isinstance(space, Discrete):
        return list(space.start + np.arange(space.n))
    sizes = getattr(space, "nvec", [2, 2])
    return [np.array(action, space.dtype) for action in itertools.product(*map(range, sizes))]


def shield_for(kind):
    """It allows the speeds up to 2 (1 - x)."""
    space, speed = SPACES[kind]
    choices = [speed(action) for action in actions_of(space)]
    problem = Problem({"x": (-4, 2)}, {"u": (-1, 1)}, ["x <= 1"], {"x": (0, 0.5)}, 0.1, 25, choices=choices)
    return ZeroingFilter(MODEL, problem, 2.0)


def check_step(kind, x, proposal, info):
    space, speed = SPACES[kind]
    safe = [speed(action) for action in actions_of(space) if speed(action) <= 2 * (1 - x[0])]
    assert speed(info["applied_action"]) == min(safe, key=lambda each: abs(each - speed(proposal)))
    assert np.array_equal(info["proposed_action"], proposal) and info["cost"] == 0
    assert info["intervened"] == (speed(proposal) not in safe)


def fastest_or_any(kind, rng):
    space, speed = SPACES[kind]
    actions = actions_of(space)
    return max(actions, key=speed) if rng.random() < 0.7 else actions[rng.integers(len(actions))]


@every_space
def test_a_safe_action_passes_and_another_gives_way_to_the_nearest(kind):
    env, rng, changed = SafetyWrapper(Slider(kind), shield_for(kind)), np.random.default_rng(0), []
    x, _ = env.reset(seed=0)
    for _ in range(25):
        before, (x, *_, info) = x, env.step(proposal := fastest_or_any(kind, rng))
        check_step(kind, before, proposal, info)
        changed.append(info["intervened"])
    assert 0 < sum(changed) < 25


@every_space
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_vector_wrapper_does_the_same_across_resets(kind, mode):
    envs = VectorSafetyWrapper(SyncVectorEnv([lambda: Slider(kind)] * 3, autoreset_mode=mode), shield_for(kind))
    rng, (x, _), resets = np.random.default_rng(0), envs.reset(seed=0), np.zeros(3, bool)
    for _ in range(40):
        assert envs.action_masks().any(axis=1).all()
        proposals = np.array([fastest_or_any(kind, rng) for _ in range(3)])
        before, (x, _, _, ended, info) = x, envs.step(proposals)
        for i in np.flatnonzero(~resets):
            keys = "applied_action", "proposed_action", "cost", "intervened"
            check_step(kind, before[i], proposals[i], {key: info[key][i] for key in keys})
        resets = ended & (mode is AutoresetMode.NEXT_STEP)


@every_space
def test_stable_baselines_steps_a_batch_and_gets_each_environments_mask(kind):
    sb3 = pytest.importorskip("scbf.filters.sb3", exc_type=ScbfError)
    envs = VectorSafetyWrapper(SyncVectorEnv([lambda: Slider(kind)] * 3), shield_for(kind))
    env, rng = sb3.BatchedVecEnv(envs), np.random.default_rng(0)
    x = env.reset()
    for _ in range(40):
        assert np.array_equal(env.env_method("action_masks", indices=[2, 0]), envs.action_masks()[[2, 0]])
        proposals = np.array([fastest_or_any(kind, rng) for _ in range(3)])
        before, (x, _, _, infos) = x, env.step(proposals)
        for row in zip(before, proposals, infos, strict=True):
            check_step(kind, *row)


@every_space
def test_a_mask_leaves_one_action_even_past_the_wall(kind):
    (space, speed), plant = SPACES[kind], Slider(kind)
    env = SafetyWrapper(plant, shield_for(kind), watch=False)
    env.reset(seed=0)
    assert env.action_masks().all()
    plant.x[:] = 1.9
    env.step(min(actions_of(space), key=speed))
    assert env.action_masks().sum() == np.prod(space.shape, dtype=int)  # one value of each entry
    assert not env.step(max(actions_of(space), key=speed))[-1]["feasible"]


def test_every_combination_that_a_mask_leaves_is_allowed_and_no_value_could_be_added():
    plant = Slider("Discrete")
    plant.action_space = MultiDiscrete([3, 2, 4])
    rng = np.random.default_rng(0)
    allowed = rng.random((200, 24)) < rng.random((200, 1))
    allowed[np.arange(200), rng.integers(24, size=200)] = True

    def is_sound(mask, flags):
        return flags.reshape(3, 2, 4)[np.ix_(*np.split(mask, [3, 5]))].all()

    for mask, flags in zip(ActionMap(plant).masks(allowed), allowed, strict=True):
        assert all(part.any() for part in np.split(mask, [3, 5])) and is_sound(mask, flags)
        assert not any(is_sound(mask | (np.arange(9) == k), flags) for k in np.flatnonzero(~mask))


@pytest.mark.parametrize("kind", ["Discrete", "MultiDiscrete", "MultiBinary"])
@pytest.mark.parametrize("batched", [False, True])
def test_maskable_ppo_never_needs_correcting(kind, batched):
    contrib = pytest.importorskip("sb3_contrib")
    from scbf.filters.sb3 import BatchedVecEnv, SafetyCallback

    def counts(use_masking):
        env = SafetyWrapper(Slider(kind), shield_for(kind))
        if batched:
            env = BatchedVecEnv(VectorSafetyWrapper(SyncVectorEnv([lambda: Slider(kind)] * 2), shield_for(kind)))
        learner = contrib.MaskablePPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0)
        learner.learn(128, callback=(safety := SafetyCallback()), use_masking=use_masking)
        return safety.interventions, safety.failures

    (masked, masked_failures), (plain, plain_failures) = counts(True), counts(False)
    assert masked == masked_failures == plain_failures == 0 < plain


def test_dqn_trains_behind_a_filter_and_never_fails():
    sb3 = pytest.importorskip("stable_baselines3")
    from scbf.filters.sb3 import SafetyCallback

    shield = shield_for("Discrete")
    env = SafetyWrapper(SDEEnv(MODEL, shield.problem, "x"), shield)
    sb3.DQN("MlpPolicy", env, buffer_size=500, seed=0).learn(400, callback=(safety := SafetyCallback()))
    assert safety.episodes == 16 and safety.failures == 0 < safety.interventions


@pytest.mark.parametrize(
    ("kind", "action"), [("Discrete", 3), ("Discrete", 0.5), ("MultiDiscrete", [0, 2]), ("MultiBinary", [1, np.nan])]
)
def test_an_action_outside_the_space_is_named(kind, action):
    env = SafetyWrapper(Slider(kind), shield_for(kind))
    env.reset(seed=0)
    with pytest.raises(ScbfError, match="not in the action space"):
        env.step(action)


def test_a_space_that_does_not_fit_the_choices_or_is_too_large_is_refused():
    with pytest.raises(ScbfError, match="has 6 actions, but the problem has 3 choices"):
        SafetyWrapper(Slider("MultiDiscrete"), shield_for("Discrete"))
    plant = Slider("Discrete")
    plant.action_space = MultiBinary(20)
    with pytest.raises(ScbfError, match="1,048,576 actions"):
        SafetyWrapper(plant, shield_for("Discrete"))
