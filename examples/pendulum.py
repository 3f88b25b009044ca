"""Gymnasium's own Pendulum-v1, learned from rollouts alone and held to 6 rad/s either way.

python examples/pendulum.py          # a policy that pumps energy, with and without the filter
python examples/pendulum.py --train 12000   # then SAC behind the filter, which needs the rl extra
"""

import argparse
import math

import gymnasium as gym
import numpy as np

from scbf.core import Problem
from scbf.filters import RiskFilter, SafetyWrapper
from scbf.identification import collect, identify

PROBLEM = Problem(
    states={"angle": (-math.pi, math.pi), "speed": (-7, 7)},
    inputs={"torque": (-2, 2)},
    safe=["abs(speed) <= 6"],
    start={"angle": (-math.pi, math.pi), "speed": (-1, 1)},
    dt=0.05,
    horizon=200,
    periodic=["angle"],
)


def state(observation):
    cos, sin, speed = observation
    return [math.atan2(sin, cos), speed]


def pump(observation):
    return np.array([math.copysign(2, observation[2])], dtype=np.float32)


def play(env, policy, episodes=100):
    """The top speed of each episode, and whether it ended upright."""
    speeds, upright = [], []
    for episode in range(episodes):
        path = [env.reset(seed=episode)[0]]
        for _ in range(PROBLEM.horizon):
            path.append(env.step(policy(path[-1]))[0])
        speeds.append(np.abs(np.array(path)[:, 2]).max())
        upright.append(np.array(path)[-20:, 0].min() > 0.9)
    return np.array(speeds), np.array(upright)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--train", type=int, default=0, metavar="STEPS")
    steps = parser.parse_args().train

    model = identify(collect(gym.make("Pendulum-v1"), PROBLEM, steps=30_000, seed=0, state=state))
    shield = RiskFilter(model, PROBLEM, risk=0.01)
    print(model, shield.certificate, sep="\n\n", end="\n\n")

    env = SafetyWrapper(gym.make("Pendulum-v1"), shield, state=state)
    for name, each in (("no filter", gym.make("Pendulum-v1")), ("risk filter", env)):
        speeds, _ = play(each, pump)
        print(f"Pumping, {name}: top speed {speeds.max():.2f} rad/s, {np.sum(speeds > 6)} of 100 episodes over 6")

    if steps:
        from stable_baselines3 import SAC

        from scbf.filters.sb3 import SafetyCallback

        agent = SAC("MlpPolicy", env, learning_rate=1e-3, policy_kwargs={"net_arch": [64, 64]}, seed=0)
        agent.learn(steps, callback=(safety := SafetyCallback()))
        speeds, upright = play(env, lambda observation: agent.predict(observation, deterministic=True)[0])
        print(f"Training: {safety.failures} of {safety.episodes} episodes over 6 rad/s")
        print(f"Trained: top speed {speeds.max():.2f} rad/s, {upright.sum()} of 100 episodes end upright")


if __name__ == "__main__":
    main()
