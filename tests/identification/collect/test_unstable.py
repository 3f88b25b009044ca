"""Plants that random pushes topple before they have gone anywhere."""

import gymnasium as gym
import numpy as np
import pytest

from scbf.core import Problem
from scbf.core._symbolic import sde
from scbf.identification import collect, identify


class Broom(gym.Env):
    """Balanced on a hand that starts at 100 m, with a force that is at rest off the middle of its range."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float64)
    action_space = gym.spaces.Box(-10, 30, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array([100, 0, 0, 0]) + self.np_random.uniform(-0.01, 0.01, 4)
        return self.x, {}

    def step(self, action):
        (_, v, tilt, w), push = self.x, action[0] - 5
        self.x = self.x + 0.03 * np.array([v, push, w, 10 * np.sin(tilt) - push * np.cos(tilt)])
        self.x[3] += 0.01 * self.np_random.standard_normal()
        return self.x, 0.0, bool(abs(self.x[2]) > 0.3), False, {}


def falls(data, state, limit):
    return np.count_nonzero(np.abs(data.x_next[:, state]) > limit)


@pytest.mark.parametrize("count", [None, 16])
def test_an_unstable_plant_is_kept_up_and_led_across_its_safe_set(count):
    box = {"p": (97.5, 102.5), "v": (-5, 5), "tilt": (-0.4, 0.4), "w": (-5, 5)}
    safe, start = ["abs(p - 100) <= 2", "abs(tilt) <= 0.3"], {"p": 100, "v": 0, "tilt": 0, "w": 0}
    env = gym.vector.SyncVectorEnv([Broom] * count) if count else Broom()
    data = collect(env, Problem(box, {"f": (-10, 30)}, safe, start, 0.03, 400), steps=8000, seed=0)
    assert falls(data, 2, 0.3) < 250  # pushes alone fall about 1,000 times
    assert data.x[:, 0].min() < 98.5 and data.x[:, 0].max() > 101.5
    assert identify(data).drift([101.5, 1, 0.1, 0], [6]) == pytest.approx([1, 1, 0, 0], abs=0.1)


def test_mujocos_pendulum_is_learned_out_to_the_edge():
    pytest.importorskip("mujoco")
    box = {"x": (-1, 1), "angle": (-0.25, 0.25), "v": (-3, 3), "w": (-4, 4)}
    problem = Problem(box, {"u": (-3, 3)}, ["abs(x) <= 0.9", "abs(angle) <= 0.2"], dict.fromkeys(box, 0), 0.04, 200)
    data = collect(gym.make("InvertedPendulum-v5"), problem, steps=10_000, seed=0)
    model = identify(data)
    assert falls(data, 1, 0.2) < 200 and np.mean(np.abs(data.x[:, 0]) > 0.75) > 0.03
    assert all(np.count_nonzero(fit.values) <= 10 for fit in sde(model).posterior.drift)
    assert not sde(model).posterior.concerns

    plant, rng = gym.make("InvertedPendulum-v5").unwrapped, np.random.default_rng(0)
    x, u, rates = rng.uniform([0.75, -0.15, 1, -1], [0.85, 0.15, 1.5, 1], (200, 4)), rng.uniform(-3, 3, (200, 1)), []
    for state, action in zip(x, u, strict=True):
        plant.set_state(state[:2], state[2:])
        rates.append((plant.step(action)[0] - state) / 0.04)
    bars = model.drift_std(x, u)
    assert np.mean(np.abs(rates - model.drift(x, u)) < 3 * bars) > 0.97
    assert np.all(np.median(bars, axis=0) < 0.01 * np.std(rates, axis=0))
