"""What the risk filter costs PPO."""

import functools
from typing import Any

from scbf.core._internal import require
from scbf.filters import RiskFilter, SafetyWrapper, VectorSafetyWrapper
from scbf.scripts._bench.filters import learned_filter, timed_systems
from scbf.scripts._bench.timing import seconds
from scbf.scripts._output import Output
from scbf.scripts._system import System

_ENVS = 8


def throughput(output: Output, quick: bool, seed: int) -> list[dict[str, Any]]:
    """PPO's defaults, but for rollouts of 2,048 steps in all, so that many short turns can alternate."""
    require("stable_baselines3", "rl", "The training benchmark")
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.logger import Logger
    from stable_baselines3.common.vec_env import DummyVecEnv

    from scbf.filters.sb3 import BatchedVecEnv

    torch.set_num_threads(1)
    steps, results = 256 if quick else 2048, list[dict[str, Any]]()
    for name in timed_systems(quick):
        system, shield = learned_filter(name, seed)
        pairs = {
            "BatchedVecEnv": (
                BatchedVecEnv(system.envs(_ENVS)),
                BatchedVecEnv(VectorSafetyWrapper(system.envs(_ENVS), shield)),
            ),
            "DummyVecEnv": (
                DummyVecEnv([system.env] * _ENVS),
                DummyVecEnv([functools.partial(_wrapped, system, shield)] * _ENVS),
            ),
        }
        for kind, pair in pairs.items():
            learners = [PPO("MlpPolicy", env, n_steps=steps // _ENVS, seed=seed, device="cpu") for env in pair]
            for learner in learners:
                learner.set_logger(Logger(None, []))
            turns = [functools.partial(learner.learn, steps, reset_num_timesteps=False) for learner in learners]
            bare, filtered = (steps / taken for taken in seconds(*turns, rounds=1 if quick else 15))
            results.append(
                {"system": name, "environments": kind, "bare": bare, "filtered": filtered, "kept": filtered / bare}
            )
    rows = [
        [f"{r['system']}, {r['environments']}", f"{r['bare']:,.0f}", f"{r['filtered']:,.0f}", f"{r['kept']:.3f}"]
        for r in results
    ]
    header = ["", "no filter", "risk filter", "kept"]
    output.table(f"PPO on {_ENVS} environments, in steps a second:", header, rows)
    return results


def _wrapped(system: System, shield: RiskFilter) -> SafetyWrapper:
    return SafetyWrapper(system.env(), shield)
