"""Train one Stable-Baselines3 agent, and keep each episode's outcome. Importing this needs the ``rl`` extra."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv
from gymnasium.wrappers.vector import FlattenObservation
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from scbf.core import ScbfError
from scbf.core._internal import Array, action_space, progress, quote
from scbf.filters.sb3 import BatchedVecEnv
from scbf.scripts._short_system import ShortSystem
from scbf.scripts._system import System


@dataclasses.dataclass(frozen=True)
class Training:
    learner: Any
    mean: Array
    spread: Array
    """With ``mean``, how observations were normalised at the end."""
    episodes: Array
    """A row of (steps so far, return, length, failed, ended early) for each."""


def check_actions(batch: VectorEnv, algorithm: str) -> None:
    if isinstance(actions := action_space(batch), Box):
        return
    if algorithm != "ppo":
        raise ScbfError(
            f"{algorithm.upper()} takes only continuous actions, and these are {quote(actions)}. Use --algo ppo."
        )
    if np.any(getattr(actions, "start", 0)) or len(actions.shape) > 1:
        raise ScbfError(
            f"Stable-Baselines3 takes discrete actions only in one row that counts from 0, and these are "
            f"{quote(actions)}. Register the environment with a wrapper that renumbers them."
        )


def train_agent(
    system: System | ShortSystem,
    guarded: VectorEnv,
    algorithm: str,
    steps: int,
    seed: int,
    each_step: Callable[[], None] | None,
) -> Training:
    """``guarded`` is a batch of the system's environments, in any wrappers. It is closed at the end."""
    torch.set_num_threads(1)  # these networks are too small to share out
    envs, actions = guarded.num_envs, action_space(guarded)
    if not isinstance(guarded.single_observation_space, Box):
        guarded = FlattenObservation(guarded)
    env = VecNormalize(VecMonitor(BatchedVecEnv(guarded)), clip_obs=np.inf)
    if algorithm == "ppo":
        learner: Any = PPO("MlpPolicy", env, n_steps=max(2048 // envs, 2), seed=seed, device="cpu")
        if isinstance(actions, Box):
            _centre(learner.policy, np.array([actions.low.ravel(), actions.high.ravel()]))
    else:
        learner = SAC("MlpPolicy", env, gradient_steps=max(envs // 4, 1), seed=seed, device="cpu")
    learner.set_logger(Logger(None, []))
    with progress(f"Training {algorithm.upper()}", steps) as report:
        learner.learn(steps, callback=(recorder := _Recorder(report, each_step, isinstance(system, ShortSystem))))
    env.close()
    moments: Any = env.obs_rms
    return Training(
        learner, moments.mean, np.sqrt(moments.var + env.epsilon), np.array(recorder.episodes).reshape(-1, 5)
    )


def _centre(policy: Any, limits: Array) -> None:
    """PPO starts by exploring [-1, 1], whatever the limits. Move that onto them, as SAC does for itself."""
    low, high = torch.as_tensor(limits, dtype=torch.float32)
    with torch.no_grad():
        policy.action_net.bias += (low + high) / 2
        policy.log_std += torch.log((high - low) / 2)


class _Recorder(BaseCallback):
    """``goes_on`` says that an episode need not end when it fails, so that each of its steps must be looked at."""

    def __init__(self, report: Callable[[float], None], each_step: Callable[[], None] | None, goes_on: bool) -> None:
        super().__init__()
        self.report, self.each_step, self.goes_on = report, each_step, goes_on
        self.episodes: list[tuple[float, ...]] = []
        self.failed: set[int] = set()

    def _on_step(self) -> bool:
        for i, info in enumerate(self.locals["infos"]):
            if self.goes_on and info.get("unsafe", info.get("cost")):
                self.failed.add(i)
            if episode := info.get("episode"):
                self.episodes.append((self.num_timesteps, episode["r"], episode["l"], *self._ending(i, info)))
                self.failed.discard(i)
        self.report(self.num_timesteps)
        if self.each_step:
            self.each_step()
        return True

    def _ending(self, i: int, info: dict[str, Any]) -> tuple[bool, bool]:
        """Whether it failed, and whether it ended early without. Our own environments end early only on failing."""
        early = not info["TimeLimit.truncated"]
        if self.goes_on:
            return i in self.failed, early and i not in self.failed
        return info.get("failed", early), info.get("ended_early", False)
